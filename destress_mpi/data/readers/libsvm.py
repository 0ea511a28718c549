"""LIBSVM text: `label [qid:n] index:value ... [# comment]`, parsed by scikit-learn a piece at a time."""

import io
import re
from collections.abc import Iterator

import numpy as np
from sklearn.datasets import load_svmlight_file

from ... import limits
from ...arrays import Array, Rows
from ...errors import InputError
from ...formats.streams import Text
from ..labels import with_all_digits
from .base import Block, ReadContext, Source

PIECE = 4 * 2**20  # characters
_UNLABELLED = re.compile(r"\w+:")


def _parse(lines: list[str]) -> tuple[Rows, Array]:
    rows, labels = load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)
    if rows.shape[1] > limits.SPARSE_INDEX + 1:
        raise OverflowError
    return rows, labels


def _in_order(line: str) -> str:
    label, *pairs = line.split()
    return " ".join(
        [label, *sorted((pair for pair in pairs if pair[:4] != "qid:"), key=lambda pair: int(pair.split(":")[0]))]
    )


class LibsvmSource(Source):
    """Columns are the file's own indices; `index_base` decides where they start."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        super().__init__(text.path, "sparse", "line", "the first value of each line", raw_indices=True)
        self._text, self._skip, self._predicting = text, context.reading.skip_rows, context.predicting

    def blocks(self) -> Iterator[Block]:
        lines, places, size, gap = [], [], 0, False
        for number, line in enumerate(self._text.lines(), 1):
            if gap and self._predicting and line.strip():
                self.notes.append(f"{self.path} has empty lines, which are no rows and get no prediction")
            gap = line.isspace()
            line = line.partition("#")[0].strip()
            if line and number > self._skip and not line.startswith("```"):
                lines.append(f"nan {line}" if _UNLABELLED.match(line) else line)  # rows to predict may have no label
                places.append(number)
                size += len(line)
            if size > PIECE:
                yield self._block(lines, places)
                lines, places, size = [], [], 0
        if lines:
            yield self._block(lines, places)

    def _block(self, lines: list[str], places: list[int]) -> Block:
        try:
            rows, labels = _parse(lines)
        except (ValueError, OverflowError):
            rows, labels = self._parse_carefully(lines, places)
        labels = with_all_digits(labels, lambda row: lines[row].split(maxsplit=1)[0])
        return Block(rows, [], labels, np.array(places))

    def _parse_carefully(self, lines: list[str], places: list[int]) -> tuple[Rows, Array]:
        """Sort each line's indices, and halve the piece until any fault is down to one line."""
        try:
            return _parse([_in_order(line) for line in lines])
        except (ValueError, OverflowError) as error:
            if len(lines) > 1:
                half = len(lines) // 2
                self._parse_carefully(lines[:half], places[:half])
                self._parse_carefully(lines[half:], places[half:])
            if isinstance(error, OverflowError):
                raise InputError(
                    f"{self.where(places[0])} has an index over the limit of {limits.SPARSE_INDEX:,}."
                ) from None
            raise InputError(
                f"{self.where(places[0])} is not one number as its label and then index:value pairs, "
                f"each index once ({error})."
            ) from None
