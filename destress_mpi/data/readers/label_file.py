"""Labels that come in a file of their own."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats import dialect
from ...formats.cells import NumberFormat, find_decimal_mark, label_text
from ...formats.opening import Text
from ...formats.recognition import recognise, refusal
from ...formats.spelling import fold
from ...formats.stored_arrays import ArrayFile
from ..labels import with_all_digits
from .base import ReadContext, Source
from .columns import LABEL_NAMES
from .labelled import LabelledSource, array_labels

_SAMPLE_LINES = 1000  # the file's form is guessed from these, which bounds the time that it takes
_FEWEST_NUMBERED_LINES = 4  # in fewer, a first column may count up by chance

TextByLine = dict[int, str]


def attach_labels(source: Source, path: str | None, context: ReadContext, option: str) -> Source:
    """The source with the labels of the file that `option` named, or else with its own."""
    if not path:
        if source.label is None:
            raise InputError(f"{source.path} holds no labels. Name their file with {option}.")
        return source
    kind = recognise(path)
    if kind == "text":
        labels = _text_labels(path, source, context)
    elif kind in ("NPY", "IDX"):
        labels = array_labels(ArrayFile(path), several=context.reading.task == "regression")
    else:
        raise refusal(path, kind, "text with one label a line, NPY or IDX")
    return LabelledSource(source, labels, origin=path)


def _text_labels(path: str, source: Source, context: ReadContext) -> Array:
    reading = context.reading.of_file(path)
    usual_mark = source.decimal or context.decimal
    lines = _filled_lines(Text.of(path, reading.encoding, source.notes))
    cells = _beside_row_numbers(path, lines)
    if cells:
        source.notes.append(f"{path}: the first column counts the rows; the second was taken for the labels, in order")
    else:
        _refuse_several_columns(path, lines, decimal_commas="," in (reading.decimal, usual_mark))
        cells = {number: line.strip('"').strip() for number, line in lines.items()}

    texts = list(cells.values())
    sample = texts[:_SAMPLE_LINES]
    mark = reading.decimal or find_decimal_mark(path, [sample], usual_mark, "", source.notes)
    gaps = frozenset(word.lower() for word in reading.missing_value)
    numbers = NumberFormat(mark or ".", settled=bool(mark), gaps=gaps)
    # The first line may be a header.
    filled = [text for text in sample[1:] or sample if not numbers.is_missing(text)]
    numeric = 2 * sum(map(numbers.is_number, filled)) > len(filled)
    if _has_header(path, texts, numbers, numeric, source):
        del cells[min(cells)]
    if numeric:
        return _as_numbers(path, cells, numbers)
    return np.array(["" if text.lower() in gaps else label_text(text) for text in cells.values()], object)


def _filled_lines(text: Text) -> TextByLine:
    """The lines that hold anything, without the separators that a spreadsheet may leave at their ends."""
    lines = {}
    for number, line in enumerate(text.lines(), 1):
        content = line.strip().rstrip(",;")
        if content:
            lines[number] = content
    return lines


def _beside_row_numbers(path: str, lines: TextByLine) -> TextByLine | None:
    """The second of two columns, if the first counts the rows."""
    if len(lines) < _FEWEST_NUMBERED_LINES:
        return None
    for delimiter in dialect.CANDIDATES:
        rows = [row.cells for row in dialect.sample_rows(path, list(lines.values()), delimiter)]
        if len(rows) != len(lines) or any(len(cells) != 2 for cells in rows):
            continue
        # The first line may be a header.
        numbers = [cells[0].strip() for cells in rows[1:]]
        if all(map(str.isdecimal, numbers)) and (np.diff(list(map(int, numbers))) == 1).all():
            return {line: cells[1].strip() for line, cells in zip(lines, rows, strict=True)}
    return None


def _refuse_several_columns(path: str, lines: TextByLine, decimal_commas: bool) -> None:
    """`decimal_commas` says that the options or the job's other files have them."""
    texts = list(lines.values())[:_SAMPLE_LINES]
    labels_repeat = 2 * len(set(texts)) <= len(texts)
    for delimiter in dialect.CANDIDATES:
        rows = dialect.sample_rows(path, texts, delimiter)
        usual = dialect.usual_width(rows)
        may_be_decimals = (
            delimiter == "," and usual.cells == 2 and all(map(NumberFormat(",", settled=True).is_number, texts[1:]))
        )
        # A header of one cell shows that the commas below it separate no columns.
        if may_be_decimals and (decimal_commas or len(rows[0].cells) == 1):
            continue
        if usual.cells <= 1 or usual.rows != len(rows):
            continue
        # A label may be several words, as "light blue" is, but then it repeats.
        cells = [cell for row in rows[1:] or rows for cell in row.cells]
        spaced_words = delimiter == dialect.SPACE and not any(map(NumberFormat().is_number, cells))
        if labels_repeat and (spaced_words or not any(map(str.isdecimal, cells))):
            continue
        remedy = " If these are decimal commas, add --decimal ," if may_be_decimals else ""
        raise InputError(f"{path} has several values on each line, but a label file holds one label a line.{remedy}")


def _has_header(path: str, texts: list[str], numbers: NumberFormat, numeric: bool, source: Source) -> bool:
    """Whether the first line is a name: a word that never recurs, and that something else marks as no label."""
    if len(texts) < 2:
        return False
    first = texts[0]
    if numbers.is_missing(first) or numbers.is_number(first) or texts.count(first) > 1:
        return False
    if numeric or fold(first) in LABEL_NAMES:
        return True
    rows = sum(len(block) for block in source.blocks())
    if len(texts) != rows + 1:
        return False
    source.notes.append(f"{path} has one line more than there are rows; {first!r} was taken for its header")
    return True


def _as_numbers(path: str, cells: TextByLine, numbers: NumberFormat) -> Array:
    labels = np.empty(len(cells))
    for row, (line, text) in enumerate(cells.items()):
        try:
            labels[row] = numbers.parse(text)
        except ValueError:
            raise InputError(f"{path}, line {line}: {text!r} is not a number, as the other labels are.") from None
    texts = list(cells.values())
    return with_all_digits(labels, lambda row: texts[row])
