"""The built-in methods by name. They are listed in method_names.py, where the options can see them too."""

from ..method_names import BUILT_IN, METHODS

__all__ = ["BUILT_IN", "METHODS"]
