"""A sheet's cells that read as empty, though they do not look it: merged cells, errors and formulas."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from ...errors import InputError
from ...formats.workbook import Sheet

_FORMULAS = "formulas with no stored value, which they get once a spreadsheet program saves the file"
_MERGED = "merged cells, of which only the first has the value until they are unmerged and filled"
_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[\s/>]|t=["']e["']""")
_HIDDEN_ROW_OR_COLUMN = re.compile(rb"""<(\w+:)?(row|col)\s[^>]*hidden=["'](1|true)""")


class Gap(NamedTuple):
    """One such cell, or the first of several in a column."""

    row: int  # from 1, as the sheet shows it
    column: int  # from 0
    cause: str


def sheet_xml(sheet: Sheet) -> bytes | None:
    """The sheet's own XML, if the workbook is an xlsx file. It shows what calamine gives as empty cells."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(sheet.content))
        entries = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in entries if entry.get("name") == sheet.cells.name)
        link_id = next(value for name, value in entry.items() if name.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
        # The target is either absolute or relative to /xl.
        return archive.read(posixpath.join("/xl", target).lstrip("/"))
    except (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError):
        return None


def has_hidden_cells(xml: bytes) -> bool:
    return bool(_HIDDEN_ROW_OR_COLUMN.search(xml))


def _column_position(letters: str) -> int:
    """A is 0, Z is 25 and AA is 26."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _formula_gap(cell: ElementTree.Element) -> Gap | None:
    address = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
    if not address:
        return None
    value = cell.findtext("{*}v")
    value_type = cell.get("t")
    gives_empty_text = value_type == "str" and value == ""
    if value_type == "e":
        cause = f"error cells, {value}"
    elif cell.find("{*}f") is not None and not value and not gives_empty_text:
        cause = _FORMULAS
    else:
        return None
    letters, row = address.groups()
    return Gap(int(row), _column_position(letters), cause)


def failed_formulas(path: str, xml: bytes, first_row: int) -> Iterator[Gap]:
    """Error cells, and formulas that were never computed, from this row on."""
    # Searching is far quicker than parsing, and most sheets have neither.
    if not _FORMULA_OR_ERROR.search(xml):
        return
    try:
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            if element.tag.endswith("}row"):
                # Its cells have been seen, so their memory can go.
                element.clear()
            elif element.tag.endswith("}c"):
                gap = _formula_gap(element)
                if gap and gap.row >= first_row:
                    yield gap
    except ElementTree.ParseError as error:
        raise InputError(f"cannot read {path} as a workbook: {error}.") from error


def merged_cells(sheet: Sheet, first_row: int) -> Iterator[Gap]:
    """The first empty cell in each column of each merged range, from this row on."""
    last_column = sheet.cells.end[1] if sheet.cells.end else 0
    for (top, left), (bottom, right) in sheet.cells.merged_cell_ranges or []:
        # calamine counts rows from 0.
        top_row = top + 1
        bottom_row = bottom + 1
        if bottom_row < first_row:
            continue
        # The value is in the top left cell, so that column's gaps start a row lower.
        if bottom_row > top_row:
            yield Gap(max(top_row + 1, first_row), left, _MERGED)
        for column in range(left + 1, min(right, last_column) + 1):
            yield Gap(max(top_row, first_row), column, _MERGED)
