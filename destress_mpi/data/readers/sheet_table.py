"""A sheet as a table, with what its owner sees there and its values do not show."""

import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...errors import InputError, listing
from ...formats.workbook import Sheet
from ...options import Earlier
from ..labels import LONG
from .base import ReadContext, column_phrase, explaining_errors
from .table import TableSource

FORMULAS = "formulas with no stored value, which they get once a spreadsheet program saves the file"
MERGED = "merged cells, of which only the first has the value until they are unmerged and filled"


class Blank(NamedTuple):
    """Cells of one column that read as empty, though they do not look it."""

    row: int  # the first, from 1
    column: int  # from 0
    cause: str


def _sheet_xml(sheet: Sheet) -> bytes | None:
    """Only of an xlsx file. calamine gives formulas without a value, and errors, as empty cells."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(sheet.content))
        listed = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in listed if entry.get("name") == sheet.cells.name)
        key = next(value for name, value in entry.items() if name.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return archive.read(posixpath.join("/xl", target).lstrip("/"))
    except (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError):
        return None


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _failed_formulas(xml: bytes) -> Iterator[Blank]:
    if not re.search(rb"""<(\w+:)?f[\s/>]|t=["']e["']""", xml):  # far quicker than parsing
        return
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            element.clear()
        elif element.tag.endswith("}c") and (place := re.fullmatch(r"([A-Z]+)(\d+)", element.get("r", ""))):
            value = element.findtext("{*}v")
            gives_no_text = element.get("t") == "str" and value == ""
            if element.get("t") == "e":
                yield Blank(int(place[2]), _column_number(place[1]), f"error cells, {value}")
            elif element.find("{*}f") is not None and not value and not gives_no_text:
                yield Blank(int(place[2]), _column_number(place[1]), FORMULAS)


def _merged_cells(sheet: Sheet, first_line: int) -> Iterator[Blank]:
    last_column = (sheet.cells.end or (0, 0))[1]
    for (top, left), (bottom, right) in sheet.cells.merged_cell_ranges or []:
        if bottom + 1 < first_line:
            continue
        if bottom > top:
            yield Blank(max(top + 2, first_line), left, MERGED)
        for column in range(left + 1, min(right, last_column) + 1):
            yield Blank(max(top + 1, first_line), column, MERGED)


class SheetSource(TableSource):
    """A table whose notes and errors name the other sheets, and the causes of its gaps."""

    def __init__(self, path: str, context: ReadContext) -> None:
        reading = context.reading
        sheet = Sheet.open(path, reading.sheet, Earlier.HIDDEN_SHEETS in reading.earlier_reading)
        advice = f"This is the sheet {sheet.cells.name!r}; --sheet chooses another: {sheet.others}."
        if not sheet.others:
            advice = ""
        with explaining_errors(path, advice):
            super().__init__(sheet.text(), replace(context, reading=replace(reading, delimiter="tab", decimal=".")))
        self.advice = advice
        self._left = (sheet.cells.start or (0, 0))[1]
        if choice := sheet.choice():
            self.notes.insert(0, f"{path}: {choice}; --sheet chooses")
        blanks = list(_merged_cells(sheet, self.first_line))
        if xml := _sheet_xml(sheet):
            try:
                blanks += [blank for blank in _failed_formulas(xml) if blank.row >= self.first_line]
            except ElementTree.ParseError as error:
                raise InputError(f"cannot read {path} as a workbook: {error}.") from error
            if re.search(rb"""<(\w+:)?(row|col)\s[^>]*hidden=["'](1|true)""", xml):
                self.notes.append(f"{path} has hidden rows or columns; they were read like the others")
        else:
            self._suspect_blanks(sheet)
        self._explain(blanks)
        self._check_label_digits(sheet)

    def _values(self, sheet: Sheet) -> list[list[Any]]:
        """The rows below the header."""
        return sheet.cells.to_python()[self.first_line - 1 - (sheet.cells.start or (0, 0))[0] :]

    def _suspect_blanks(self, sheet: Sheet) -> None:
        """For xls and ods, in which an error cell cannot be told from an empty one."""
        rows = [row for row in self._values(sheet) if any(cell != "" for cell in row)]
        for at in self.used:
            if any(row[at] == "" for row in rows):
                self.explain_gaps(self.layout[at], "has empty cells, or errors such as #DIV/0!, which read alike")

    def _explain(self, blanks: list[Blank]) -> None:
        rows: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for blank in blanks:
            rows[blank.column - self._left][blank.cause].append(blank.row)
        for at, causes in sorted(rows.items()):
            found = " and ".join(f"{cause} (row {listing(sorted(lines), 3)})" for cause, lines in causes.items())
            if at in self.used:
                self.explain_gaps(self.layout[at], f"has {found}")
            elif not 0 <= at < len(self.layout):
                self.notes.append(f"{self.path}: a column beside the table was left out; it has {found}")

    def _check_label_digits(self, sheet: Sheet) -> None:
        label = self.columns.label
        if label is not None and any(
            type(row[label]) is float and abs(row[label]) >= LONG for row in self._values(sheet)
        ):
            self.notes.append(
                f"{self.path}: {column_phrase(self.layout[label])} has numbers of 16 digits or more, which a workbook "
                "rounds; if they are classes, store them as text"
            )
