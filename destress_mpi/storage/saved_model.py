"""The file model.h5: the parameters, how to build their model, and how raw rows become its features."""

import io
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import h5py

from ..arrays import Array
from ..data.schema import Schema
from ..errors import InputError
from ..files import replacing
from ..formats.hdf5 import reading
from ..models.catalogue import Blueprint
from ..models.information import Information
from ..models.module_record import ModuleRecord
from .folder import METRICS, MODEL
from .promise import Promise
from .versions import FORMAT_VERSION


@dataclass(frozen=True)
class SavedModel:
    """All that is needed to predict from raw rows."""

    x: Array
    blueprint: Blueprint
    schema: Schema
    statistics: Array | None = None  # see `Objective.statistics`
    module: ModuleRecord | None = None  # of a torch module, from format version 4
    information: Information | None = None  # with --standard-errors
    promise: Promise | None = None  # of a private model, with what its start had spent

    def write(self, path: Path) -> None:
        content = io.BytesIO()  # HDF5 does not recover well from a full disk, so it never meets one
        with h5py.File(content, "w") as file:
            file["x"] = self.x
            if self.statistics is not None:
                file["statistics"] = self.statistics
            if self.module:
                file["module"] = json.dumps(asdict(self.module))
            if self.information:
                self.information.write(file)
            if self.promise:
                file.attrs["privacy"] = json.dumps(asdict(self.promise))
            file.attrs.update(format_version=FORMAT_VERSION, model=json.dumps(asdict(self.blueprint)))
            self.schema.write(file)
        with replacing(path) as scratch:
            scratch.write_bytes(content.getbuffer())

    @classmethod
    def read(cls, path: Path) -> "SavedModel":
        """From model.h5, or the folder that holds it."""
        file_path = path / MODEL if path.is_dir() else path
        if not file_path.exists():
            cause = "the run diverged or has not ended" if (path / METRICS).exists() else "this is no run folder"
            raise InputError(f"{file_path} does not exist: {cause}.")
        with reading(file_path, version=FORMAT_VERSION) as file:
            schema = Schema.read(file) if "x" in file else None
            if schema is None:
                raise InputError(f"{file_path} is not a model that a run saved.")
            statistics = file["statistics"][()] if "statistics" in file else None
            x = file["x"][()]
            blueprint = Blueprint(**json.loads(file.attrs["model"]))
            module = ModuleRecord(**json.loads(file["module"][()])) if "module" in file else None
            promise = Promise(**json.loads(file.attrs["privacy"])) if "privacy" in file.attrs else None
            return cls(x, blueprint, schema, statistics, module, Information.read(file), promise)
