"""Predictions for a whole file of raw rows, written as CSV."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data import folders
from ..data.encoder import Encoder, dense_rows_at_once, pieces
from ..data.index_base import IndexUse, Reference, choose_base
from ..data.readers.base import Block, ReadContext, Source, explaining_errors
from ..data.readers.detect import open_source
from ..data.schema import Schema
from ..errors import InputError
from ..files import as_text, check_output, replacing
from ..options import Reading
from ..pytorch import datasets_of
from ..storage.folder import METRICS, MODEL
from ..storage.saved_model import SavedModel
from .predictor import Predictor

REMEDY = "Add --missing mean or --missing zero to fill it, or --missing drop to leave such rows' predictions blank."
WIDE_SPARSE = 1000  # features; sparse rows with more are not cut as dense ones are, which would leave few in a piece


def _blocks(source: Source, schema: Schema) -> Iterator[Block]:
    for block in source.blocks():
        if source.kind == "sparse" and schema.features > WIDE_SPARSE:
            yield from pieces(block, len(block))
        else:
            yield from pieces(block, dense_rows_at_once(schema))


def _encoder(schema: Schema, source: Source, reading: Reading) -> Encoder:
    """The encoder for this file. The first block of a LIBSVM file decides whether it counts from 0 or from 1."""
    if not source.raw_indices:
        return Encoder(schema, source)
    use = IndexUse(source.path, reading.index_base)
    for block in islice(source.blocks(), 1):
        use.add(block.numbers)
    training = Reference("the training data", schema.index_base, schema.index_shares, schema.width)
    option = "--index-base "
    base, notes = choose_base(use, training, option)
    source.notes += notes
    return Encoder(schema, source, base, option)


def _unfilled_empty_rows(block: Block, missing: str) -> Array:
    """Which rows have no value at all, and get none from --missing. An empty sparse row is a row of zeros."""
    if is_sparse(block.numbers) or missing in ("mean", "zero"):
        return np.zeros(len(block), bool)
    empty = np.isnan(block.numbers).all(axis=1)
    for column in block.texts:
        empty &= column == ""
    return np.asarray(empty)


def _predicted_cells(predictor: Predictor, features: Rows, incomplete: Array) -> Iterator[list[object]]:
    """Each row's labels and then its probabilities; nothing for an incomplete one."""
    with np.errstate(all="ignore"):  # Incomplete rows still hold NaN.
        labels = predictor.labels(features)
        probabilities = _probabilities(predictor, features)
    label_rows = labels.reshape(len(labels), -1).tolist()
    probability_rows = [[]] * len(labels) if probabilities is None else probabilities.tolist()
    for row_labels, row_probabilities, skip in zip(label_rows, probability_rows, incomplete, strict=True):
        if skip:
            yield []
        else:
            yield [*map(as_text, row_labels), *row_probabilities]


def _answers(predictor: Predictor, encoder: Encoder, block: Block, missing: str | None) -> Iterator[list[object]]:
    """The predicted cells for each row of the block; nothing for one that gets no prediction."""
    empty = _unfilled_empty_rows(block, missing or predictor.schema.missing)
    if empty.any():
        encoder.source.notes.append(f"{encoder.source.path} has rows with no values; their predictions are blank")
        block = block[~empty]
    features, incomplete = predictor.features(encoder, block, missing, REMEDY)
    predicted = _predicted_cells(predictor, features, incomplete)
    return ([] if is_empty else next(predicted) for is_empty in empty)


def _header(predictor: Predictor, trial: Rows) -> list[str]:
    """The names of the predicted cells. A trial row shows how many outputs the model has, and if probabilities too."""
    outputs = predictor.labels(trial).size
    names = ["prediction"]
    if outputs != 1:
        names = [f"prediction_{number}" for number in range(1, outputs + 1)]
    if _probabilities(predictor, trial) is not None:
        names += [f"probability_{name}" for name in predictor.schema.classes or ()]
    return names


def _probabilities(predictor: Predictor, features: Rows) -> Array | None:
    """Those of each token or pixel would be too many for a row of a table."""
    return predictor.probabilities(features) if predictor.schema.classes else None


def _row_of_zeros(schema: Schema) -> Rows:
    row = np.zeros((1, schema.features))
    if schema.kind != "sparse":
        return row
    from scipy.sparse import csr_array

    return csr_array(row)


def predict_dataset(run: Path, factory: str, target: Path) -> tuple[int, list[str]]:
    """As `predict_file`, for the Dataset that a factory gives to one agent of one."""
    check_output(target, run, run / MODEL, run / METRICS)
    predictor = Predictor(SavedModel.read(run))
    dataset, test = datasets_of(factory, predictor.seed)
    notes = []
    if test is not None:
        dataset = test
        notes.append(f"{factory} has training and test rows; these are the test rows")
    features, _ = predictor.from_rows(dataset)
    rows = features.shape[0]
    with replacing(target) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_header(predictor, features[:1]))
        for chunk in predictor.model.chunks(rows):
            writer.writerows(_predicted_cells(predictor, features[chunk], np.zeros(chunk.stop - chunk.start, bool)))
    return rows, notes


def predict_file(
    run: Path, path: str, target: Path, reading: Reading, missing: str | None, keep: Sequence[str] = ()
) -> tuple[int, list[str]]:
    """Write one row for each of the file's, after its `keep` columns, and return their number and any notes."""
    check_output(target, path, run, run / MODEL, run / METRICS)
    if target.exists():
        check_output(target, *folders.data_files(path))
    predictor = Predictor(SavedModel.read(run))
    schema = predictor.schema
    if not (predictor.model.takes_flat_rows and schema.features):
        raise InputError("this model takes the items of a Dataset. In place of the file, name package.module:factory.")

    context = ReadContext(reading, schema, labelled=False, predicting=True, keep=tuple(keep), decimal=schema.decimal)
    source = open_source(path, context)
    notes = []
    if source.test:
        notes = [*source.notes, f"{path} has training and test rows; these are the test rows"]
        source = source.test
    header = _header(predictor, _row_of_zeros(schema))
    blank = [""] * len(header)
    encoder = _encoder(schema, source, reading)

    rows = 0
    with (
        explaining_errors(source.path, source.advice),
        replacing(target) as scratch,
        open(scratch, "w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*map(as_text, source.copied), *header])
        for block in _blocks(source, schema):
            answers = _answers(predictor, encoder, block, missing)
            for answer, *copied in zip(answers, *block.copied, strict=True):
                writer.writerow([*map(as_text, copied), *(answer or blank)])
            rows += len(block)
        if not rows:
            raise InputError(f"{path} has no data rows.")
    return rows, list(dict.fromkeys(notes + source.notes + encoder.notes()))
