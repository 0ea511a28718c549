"""Tables that can be read, but perhaps not as they were meant."""

import pytest

from destress_mpi import InputError


def table(header, cell, rows=24):
    """A column made by `cell`, a plain feature and a label."""
    lines = [f"{cell(i)},{i * 7 % 5 / 4},{'pq'[i % 2]}" for i in range(rows)]
    return "\n".join([header, *lines]) + "\n"


@pytest.mark.parametrize(
    ("name", "cell", "note"),
    [
        *((name, lambda i: i * i, "if it is an ID") for name in ("Unnamed: 0", "OrderId", "userID", "row_no", "id")),
        ("visit", lambda i: 100 + i * 7 % 24, "'visit' is used as a feature; if it is an ID"),
        ("code", lambda i: f"key-{max(i, 2)}-of-many", "22 different texts in 24 rows"),
        ("day", lambda i: f"2025-01-{i // 4 + 1:02}", "'day' holds dates"),
        ("day", lambda i: f"{i // 4 + 1}/3/2025", "'day' holds dates"),
        ("day", lambda i: f"{i // 4 + 1} Jan 2025", "'day' holds dates"),
        ("dose", lambda i: "unknown" if i % 3 else i / 2, "mixes numbers and 'unknown'"),
        ("mass", lambda i: f"{i // 2} kg", "numbers with a unit"),
        ("rate", lambda i: f"{i // 2}%", "5% as 0.05"),
        ("cost", lambda i: f"{i // 2}.5 €", "without the €"),
    ],
)
def test_a_column_gets_a_note(write, convert, name, cell, note):
    assert note in convert(write(table(f"{name},b,label", cell))).notes


def test_a_plain_table_gets_none(write, convert):
    assert convert(write(table("paid,b,label", lambda i: i % 7))).notes == ""


def test_the_word_for_a_gap_can_be_named(write, convert):
    path = write(table("a,b,label", lambda i: [4, "NR", -999][i % 3]))
    shard = convert(path, missing_value=["nr", "-999"], missing="mean")
    assert shard.rows[:, 0].tolist() == [4] * 24


@pytest.mark.parametrize(
    ("content", "options", "message", "way_out"),
    [
        (table("t,b,label", lambda i: f"T{i}"), {"categorical": "b"}, "like an ID", {"categorical": "t"}),
        (table("t,b,label", lambda i: f"2025-01-{i + 1:02}"), {}, "another date or time", {"drop": "t"}),
        (table("a,b,label", lambda i: i % 3) * 2, {}, "line 26 repeats the header", None),
        (table("a,b,label", lambda i: "xy"[i % 2]) * 2, {"drop": "b"}, "line 26 repeats the header", None),
        (table("2019,2020,kind", lambda i: i % 3), {}, "line 1 is unlike", {"header": True}),
        (table("a,b", lambda i: i % 3 / 2), {}, "line 1 names 2 columns", {"skip_rows": 1}),
        (table("a,b,label", lambda i: f"{'$€'[i // 20]}{i % 3}"), {}, "line 22, column 'a': '€2' is in €", None),
    ],
    ids=range(7),
)
def test_a_refusal_and_its_way_out(write, convert, content, options, message, way_out):
    with pytest.raises(InputError, match=message):
        convert(write(content), **options)
    if way_out:
        assert len(convert(write(content), **way_out).labels) == 24


def test_a_header_of_numbers_and_a_nearly_empty_first_row(write, convert):
    assert len(convert(write(table("1,2,target", lambda i: i % 3))).labels) == 24
    assert len(convert(write(table(",,p", lambda i: i % 3)), missing="mean").labels) == 25


def test_labels_that_hardly_repeat(write, convert):
    assert convert(write("a,y\n" + "".join(f"{i % 4},{990 * i}\n" for i in range(15)))).schema.classes is None
    assert "14 classes in 15 rows" in convert(write("".join(f"{i % 4},n{max(i, 1)}\n" for i in range(15)))).notes


@pytest.mark.parametrize(
    "text",
    [
        "result\n" + "p\nq\n" * 3,
        "row,result\n" + "".join(f"{i},{i % 2}\n" for i in range(6)),
        "".join(f"{i + 1},{1 - (i + 1) % 2}\n" for i in range(6)),
        "grade\n" + "0,5\n1,5\n" * 3,
        "not at all\nvery much so\n" * 3,
    ],
)
def test_label_files(write, convert, text):
    assert convert(write("1 2\n" * 6), labels=write(text, "labels")).labels.tolist() == [0, 1] * 3


@pytest.mark.parametrize("text", ["7,1\n3,0\n9,1\n4,0\n", "1 0 0\n0 1 0\n0 0 1\n1 0 0\n", "id;y\nk;p\nl;q\nm;p\nn;q\n"])
def test_a_label_file_with_several_columns_is_refused(write, convert, text):
    with pytest.raises(InputError, match="several values on each line"):
        convert(write("1 2\n" * 4), labels=write(text, "labels"))


def test_an_error_far_down_keeps_its_line_and_column(write, convert, monkeypatch):
    monkeypatch.setattr("destress_mpi.data.readers.table_body.PIECE", 100)
    text = 'a,b,label\r\n1,2,"p\r\nq"\r\n\r\n' + "1,2,p\r\n" * 3000
    for row, message in (
        ("1,x,p", "line 3005, column 'b': 'x'"),
        ("1,,p", "line 3005, column 'b'"),
        ("1,2", "line 3005 has 2"),
    ):
        with pytest.raises(InputError, match=message):
            convert(write(f"{text}{row}\r\n1,2,p\r\n"))
