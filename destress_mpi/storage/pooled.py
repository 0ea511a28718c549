"""The file pooled.h5: what set-up learned from the rows of all agents, such as the classes and the scaling.

While some agents are absent, the others take it from here. The model then goes on meaning what it did.
"""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import h5py
import numpy as np

from ..data.schema import Schema
from ..files import replacing
from ..formats.hdf5 import reading
from .folder import MODEL, POOLED
from .saved_model import SavedModel
from .versions import FORMAT_VERSION

T = TypeVar("T")


class Findings(NamedTuple):
    """What a folder holds of them, by name."""

    schemas: dict[str, Schema]
    others: dict[str, Any]  # each an array, or what JSON can hold


class Pooled:
    """Set-up's findings by name. With all agents present nothing is `stored`, and all is found anew."""

    def __init__(self, stored: Findings | None = None, is_complete: bool = True) -> None:
        self.is_complete = is_complete  # false for a run that has no such file
        self._stored: dict[str, Any] = stored.others | stored.schemas if stored else {}
        self._values = dict(self._stored)

    def __contains__(self, name: str) -> bool:
        return name in self._stored

    def stored(self, name: str) -> Any:
        """None if it is not."""
        return self._stored.get(name)

    def keep(self, name: str, value: object) -> None:
        self._values[name] = value

    def get(self, name: str, find: Callable[[], T]) -> T:
        """The stored value, or else what `find` gives. All ranks go the same way, so that may be collective."""
        if name in self._stored:
            return self._stored[name]
        value = find()
        self.keep(name, value)
        return value

    def write(self, path: Path) -> None:
        content = io.BytesIO()  # HDF5 does not recover well from a full disk, so it never meets one
        with h5py.File(content, "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            plain = {}
            for name, value in self._values.items():
                if isinstance(value, Schema):
                    value.write(file.create_group(name))
                elif isinstance(value, np.ndarray):
                    file[name] = value
                else:
                    plain[name] = value
            file["json"] = json.dumps(plain)
        with replacing(path) as scratch:
            scratch.write_bytes(content.getbuffer())


def read_pooled(folder: Path) -> Findings | None:
    """None if the folder has no such file."""
    if not (folder / POOLED).exists():
        return None
    with reading(folder / POOLED, version=FORMAT_VERSION) as file:
        findings = Findings(schemas={}, others=json.loads(file["json"][()]))
        for name, member in file.items():
            if isinstance(member, h5py.Group):
                findings.schemas[name] = cast(Schema, Schema.read(member))
            elif name != "json":
                findings.others[name] = member[()]
    return findings


def pooled_in_model(folder: Path) -> Findings | None:
    """For a run that began before there was such a file: what its saved model tells, if it has one."""
    if not (folder / MODEL).exists():
        return None
    schema = SavedModel.read(folder).schema
    return Findings({"schema": schema}, {"classes": schema.classes})
