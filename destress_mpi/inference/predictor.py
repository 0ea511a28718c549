"""From raw rows, through a saved model, to the original labels."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .. import pytorch
from ..arrays import Array, Rows, is_sparse
from ..building.models import build
from ..data.checks.bad_rows import incomplete_rows
from ..data.encoder import Encoder
from ..data.frames import goes_by_name
from ..data.labels import class_values
from ..data.readers.base import Block, Description, ReadContext
from ..data.schema import ITEMS, Schema
from ..errors import InputError
from ..models.base import Objective
from ..models.built_in import BuiltIn
from ..models.catalogue import OBJECT
from ..options import Reading
from ..storage.saved_model import SavedModel

ARRAY_REMEDY = "Fill it, or train with --missing mean or --missing zero."


def _split_columns(table: Array, schema: Schema) -> tuple[Array, list[Array]]:
    """The numeric columns and the text columns of an array that has both, in the order of the training file."""
    names: list[str] = []
    for column in schema.layout:
        if column in schema.categories:
            names.append(column)
        else:
            names += schema.numeric_names(column)
    texts = [table[:, names.index(name)].astype(str) for name in schema.categories]
    numeric = [position for position in range(table.shape[1]) if names[position] not in schema.categories]
    return table[:, numeric].astype(float), texts


def _as_block(rows: Rows, schema: Schema) -> Block:
    """A caller's array, as if a reader had found it in a file."""
    if is_sparse(rows):
        rows = rows.tocsr().astype(float)
    elif schema.categories:
        rows = np.array(rows, object)
    else:
        rows = np.array(rows, float)
    width = schema.width + len(schema.categories)
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(f"expected rows of {width} values, not {rows.shape}")
    texts: list[Array] = []
    if schema.categories:
        rows, texts = _split_columns(rows, schema)
    return Block(rows, texts, labels=None, locations=np.arange(rows.shape[0]) + 1)


def model_as_saved(saved: SavedModel, model: object) -> Objective:
    """The user's object or the saved one's, ready for this x. A module is copied, so later changes do not reach it."""
    return build(saved.blueprint, model).as_saved(saved.module, saved.x, saved.statistics)


class Predictor:
    """A saved model, ready to apply. `model` is the user's own object, if the run trained one."""

    def __init__(self, saved: SavedModel, model: object = None) -> None:
        if model is None and saved.blueprint.name == OBJECT:
            raise InputError("this run trained a Python object. Predict in Python, with load_run(folder, model=...).")
        self.x = saved.x
        self.schema = saved.schema
        self.model = model_as_saved(saved, model)
        self.model.expect(len(saved.schema.classes or ()) or saved.blueprint.classes)
        self.model.is_predicting = True
        self.seed = saved.blueprint.seed
        self._statistics = saved.statistics

    def features(self, encoder: Encoder, block: Block, missing: str | None, remedy: str) -> tuple[Rows, Array]:
        """A block of raw rows as the model takes them, and which of them are to get no prediction.

        Gaps are filled as in training, unless `missing` says otherwise. `remedy` ends the error on one that is not.
        """
        if not missing:
            # Training may drop rows, but one that is to be predicted is left out only if the user asks.
            missing = "refuse" if self.schema.missing == "drop" else self.schema.missing
        if missing == "mean" and self.schema.mean is None:
            missing = "refuse"
            remedy = "This model holds no means to fill it with. Use --missing zero or --missing drop."
        incomplete = incomplete_rows(encoder.source, block, missing, remedy)
        return self.schema.rescale(encoder.features(block)), incomplete

    def from_rows(self, rows: Any) -> tuple[Rows, list[str]]:
        """The features of a caller's frame or array, and notes on what had to be assumed of a frame."""
        rows = pytorch.rows_to_predict(rows, self.schema, self.seed)
        if self.schema.kind == ITEMS:
            return rows, []
        if not goes_by_name(rows, self.schema):
            return self._from_array(rows), []
        from ..data.readers.arrow.frame import Frame, FrameSource  # It loads pyarrow, which arrays do not need.

        context = ReadContext(Reading(), self.schema, labelled=False, predicting=True)
        source = FrameSource(Frame("the frame", rows), context)
        encoder = Encoder(self.schema, source)
        features, _ = self.features(encoder, source.whole(), missing=None, remedy=ARRAY_REMEDY)
        return features, source.notes + encoder.notes()

    def _from_array(self, rows: Rows) -> Rows:
        """The features of an array of the feature columns, in the order of the training file."""
        try:
            block = _as_block(rows, self.schema)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot predict: {error}.") from error
        source = Description("the array", numeric=self.schema.numeric, text=list(self.schema.categories))
        features, _ = self.features(Encoder(self.schema, source), block, missing=None, remedy=ARRAY_REMEDY)
        return features

    def _apply(self, method: Callable[[Array, Rows], Array | None], features: Rows) -> Array | None:
        """Call one of the model's methods on the rows, a chunk at a time. None if the model does not offer it."""
        self.model.statistics = self._statistics  # A user's object may have been trained again since.
        chunks = list(self.model.chunks(features.shape[0]))
        if not chunks:
            chunks = [slice(0)]  # Even with no rows, the model must give the result its shape.
        results = [method(self.x, features[chunk].astype(self.x.dtype)) for chunk in chunks]
        if results[0] is None:
            return None
        arrays = cast(list[Array], results)
        if len({array.shape[1:] for array in arrays}) > 1:
            raise InputError("cannot predict: the batches' outputs differ in shape. Pad all rows to one length.")
        return np.concatenate(arrays)

    def labels(self, features: Rows) -> Array:
        """Each row's prediction, in the terms of the training file's labels."""
        predictions = self._apply(self.model.predict, features)
        if predictions is None:
            raise InputError("this model has no predict() method.")
        if not self.schema.classes:
            return predictions
        # A model that does not classify was trained on the labels themselves, unless they are texts.
        classes = class_values(self.schema.classes)
        if self.model.classifies or classes.dtype.kind == "U":
            return classes[predictions.astype(np.intp)]
        return predictions

    def probabilities(self, features: Rows) -> Array | None:
        """Rows by classes; None if the model has none."""
        return self._apply(self.model.probabilities, features)

    def scores(self, features: Rows) -> Array:
        """Rows by outputs, before the head of a built-in model."""
        model = self.model
        assert isinstance(model, BuiltIn)
        return cast(Array, self._apply(lambda x, rows: model.scores(x, rows).T, features))
