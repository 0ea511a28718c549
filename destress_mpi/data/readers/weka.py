"""Weka's ARFF, dense or sparse, parsed by liac-arff as it is read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import arff
import pyarrow as pa

from ...errors import InputError
from ...formats.blocks import rows_per_block
from ...formats.opening import Text
from .arrow.records import Batch, RecordSource
from .base import ReadContext, column_phrase

BLOCK_CELLS = 2**16  # the library gives Python objects, which take far more memory than an array's cells
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"(?i)(@attribute (?:{_QUOTED}|[^\s{{]+))\s*(.*)")
_NUMBER_TYPE = re.compile(r"(?i)(integer|real|numeric)\s*(\[.*\])?")
_ROW_WEIGHT = re.compile(r"(?<=\S)[\s,]+\{\s*[\d.eE+-]+\s*\}$")  # such as {0.5} after the values


def _replace_outside_quotes(pattern: str, replacement: str, line: str) -> str:
    return re.sub(rf"({_QUOTED})|{pattern}", lambda match: match[1] or replacement, line)


def _without_comment(line: str) -> str:
    """A % starts a comment after a space, a quote or a brace. Elsewhere it is part of a value."""
    if "%" not in line:
        return line
    return _replace_outside_quotes(r"(?<=[^,\s])\s+%.*|(?<=['\"}])%.*", "", line)


def _cause(error: Exception) -> str:
    """The library's message without its line number, which ours replaces."""
    try:
        return re.sub(r",? (at|in) line -?\d+", "", str(error)).rstrip(".")
    except (TypeError, ValueError):
        # The library takes a % in the file's text for a placeholder in its message.
        return "a value does not fit its attribute"


def _with_commas(values: str) -> str:
    """Tabs and spaces separate values too."""
    if " " not in values and "\t" not in values:
        return values
    return _replace_outside_quotes(r"\s*,\s*|\s+", ",", values)


class ArffSource(RecordSource):
    """An ARFF file. Its lines are put in the forms that the library takes, which are fewer than Weka's."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        self._text = text
        self._line = 0  # the last that the library was given, for messages
        self._number_types: dict[int, str] = {}  # as declared, by position
        self._label_as_text: int | None = None
        self._has_row_weights = False
        with self._open() as content:
            self._fields = [
                pa.field(name, pa.float64() if kind in ("NUMERIC", "REAL") else pa.string())
                for name, kind in content["attributes"]
            ]
        super().__init__(text.path, context, self._fields)
        label = self.columns.label
        if label is not None and self.columns.numeric_label:
            self.label_type = self._number_types[label]
            # Read as text, a long label keeps all its digits.
            self._label_as_text = label
            self._fields[label] = self._fields[label].with_type(pa.string())

    def _plain_attribute(self, line: str, position: int) -> str:
        """The library knows no dates, and would cut the fraction off an `integer`."""
        match = _ATTRIBUTE.fullmatch(line)
        if not match:
            return line
        keyword_and_name, kind = match.groups()
        number_type = _NUMBER_TYPE.fullmatch(kind)
        if number_type:
            self._number_types[position] = number_type[1].lower()
            kind = "string" if position == self._label_as_text else "numeric"
        elif re.match(r"(?i)date\b", kind):
            kind = "string"
        elif re.fullmatch(r"\{[\s,]*\}", kind):
            _, name = keyword_and_name.split(maxsplit=1)
            column = column_phrase(name.strip("'\""))
            raise InputError(f"{self._text.path}, line {self._line}: {column} is declared with no values. List them.")
        elif kind.startswith("{"):
            values = kind[1:].removesuffix("}").strip()
            kind = "{" + _with_commas(values) + "}"
        return f"{keyword_and_name} {kind}"

    def _plain_row(self, line: str) -> str:
        """Without its weight, and with commas between its values."""
        if line.endswith("}"):
            line, weights = _ROW_WEIGHT.subn("", line)
            if weights:
                self._has_row_weights = True
        is_sparse = line.startswith("{")
        return line if is_sparse else _with_commas(line)

    def _plain_lines(self) -> Iterator[str]:
        attributes = 0
        for number, line in enumerate(self._text.lines(), 1):
            self._line = number
            line = _without_comment(line.strip())
            if line.startswith("@"):
                # The library wants one space after a keyword.
                line = re.sub(r"^(@\w+)\s+", r"\1 ", line)
            elif not line.startswith("%"):
                line = self._plain_row(line)
            if line.lower().startswith("@attribute"):
                line = self._plain_attribute(line, attributes)
                attributes += 1
            yield line

    @contextmanager
    def _open(self) -> Iterator[dict[str, Any]]:
        """The library's dictionary, with the `attributes`, and the rows as a generator under `data`."""
        try:
            yield arff.load(self._plain_lines(), return_type=arff.DENSE_GEN)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError) as error:
            # The library failed while wording an error of its own.
            raise InputError(f"cannot read {self._text.path}, line {self._line} as ARFF.") from error
        except arff.ArffException as error:
            cause = _cause(error)
            raise InputError(f"cannot read {self._text.path}, line {self._line} as ARFF: {cause}.") from error

    def batches(self, names: list[str]) -> Iterator[Batch]:
        size = rows_per_block(len(self._fields), BLOCK_CELLS)
        with self._open() as content:
            for rows in iter(lambda: list(islice(content["data"], size)), []):
                columns = zip(*rows, strict=True)
                yield {
                    field.name: pa.array(values, field.type)
                    for field, values in zip(self._fields, columns, strict=True)
                    if field.name in names
                }
        if self._has_row_weights:
            self.notes.append(f"{self.path} has row weights; they are not used, so all rows count alike")
