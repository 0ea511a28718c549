"""Labels that come in a file of their own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...options import Reading
from . import streams
from .base import Block, Source
from .cells import NumberFormat, is_missing, label_text
from .columns import LABEL_NAMES, fold
from .matrices import ArrayFile, is_matrix


class Labelled(Source):
    """Another source's rows, with these labels."""

    def __init__(self, source: Source, labels: Array, origin: str) -> None:
        vars(self).update(vars(source))
        self.kind, self.place, self.label = source.kind, source.place, origin
        self._source, self._labels = source, labels

    def blocks(self) -> Iterator[Block]:
        rows = 0
        for block in self._source.blocks():
            rows += len(block)
            if rows <= len(self._labels):
                yield replace(block, labels=self._labels[rows - len(block) : rows])
        if rows != len(self._labels):
            raise InputError(f"{self.path} has {rows:,} rows, but {self.label} has {len(self._labels):,} labels.")


def _text_labels(path: str, reading: Reading, notes: list[str]) -> Array:
    found = enumerate(streams.lines(path, streams.find_encoding(path, reading.encoding, notes)), 1)
    cells = {number: line.strip().rstrip(",;").strip('"').strip() for number, line in found if line.strip()}
    texts = list(cells.values())
    numbers = NumberFormat.infer(path, [[text] for text in texts[:1000]], reading.decimal)
    sample = [text for text in texts[1:1000] or texts if not is_missing(text)]
    numeric = 2 * sum(map(numbers.is_number, sample)) > len(sample)
    named = texts and not numbers.is_number(texts[0]) and not is_missing(texts[0]) and texts.count(texts[0]) == 1
    if named and len(texts) > 1 and (numeric or fold(texts[0]) in LABEL_NAMES or reading.header):
        del cells[next(iter(cells))]
    if not numeric:
        if len(sample) > 1 and len(set(sample)) == len(sample) and all(set(text) & set(",;\t ") for text in sample):
            raise InputError(f"{path} has several values on each line, but a label file holds one label a line.")
        return np.array([label_text(text) for text in cells.values()], object)
    labels = np.empty(len(cells))
    for index, (number, text) in enumerate(cells.items()):
        try:
            labels[index] = numbers.parse(text)
        except ValueError:
            raise InputError(f"{path}, line {number}: {text!r} is not a number, as the other labels are.") from None
    return labels


def attach_labels(source: Source, path: str | None, reading: Reading, option: str) -> Source:
    if path:
        labels = (
            ArrayFile(path).labels() if is_matrix(streams.head(path)) else _text_labels(path, reading, source.notes)
        )
        return Labelled(source, labels, path)
    if source.label is None:
        raise InputError(f"{source.path} holds no labels. Name their file with {option}.")
    return source
