"""From raw rows, through a saved model, to the original labels."""

from typing import Any

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data.encoder import Encoder
from ..data.labels import class_values
from ..data.readers.base import Block, Description, incomplete_rows
from ..errors import InputError
from ..models.base import Objective
from ..models.catalogue import as_objective
from ..storage.saved_model import OBJECT, SavedModel


class Predictor:
    def __init__(self, saved: SavedModel, model: Any = None) -> None:
        if model is None and saved.blueprint.name == OBJECT:
            raise InputError("this run trained a Python object. Predict in Python, with load_run(folder, model=...).")
        self.x, self.schema = saved.x, saved.schema
        self.model: Objective = saved.blueprint.build() if model is None else as_objective(model)
        self.model.expect(saved.blueprint.classes)
        self._statistics = saved.statistics

    def features(self, encoder: Encoder, block: Block, missing: str | None, remedy: str) -> tuple[Rows, Array]:
        """A block of raw rows as the model takes them, and which of them are to stay blank.

        Gaps are filled as in training, unless `missing` says otherwise.
        """
        blank = incomplete_rows(encoder.source, block, missing or self.schema.missing.replace("drop", "refuse"), remedy)
        return self.schema.rescale(encoder.features(block)), blank

    def from_array(self, rows: Any) -> Rows:
        """The features of an array of the feature columns, in the order of the training file."""
        schema, texts = self.schema, []
        try:
            rows = (
                rows.tocsr().astype(float)
                if is_sparse(rows)
                else np.array(rows, object if schema.categories else float)
            )
            if rows.ndim != 2 or rows.shape[1] != (width := schema.width + len(schema.categories)):
                raise ValueError(f"expected rows of {schema.width + len(schema.categories)} values, not {rows.shape}")
            if schema.categories:
                order: list[str] = []
                for column in schema.layout:
                    order += [column] if column in schema.categories else schema.numeric_names(column)
                texts = [rows[:, order.index(name)].astype(str) for name in schema.categories]
                rows = rows[:, [at for at in range(width) if order[at] not in schema.categories]].astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot predict: {error}.") from error
        encoder = Encoder(schema, Description("the array", numeric=schema.numeric, text=list(schema.categories)))
        block = Block(rows, texts, None, np.arange(rows.shape[0]) + 1)
        return self.features(encoder, block, None, "Fill it, or train with --missing mean or --missing zero.")[0]

    def _chunks(self, features: Rows) -> list[Rows]:
        self.model.statistics = self._statistics  # a user's object may have been trained again since
        chunks = list(self.model.chunks(features.shape[0])) or [slice(0)]
        return [features[chunk].astype(self.x.dtype) for chunk in chunks]

    def labels(self, features: Rows) -> Array:
        parts: list[Any] = [self.model.predict(self.x, chunk) for chunk in self._chunks(features)]
        if parts[0] is None:
            raise InputError("this model has no predict() method.")
        values = class_values(self.schema.classes) if self.schema.classes else None
        if values is not None and (self.model.classifies or values.dtype.kind == "U"):
            return values[np.concatenate(parts).astype(np.intp)]
        return np.concatenate(parts)

    def probabilities(self, features: Rows) -> Array | None:
        parts: list[Any] = [self.model.probabilities(self.x, chunk) for chunk in self._chunks(features)]
        return None if parts[0] is None else np.concatenate(parts)
