"""A sheet as a table, with notes on what its owner sees there and its values do not show."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ...errors import listing
from ...formats.workbook import Sheet
from ...options import Earlier
from ..labels import LONG
from . import sheet_gaps
from .base import ReadContext, column_phrase, explaining_errors
from .table import TableSource


class SheetSource(TableSource):
    """A table whose notes and errors name the other sheets, and the causes of its gaps."""

    def __init__(self, path: str, context: ReadContext) -> None:
        reading = context.reading
        sheet = Sheet.open(path, reading.sheet, hidden_too=Earlier.HIDDEN_SHEETS in reading.earlier_reading)
        advice = ""
        if sheet.others:
            advice = f"This is the sheet {sheet.cells.name!r}; --sheet chooses another: {sheet.others}."
        as_text = replace(reading, delimiter="tab", decimal=".")
        with explaining_errors(path, advice):
            super().__init__(sheet.text(), replace(context, reading=as_text))
        self.advice = advice
        choice = sheet.choice()
        if choice:
            self.notes.insert(0, f"{path}: {choice}; --sheet chooses")

        gaps = list(sheet_gaps.merged_cells(sheet, self.first_line))
        xml = sheet_gaps.sheet_xml(sheet)
        if xml:
            gaps += sheet_gaps.failed_formulas(path, xml, self.first_line)
            if sheet_gaps.has_hidden_cells(xml):
                self.notes.append(f"{path} has hidden rows or columns; they were read like the others")
        else:
            self._note_empty_cells(sheet)
        self._note_gaps(gaps, left=sheet.left)
        self._note_rounded_labels(sheet)

    def _data_rows(self, sheet: Sheet) -> Sequence[Sequence[object]]:
        """The values below the header."""
        return sheet.cells.to_python()[self.first_line - 1 - sheet.top :]

    def _note_empty_cells(self, sheet: Sheet) -> None:
        """For xls and ods, in which an error cell cannot be told from an empty one."""
        rows = [row for row in self._data_rows(sheet) if any(cell != "" for cell in row)]
        for at in self.used:
            if any(row[at] == "" for row in rows):
                self.explain_gaps(self.layout[at], "has empty cells, or errors such as #DIV/0!, which read alike")

    def _note_gaps(self, gaps: list[sheet_gaps.Gap], left: int) -> None:
        """One note for each column with gaps. The table starts in the sheet's column `left`."""
        rows_by_column_and_cause: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for gap in gaps:
            rows_by_column_and_cause[gap.column - left][gap.cause].append(gap.row)
        for at, causes in sorted(rows_by_column_and_cause.items()):
            found = " and ".join(f"{cause} (row {listing(sorted(rows), 3)})" for cause, rows in causes.items())
            if at in self.used:
                self.explain_gaps(self.layout[at], f"has {found}")
            elif not 0 <= at < len(self.layout):
                self.notes.append(f"{self.path}: a column beside the table was left out; it has {found}")

    def _note_rounded_labels(self, sheet: Sheet) -> None:
        at = self.columns.label
        if at is None:
            return
        labels = (row[at] for row in self._data_rows(sheet))
        if any(isinstance(label, float) and abs(label) >= LONG for label in labels):
            self.notes.append(
                f"{self.path}: {column_phrase(self.layout[at])} has numbers of 16 digits or more, which a workbook "
                "rounds; if they are classes, store them as text"
            )
