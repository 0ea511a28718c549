"""From raw rows, through a saved model, to the original labels."""

from typing import Any

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data.labels import class_values
from ..errors import InputError
from ..models.base import Objective
from ..models.catalogue import as_objective
from .saved_model import OBJECT, SavedModel


class Predictor:
    def __init__(self, saved: SavedModel, model: Any = None) -> None:
        if model is None and saved.blueprint.name == OBJECT:
            raise InputError("this run trained a Python object. Predict in Python, with load_run(folder, model=...).")
        self.x, self.schema = saved.x, saved.schema
        self.model: Objective = saved.blueprint.build() if model is None else as_objective(model)

    def features(self, rows: Any) -> Rows:
        """From an array of the feature columns, in the order of the training file."""
        schema, texts = self.schema, []
        try:
            rows = rows.tocsr() if is_sparse(rows) else np.asarray(rows, object if schema.categories else float)
            if rows.ndim != 2 or rows.shape[1] != (width := schema.width + len(schema.categories)):
                raise ValueError(f"expected rows of {schema.width + len(schema.categories)} values, not {rows.shape}")
            if schema.categories:
                order = [name for name in schema.layout if name in schema.categories or name in schema.numeric]
                texts = [rows[:, order.index(name)].astype(str) for name in schema.categories]
                rows = rows[:, [at for at in range(width) if order[at] not in schema.categories]].astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot predict: {error}.") from error
        features = schema.encode(rows, texts, "the array")
        values = features.data if is_sparse(features) else features
        if schema.missing == "zero":
            values[np.isnan(values)] = 0
        if np.isinf(values).any() or (schema.missing != "mean" and np.isnan(values).any()):
            raise InputError("cannot predict: the rows hold NaN or infinite values.")
        return schema.rescale(features)

    def _chunks(self, features: Rows) -> list[Rows]:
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
