"""LIBSVM text: `label [qid:n] index:value ... [# comment]`, parsed by scikit-learn a piece at a time."""

import io
import re
from collections.abc import Iterator

import numpy as np
from sklearn.datasets import load_svmlight_file

from ... import limits
from ...arrays import Array, Rows
from ...errors import InputError
from ...formats.dialect import FENCE
from ...formats.opening import Text
from ..labels import with_all_digits
from .base import Block, ReadContext, Source

PIECE = 4 * 2**20  # characters that are parsed at once; more would take more memory
_UNLABELLED = re.compile(r"\w+:")


def _parse(lines: list[str]) -> tuple[Rows, Array]:
    """Rows and labels. An index that is too large gives an OverflowError, and other faults a ValueError."""
    rows, labels = load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)
    if rows.shape[1] > limits.SPARSE_INDEX + 1:
        raise OverflowError
    return rows, labels


def _in_order(line: str) -> str:
    """The line with its indices rising, as scikit-learn needs them, and without a query id."""
    label, *words = line.split()
    pairs = [word for word in words if not word.startswith("qid:")]
    pairs.sort(key=lambda pair: int(pair.partition(":")[0]))
    return " ".join([label, *pairs])


class LibsvmSource(Source):
    """Sparse rows whose columns are the file's own indices; `index_base` decides where they start."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        super().__init__(
            text.path, kind="sparse", location_unit="line", label="the first value of each line", raw_indices=True
        )
        self._text = text
        self._skipped = context.reading.skip_rows
        self._predicting = context.predicting

    def _rows(self) -> Iterator[tuple[int, str]]:
        """Each row's line number, and its text without a comment."""
        after_empty_line = False
        for number, line in enumerate(self._text.lines(), 1):
            if after_empty_line and self._predicting and line.strip():
                self.notes.append(f"{self.path} has empty lines, which are no rows and get no prediction")
            after_empty_line = line.isspace()
            content = line.partition("#")[0].strip()
            if content and number > self._skipped and not content.startswith(FENCE):
                yield number, content

    def blocks(self) -> Iterator[Block]:
        lines = []
        line_numbers = []
        size = 0
        for number, line in self._rows():
            # Rows to predict may have no label.
            lines.append(f"nan {line}" if _UNLABELLED.match(line) else line)
            line_numbers.append(number)
            size += len(line)
            if size > PIECE:
                yield self._block(lines, line_numbers)
                lines = []
                line_numbers = []
                size = 0
        if lines:
            yield self._block(lines, line_numbers)

    def _block(self, lines: list[str], line_numbers: list[int]) -> Block:
        try:
            rows, labels = _parse(lines)
        except (ValueError, OverflowError):
            rows, labels = self._parse_carefully(lines, line_numbers)
        labels = with_all_digits(labels, lambda row: lines[row].split(maxsplit=1)[0])
        return Block(rows, texts=[], labels=labels, locations=np.array(line_numbers))

    def _parse_carefully(self, lines: list[str], line_numbers: list[int]) -> tuple[Rows, Array]:
        """Sort each line's indices, and halve the piece until any fault is down to one line."""
        try:
            return _parse([_in_order(line) for line in lines])
        except (ValueError, OverflowError) as error:
            if len(lines) > 1:
                # The half with the first fault raises the error.
                half = len(lines) // 2
                self._parse_carefully(lines[:half], line_numbers[:half])
                self._parse_carefully(lines[half:], line_numbers[half:])
            where = self.where(line_numbers[0])
            if isinstance(error, OverflowError):
                raise InputError(f"{where} has an index over the limit of {limits.SPARSE_INDEX:,}.") from None
            raise InputError(
                f"{where} is not one number as its label and then index:value pairs, each index once ({error})."
            ) from None
