"""Weka's ARFF, dense or sparse, parsed by liac-arff as it is read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import arff
import pyarrow as pa

from ...errors import InputError
from ...formats.streams import Text
from .base import ReadContext, column_phrase
from .records import RecordSource

BLOCK_CELLS = 2**16
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"(?i)(@attribute (?:{_QUOTED}|[^\s{{]+))\s*(.*)")
_NUMBER_TYPE = re.compile(r"(?i)(integer|real|numeric)\s*(\[.*\])?")
_WEIGHT = re.compile(r"(?<=\S)[\s,]+\{\s*[\d.eE+-]+\s*\}$")


def _outside_quotes(pattern: str, replacement: str, line: str) -> str:
    return re.sub(rf"({_QUOTED})|{pattern}", lambda match: match[1] or replacement, line)


def _without_comment(line: str) -> str:
    if "%" not in line:
        return line
    return _outside_quotes(r"(?<=[^,\s])\s+%.*|(?<=['\"}])%.*", "", line)


def _cause(error: Exception) -> str:
    try:
        return re.sub(r",? (at|in) line -?\d+", "", str(error)).rstrip(".")
    except (TypeError, ValueError):  # the library takes a % in the file's text for a place in its message
        return "a value does not fit its attribute"


def _with_commas(values: str) -> str:
    """Tabs and spaces separate values too."""
    if " " not in values and "\t" not in values:
        return values
    return _outside_quotes(r"\s*,\s*|\s+", ",", values)


class ArffSource(RecordSource):
    """The lines are put in the forms that the library takes, which are fewer than Weka's."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        self._text = text
        self._number_types: dict[int, str] = {}  # as declared, by position
        self._label_as_text: int | None = None
        self._weighted = False
        with self._open() as content:
            self._fields = [
                pa.field(name, pa.float64() if kind in ("NUMERIC", "REAL") else pa.string())
                for name, kind in content["attributes"]
            ]
        super().__init__(text.path, context, self._fields)
        if self.columns.numeric_label and (label := self.columns.label) is not None:
            self.label_type = self._number_types[label]
            self._label_as_text = label  # which keeps all its digits
            self._fields[label] = self._fields[label].with_type(pa.string())

    def _attribute(self, line: str, position: int) -> str:
        """The library knows no dates, and would cut the fraction off an `integer`."""
        if not (match := _ATTRIBUTE.fullmatch(line)):
            return line
        start, kind = match.groups()
        if number := _NUMBER_TYPE.fullmatch(kind):
            self._number_types[position] = number[1].lower()
            kind = "string" if position == self._label_as_text else "numeric"
        elif re.match(r"(?i)date\b", kind):
            kind = "string"
        elif re.fullmatch(r"\{[\s,]*\}", kind):
            column = column_phrase(start.split(maxsplit=1)[1].strip("'\""))
            raise InputError(f"{self._text.path}, line {self._line}: {column} is declared with no values. List them.")
        elif kind.startswith("{"):
            kind = "{" + _with_commas(kind[1:].removesuffix("}").strip()) + "}"
        return f"{start} {kind}"

    def _row(self, line: str) -> str:
        if line.endswith("}"):
            line, weights = _WEIGHT.subn("", line)
            self._weighted |= bool(weights)
        return line if line.startswith("{") else _with_commas(line)

    def _lines(self) -> Iterator[str]:
        attributes = 0
        for self._line, line in enumerate(self._text.lines(), 1):  # noqa: B020
            line = _without_comment(line.strip())
            if line.startswith("@"):
                line = re.sub(r"^(@\w+)\s+", r"\1 ", line)
            elif not line.startswith("%"):
                line = self._row(line)
            if line.lower().startswith("@attribute"):
                line = self._attribute(line, attributes)
                attributes += 1
            yield line

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            yield arff.load(self._lines(), return_type=arff.DENSE_GEN)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError) as error:  # where the library fails to word its own error
            raise InputError(f"cannot read {self._text.path}, line {self._line} as ARFF.") from error
        except arff.ArffException as error:
            cause = _cause(error)
            raise InputError(f"cannot read {self._text.path}, line {self._line} as ARFF: {cause}.") from error

    def batches(self, names: list[str]) -> Iterator[Any]:
        with self._open() as content:
            while rows := list(islice(content["data"], max(1, BLOCK_CELLS // len(self._fields)))):
                columns = zip(self._fields, zip(*rows, strict=True), strict=True)
                yield {field.name: pa.array(values, field.type) for field, values in columns if field.name in names}
        if self._weighted:
            self.notes.append(f"{self.path} has row weights; they are not used, so all rows count alike")
