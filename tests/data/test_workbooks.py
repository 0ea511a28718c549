"""What a workbook's owner sees, and its values do not show."""

import openpyxl
import pytest

from destress_mpi import InputError

TABLE = [["a", "b", "label"], [1, 2, 0], [3, 4, 1], [5, 6, 0]]


@pytest.fixture
def book(tmp_path):
    """Save sheets of rows, after an `edit` of the first."""

    def call(edit=lambda sheet: None, **sheets):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            for row in rows:
                sheet.append(row)
        edit(made.worksheets[0])
        made.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return call


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(book, convert, state):
    path = book(lambda sheet: setattr(sheet, "sheet_state", state), old=[["k", "v"], [7, 0], [8, 1]], data=TABLE)
    shard = convert(path)
    assert shard.rows.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert "'old' (hidden)" in shard.notes
    assert convert(path, sheet="old").rows.tolist() == [[7], [8]]


@pytest.mark.parametrize("header", [None, True, False])
def test_an_error_names_the_other_sheets(book, convert, header):
    with pytest.raises(InputError, match="--sheet chooses another: 'data'") as error:
        convert(book(about=[["About this data"], ["Collected in 2020"]], data=TABLE), header=header)
    assert "--delimiter" not in str(error.value)


CAUSES = {
    "formulas with no stored value": lambda sheet: sheet.cell(4, 3, "=B4*2"),
    "error cells, #DIV/0!": lambda sheet: sheet.cell(4, 3, "#DIV/0!"),
    "merged cells": lambda sheet: sheet.merge_cells("C3:C4"),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_cause_of_a_gap_is_named(book, convert, cause):
    path = book(CAUSES[cause], data=[[], *([None, *row] for row in TABLE)])
    with pytest.raises(InputError, match=f"line 4, column 'b'.*{cause}"):
        convert(path)
    with pytest.raises(InputError, match=rf"the label \(b\) is missing.*{cause}"):
        convert(path, label="b")
    assert f"column 'b' has {cause}" in convert(path, missing="zero").notes
    assert cause not in convert(path, drop="b").notes


def test_a_merged_title_is_no_gap(book, convert):
    path = book(lambda sheet: sheet.merge_cells("A1:C1"), data=[["Results"], *TABLE])
    assert "merged cells" not in convert(path).notes


def test_hidden_rows_and_rounded_labels_are_noted(book, convert):
    path = book(lambda sheet: setattr(sheet.row_dimensions[2], "hidden", True), data=[*TABLE, [7, 8, 2**53 + 1]])
    notes = convert(path).notes
    assert "hidden rows" in notes
    assert "16 digits" in notes
