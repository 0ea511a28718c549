"""Predictions for a whole file of raw rows, written as CSV."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data import folders
from ..data.encoder import Encoder
from ..data.index_base import IndexUse, Reference, choose_base
from ..data.readers.base import Block, ReadContext, Source, explaining_errors
from ..data.readers.detect import open_source
from ..data.schema import Schema
from ..data.store import BLOCK_CELLS
from ..errors import InputError
from ..files import as_text, check_output, replacing
from ..options import Reading
from ..storage.folder import METRICS, MODEL
from ..storage.saved_model import SavedModel
from .predictor import Predictor

REMEDY = "Add --missing mean or --missing zero to fill it, or --missing drop to leave such rows' predictions blank."


def _blocks(source: Source, features: int) -> Iterator[Block]:
    for block in source.blocks():
        step = len(block) if source.kind == "sparse" and features > 1000 else max(1, 2 * BLOCK_CELLS // features)
        yield from (block[start : start + step] for start in range(0, len(block), max(step, 1)))


def _encoder(schema: Schema, source: Source, reading: Reading) -> Encoder:
    if not source.raw_indices:
        return Encoder(schema, source)
    use, option = IndexUse(source.path, reading.index_base), "--index-base "
    for block in islice(source.blocks(), 1):
        use.add(block.numbers)
    training = Reference("the training data", schema.index_base, schema.index_shares, schema.width)
    base, notes = choose_base(use, training, option)
    source.notes += notes
    return Encoder(schema, source, base, option)


def _empty_rows(block: Block) -> Array:
    if is_sparse(block.numbers):
        return np.zeros(len(block), bool)
    return np.logical_and.reduce([np.isnan(block.numbers).all(axis=1), *(text == "" for text in block.texts)])


def _answers(predictor: Predictor, encoder: Encoder, block: Block, missing: str | None) -> Iterator[list[Any]]:
    """Each row's label and probabilities; nothing for one that gets no prediction."""
    empty = _empty_rows(block) & ((missing or predictor.schema.missing) not in ("mean", "zero"))
    if empty.any():
        encoder.source.notes.append(f"{encoder.source.path} has rows with no values; their predictions are blank")
    features, blank = predictor.features(encoder, block[~empty] if empty.any() else block, missing, REMEDY)
    with np.errstate(all="ignore"):
        labels, chances = predictor.labels(features), predictor.probabilities(features)
    values = labels.reshape(len(labels), -1).tolist() if len(labels) else []
    table = [[]] * len(labels) if chances is None else chances.tolist()
    found = (
        [] if skip else [*map(as_text, value), *row] for value, row, skip in zip(values, table, blank, strict=True)
    )
    return ([] if skip else next(found) for skip in empty)


def _header(predictor: Predictor) -> list[str]:
    row: Rows = np.zeros((1, predictor.schema.features))
    if predictor.schema.kind == "sparse":
        from scipy.sparse import csr_array

        row = csr_array(row)
    outputs, classes = predictor.labels(row).size, predictor.probabilities(row) is not None and predictor.schema.classes
    names = ["prediction"] if outputs == 1 else [f"prediction_{number + 1}" for number in range(outputs)]
    return names + [f"probability_{name}" for name in classes or []]


def predict_file(
    run: Path, path: str, target: Path, reading: Reading, missing: str | None, keep: Sequence[str] = ()
) -> tuple[int, list[str]]:
    """Write one row for each of the file's, after its `keep` columns, and return their number and any notes."""
    check_output(target, path, run, run / MODEL, run / METRICS)
    if target.exists():
        check_output(target, *folders.data_files(path))
    predictor = Predictor(SavedModel.read(run))
    schema = predictor.schema
    source = open_source(path, ReadContext(reading, schema, False, True, tuple(keep), schema.decimal))
    notes = [*source.notes, f"{path} has training and test rows; these are the test rows"] if source.test else []
    source, rows, header = source.test or source, 0, _header(predictor)
    encoder = _encoder(schema, source, reading)
    with (
        explaining_errors(source.path, source.advice),
        replacing(target) as scratch,
        open(scratch, "w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*map(as_text, source.copied), *header])
        for block in _blocks(source, schema.features):
            for answer, *copied in zip(_answers(predictor, encoder, block, missing), *block.copied, strict=True):
                writer.writerow([*map(as_text, copied), *(answer or [""] * len(header))])
            rows += len(block)
        if not rows:
            raise InputError(f"{path} has no data rows.")
    return rows, list(dict.fromkeys(notes + source.notes + encoder.notes()))
