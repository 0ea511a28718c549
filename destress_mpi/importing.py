"""Finding a user's object by `package.module:name`."""

import importlib
import os
import sys
from typing import Any


def is_reference(text: str) -> bool:
    """Whether the text has the form `package.module:name`. Nothing is imported."""
    module, _, name = text.partition(":")
    return all(part.isidentifier() for part in [*module.split("."), *name.split(".")])


def find(reference: str) -> Any:
    """Import the module and return the object, whose name may have dots."""
    module, _, name = reference.partition(":")
    if os.getcwd() not in sys.path:
        # `python -m` searches the current folder, and the installed script should find the same modules.
        sys.path.append(os.getcwd())
    found = importlib.import_module(module)
    for attribute in name.split("."):
        found = getattr(found, attribute)
    return found


def names_factory(data: str) -> bool:
    """As against a file."""
    return is_reference(data) and not os.path.exists(data)
