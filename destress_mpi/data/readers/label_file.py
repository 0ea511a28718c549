"""Labels that come in a file of their own."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats import dialect
from ...formats.cells import NumberFormat, find_decimal_mark, label_text
from ...formats.recognition import recognise, refusal
from ...formats.spelling import fold
from ...formats.stored_arrays import ArrayFile
from ...formats.streams import Text
from ..labels import with_all_digits
from .base import ReadContext, Source
from .columns import LABEL_NAMES
from .labelled import Labelled, array_labels

Cells = dict[int, str]  # by line


def _beside_row_numbers(path: str, lines: Cells) -> Cells | None:
    """The second of two columns, if the first counts the rows."""
    for delimiter in dialect.CANDIDATES:
        rows = [cells for _, cells in dialect.sample_rows(path, list(lines.values()), delimiter)]
        numbers = [cells[0].strip() for cells in rows[1:]]
        paired = len(rows) == len(lines) > 3 and {*map(len, rows)} == {2} and all(map(str.isdecimal, numbers))
        if paired and (np.diff(list(map(int, numbers))) == 1).all():
            return {line: cells[1].strip() for line, cells in zip(lines, rows, strict=True)}
    return None


def _cells(path: str, source: Source, context: ReadContext) -> Cells:
    reading = context.reading.of_file(path)
    found = enumerate(Text.of(path, reading.encoding, source.notes).lines(), 1)
    lines = {number: line.strip().rstrip(",;") for number, line in found if line.strip().strip(",;")}
    if second := _beside_row_numbers(path, lines):
        source.notes.append(f"{path}: the first column counts the rows; the second was taken for the labels, in order")
        return second
    texts = list(lines.values())[:1000]
    for delimiter in dialect.CANDIDATES:
        rows = dialect.sample_rows(path, texts, delimiter)
        width, count = dialect.usual_width(rows)
        cells = [cell for _, row in rows[1:] or rows for cell in row]
        decimals = delimiter == "," and width == 2 and all(map(NumberFormat(",", True).is_number, texts[1:]))
        if decimals and (len(rows[0][1]) == 1 or "," in (reading.decimal, source.decimal or context.decimal)):
            continue
        # A label may hold spaces, but then it repeats.
        words = delimiter == dialect.SPACE and not any(map(NumberFormat().is_number, cells))
        if (
            width > 1
            and count == len(rows)
            and not ((words or not any(map(str.isdecimal, cells))) and 2 * len(set(texts)) <= len(texts))
        ):
            remedy = " If these are decimal commas, add --decimal ," * decimals
            raise InputError(
                f"{path} has several values on each line, but a label file holds one label a line.{remedy}"
            )
    return {number: line.strip('"').strip() for number, line in lines.items()}


def _text_labels(path: str, source: Source, context: ReadContext) -> Array:
    reading, cells = context.reading.of_file(path), _cells(path, source, context)
    texts = list(cells.values())
    mark = reading.decimal or find_decimal_mark(
        path, [texts[:1000]], source.decimal or context.decimal, "", source.notes
    )
    numbers = NumberFormat(mark or ".", bool(mark), frozenset(word.lower() for word in reading.missing_value))
    sample = [text for text in texts[1:1000] or texts if not numbers.is_missing(text)]
    numeric = 2 * sum(map(numbers.is_number, sample)) > len(sample)
    if len(texts) > 1 and not numbers.is_missing(texts[0]):
        word, alone = not numbers.is_number(texts[0]), texts.count(texts[0]) == 1
        if word and alone and (numeric or fold(texts[0]) in LABEL_NAMES):
            del cells[next(iter(cells))]
        elif word and alone and len(texts) == 1 + sum(map(len, source.blocks())):
            source.notes.append(f"{path} has one line more than there are rows; {texts[0]!r} was taken for its header")
            del cells[next(iter(cells))]
    if not numeric:
        return np.array(["" if text.lower() in numbers.gaps else label_text(text) for text in cells.values()], object)
    labels = np.empty(len(cells))
    for index, (number, text) in enumerate(cells.items()):
        try:
            labels[index] = numbers.parse(text)
        except ValueError:
            raise InputError(f"{path}, line {number}: {text!r} is not a number, as the other labels are.") from None
    return with_all_digits(labels, list(cells.values()).__getitem__)


def attach_labels(source: Source, path: str | None, context: ReadContext, option: str) -> Source:
    if not path:
        if source.label is None:
            raise InputError(f"{source.path} holds no labels. Name their file with {option}.")
        return source
    if (kind := recognise(path)) not in ("text", "NPY", "IDX"):
        raise refusal(path, kind, "text with one label a line, NPY or IDX")
    return Labelled(
        source,
        _text_labels(path, source, context)
        if kind == "text"
        else array_labels(ArrayFile(path), context.reading.task == "regression"),
        path,
    )
