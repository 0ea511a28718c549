"""A workbook's sheet, read by calamine, as the text of a table in which line n is row n."""

import csv
import io
from dataclasses import dataclass

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from ..errors import InputError, listing
from . import opening
from .spelling import class_name


def _cell_text(value: object) -> str:
    """A cell on one line. Workbooks store whole numbers as floats too, and those get no fraction."""
    if isinstance(value, float):
        return class_name(value)
    return " ".join(str(value).splitlines())


@dataclass(frozen=True)
class Sheet:
    """The sheet of a workbook that is to be read."""

    path: str
    content: bytes  # of the whole workbook
    cells: CalamineSheet
    others: str = ""  # a list of the sheets that were passed over, for messages
    hidden: bool = False  # it is hidden, and was not asked for by name

    @classmethod
    def open(cls, path: str, name: str | None, hidden_too: bool) -> "Sheet":
        """Without a name, the first that holds anything; a hidden one only if there is no other, or `hidden_too`."""
        with opening.binary(path) as stream:
            content = stream.read()
        try:
            return cls._choose(path, content, name, hidden_too)
        except CalamineError as error:
            raise InputError(f"cannot read {path} as a workbook: {error}.") from error

    @classmethod
    def _choose(cls, path: str, content: bytes, name: str | None, hidden_too: bool) -> "Sheet":
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if name and name not in book.sheet_names:
            raise InputError(f"--sheet {name}: {path} has only {listing(book.sheet_names)}.")
        filled = [sheet for sheet in book.sheet_names if book.get_sheet_by_name(sheet).height]
        if not filled:
            raise InputError(f"{path} has no data rows.")
        if name:
            return cls(path, content, book.get_sheet_by_name(name))

        hidden = {sheet.name for sheet in book.sheets_metadata if sheet.visible != SheetVisibleEnum.Visible}
        chosen = next((sheet for sheet in filled if hidden_too or sheet not in hidden), filled[0])
        passed_over = [sheet for sheet in filled if sheet != chosen]
        others = listing(f"{sheet!r} (hidden)" if sheet in hidden else repr(sheet) for sheet in passed_over)
        return cls(path, content, book.get_sheet_by_name(chosen), others, hidden=chosen in hidden)

    @property
    def top(self) -> int:
        """The number of empty rows above the cells."""
        return self.cells.start[0] if self.cells.start else 0

    @property
    def left(self) -> int:
        """The number of empty columns before the cells."""
        return self.cells.start[1] if self.cells.start else 0

    def choice(self) -> str:
        """What to tell the user, if the sheet was not the obvious one."""
        if not self.hidden and not self.others:
            return ""
        what = "hidden sheet" if self.hidden else "sheet"
        note = f"read the {what} {self.cells.name!r}"
        if self.others:
            note += f", and not {self.others}"
        return note

    def text(self) -> opening.Text:
        """The separator is a tab and the decimal mark a point."""
        text = io.StringIO()
        text.write("\n" * self.top)
        rows = (map(_cell_text, row) for row in self.cells.to_python())
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        return opening.Text(self.path, content=text.getvalue().encode())
