"""Delimited text, in the forms that people and spreadsheets give it."""

import bz2
import csv
import gzip
import io
import lzma
import re
import unicodedata

import numpy as np
import pytest

from destress_mpi import InputError, limits

CLEAN = "age,height,city,kind\n31,1.75,Zürich,yes\n45,1200.5,Oslo,no\n22,0.5,Oslo,yes\n52,-3.25,Zürich,no\n"
HEADER, BODY = CLEAN.split("\n", 1)
ROWS = [[31, 1.75, 0, 1], [45, 1200.5, 1, 0], [22, 0.5, 1, 0], [52, -3.25, 0, 1]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_row_names(rows, template):
    return "".join(template.format(number) + line for number, line in enumerate(rows.splitlines(True), 1))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "padding": CLEAN.replace(",", " ,  "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n  \n,,,\n"),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,,,\nExported,today,,\n,,,\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "commented header": "# " + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "comment below": CLEAN + "# the end\n",
    "pandas index": f",{HEADER}\n" + with_row_names(BODY, "{},"),
    "r row names": (f"{HEADER}\n" + with_row_names(BODY, '"{}",')).replace(",", " "),
    "money": CLEAN.replace("1200.5", '"$1,200.50"').replace("-3.25", "($3.25)"),
    "percentages": CLEAN.replace("1.75", "175%").replace("0.5,Oslo,yes", "50 %,Oslo,yes"),
    "header case": "AGE ,Height,CITY, KIND\n" + BODY,
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(write, convert, form):
    shard = convert(write(FORMS[form]), label="kind")
    assert shard.rows.tolist() == ROWS
    assert shard.labels.tolist() == [1, 0, 1, 0]
    assert shard.schema.classes == ["no", "yes"]
    assert list(shard.schema.categories.values()) == [["Oslo", "Zürich"]]


@pytest.mark.parametrize("options", [{}, {"label": 4}, {"label": "-1"}])
def test_no_header(write, convert, options):
    assert convert(write(BODY), **options).rows.tolist() == ROWS


@pytest.mark.parametrize("header", ["", "shape,shade,kind\n"])
def test_a_table_of_text_alone(write, convert, header):
    assert convert(write(header + "a,x,p\nb,y,q\n" * 4)).rows.tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]] * 4


def test_a_lone_number_above_a_table_of_text_is_refused(write, convert):
    path = write("8\n" + "a,x,p\nb,y,q\n" * 4)
    with pytest.raises(InputError, match="the header names 1 columns, but the rows have 3"):
        convert(path)
    assert convert(path, skip_rows=1).rows.shape == (8, 4)


def test_dropping_and_encoding_columns(write, convert):
    shard = convert(write(CLEAN), drop=["CITY,2"], categorical="age")
    assert shard.rows.argmax(axis=1).tolist() == [1, 2, 0, 3]


@pytest.mark.parametrize(
    ("missing", "column"), [("drop", [31, 22, 52]), ("mean", [31, 35, 22, 52]), ("zero", [31, 0, 22, 52])]
)
@pytest.mark.parametrize("gap", ["", "?", "NaN"])
def test_missing_values(write, convert, missing, column, gap):
    assert convert(write(CLEAN.replace("45", gap)), missing=missing).rows[:, 0].tolist() == column


def test_a_separate_file_of_labels_and_a_test_file_in_another_order(write, convert):
    files = {
        "labels": write("label\n-1\n+1\n", "a"),
        "test": write("b,a\n6,5\n", "b"),
        "test_labels": write("0\n", "c"),
    }
    shard = convert(write("a b \n1 2 \n3 4 \n"), **files)
    assert shard.labels.tolist() == [0, 1]
    assert shard.test_rows.tolist() == [[5, 6]]
    assert shard.test_labels.tolist() == [0]
    with pytest.raises(InputError, match=r"has 3 rows, but .* has 2 labels"):
        convert(write("1 2\n3 4\n5 6\n"), labels=files["labels"])


def test_guesses_are_noted(write, convert):
    content = "Title\n" + CLEAN.replace("age", "ID").replace("Oslo,no", "oslo,no")
    notes = convert(write(content.encode("cp1252"))).notes
    for note in ("Windows-1252", "line 1", "last column", "if it is an ID", "'Oslo' and 'oslo'"):
        assert note in notes


@pytest.mark.parametrize(
    ("content", "message", "way_out"),
    [
        (CLEAN.replace("1200.5", ""), r"line 3, column 'height': the value is missing.*--missing", {"missing": "mean"}),
        (CLEAN.replace("Oslo,no", "Oslo,"), r"line 3: the label \(kind\) is missing", {"missing": "drop"}),
        (CLEAN.replace("22", "about 22"), r"line 4, column 'age': 'about 22' is not a number", {"categorical": "age"}),
        (CLEAN.replace("22", "2_2"), "'2_2' is not a number", None),
        (CLEAN.replace("22", "1e999"), "line 4, column 'age': the value is infinite", None),
        (CLEAN.replace("0.5,Oslo,yes", "0.5,Oslo"), "line 4 has 3 values", None),
        (CLEAN.replace("0.5,Oslo,yes", '0.5,Oslo,"yes'), "line 4: a quote is never closed", None),
        (CLEAN + "Total,7,,\n", "line 6 looks like a row of totals", None),
        ("a;b\n1,234;x\n5,678;y\n", "'1,234' could have a decimal comma", {"decimal": ","}),
        ("0,1,2\n5,6,0\n7,8,1\n", "counts up from 0", {"header": True}),
        ("id,2020,kind\n1,5,a\n2,6,b\n", "both words and numbers", {"label": "kind"}),
        ("a,b,c\nm,kg,s\n1,2,0\n3,4,1\n5,6,1\n7,8,0\n", "lines 1 to 2", {"skip_rows": 1}),
        ("label,x,class\n1,2,0\n3,4,1\n", "could be the label", {"label": "class"}),
        (CLEAN.replace("Zürich", "Москва").encode("cp1251"), "line 2 is not valid utf-8", {"encoding": "cp1251"}),
        ("".join(f"name{i},{i % 2}\n" for i in range(30)), "like an ID", {"categorical": "1"}),
        ("age,kind\n", "no data rows|could be column names", None),
        ("", "is empty", None),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short", None),
        (bytes(range(256)) * 4, "neither text nor a known format", None),
    ],
    ids=range(19),
)
def test_a_refusal_names_the_cause_and_its_way_out_works(write, convert, tmp_path, content, message, way_out):
    with pytest.raises(InputError, match=message):
        convert(write(content))
    assert [path.name for path in tmp_path.iterdir()] == ["rows"]
    if way_out:
        assert len(convert(write(content), **way_out).labels) >= 2


@pytest.mark.parametrize("limit", ["COLUMNS", "LINE_LENGTH", "CLASSES", "CATEGORIES"])
def test_limits(write, convert, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="limit"):
        convert(write(CLEAN))


@pytest.mark.parametrize("seed", range(30))
def test_any_written_table_reads_back(write, convert, monkeypatch, seed):
    monkeypatch.setattr("destress_mpi.data.readers.table.BLOCK_ROWS", 7)
    monkeypatch.setattr("destress_mpi.data.readers.table_body.PIECE", 10 + 20 * seed)
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rng.integers(8, 40), rng.integers(1, 6))) * 10.0 ** rng.integers(-8, 8)
    y = rng.choice(['a, "b"', "c;d\ne", "é f", "g|h"], len(X))
    delimiter = rng.choice(list(",;\t|"))
    decimal_mark = "," if rng.random() < 0.5 else "."
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=int(rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])))
    if rng.random() < 0.5:
        writer.writerow([f"x{i}" for i in range(X.shape[1])] + ["y"])
    for row, label in zip(X.tolist(), y, strict=True):
        writer.writerow([*(repr(value).replace(".", decimal_mark) for value in row), label])
    shard = convert(write(text.getvalue().encode(rng.choice(["utf-8", "utf-16"]))))
    np.testing.assert_array_equal(shard.rows, X)
    assert [shard.schema.classes[int(index)] for index in shard.labels] == y.tolist()
