"""The file pooled.h5, which holds what is `Pooled`."""

import io
import json
from pathlib import Path
from typing import cast

import h5py
import numpy as np

from ..data.pooled import Findings, Pooled
from ..data.schema import Schema
from ..files import replacing
from ..formats.hdf5 import reading
from .folder import MODEL, POOLED
from .saved_model import SavedModel
from .versions import FORMAT_VERSION


def write_pooled(folder: Path, pooled: Pooled) -> None:
    content = io.BytesIO()  # HDF5 does not recover well from a full disk, so it never meets one
    with h5py.File(content, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        plain = {}
        for name, value in pooled.values.items():
            if isinstance(value, Schema):
                value.write(file.create_group(name))
            elif isinstance(value, np.ndarray):
                file[name] = value
            else:
                plain[name] = value
        file["json"] = json.dumps(plain)
    with replacing(folder / POOLED) as scratch:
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
