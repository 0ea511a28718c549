"""A job's files are read alike: the sites', the test file and the rows to predict."""

import csv
import json

import numpy as np
import pytest

from destress_mpi import InputError, Options, train

RNG = np.random.default_rng(0)
AMOUNT = RNG.integers(4000, 36000, 60) / 4
AMOUNT[40:] = AMOUNT[40:].round()  # so that 4.200 can be all that a file shows
LEVEL = RNG.integers(-40, 40, 60) / 4
ZONE = np.arange(60) % 3 + 1
FLAG = np.arange(60) % 4 < 2
LABEL = (AMOUNT / 1000 + LEVEL / 4 + ZONE + FLAG + RNG.normal(size=60)) > 7.5
PARTS = {"s0": range(20), "s1": range(20, 40), "test": range(40, 50), "new": range(50, 60)}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_table(name, rng, mark):
    """Write one of PARTS in a random spelling, or in the clean one if `rng` is None. `mark` is the decimal mark."""

    def pick(clean, *others):
        choices = [clean, *others]
        return choices[rng.integers(len(choices))] if rng else clean

    if name.startswith("s"):  # A site may have a mark of its own.
        mark = pick(mark, mark, mark, ".", ",")
    thousands = pick("", ",")
    spell_zone = pick("{}", "{}.0", "0{}").format
    spell_flag = pick(str, str.upper, str.lower)
    spell_label = pick(str, str.title, "{}.".format)
    spell_name = pick(str, str.upper)

    def spell_number(value):
        text = f"{value:{thousands}}".removesuffix(".0")
        if mark == ",":
            return text.translate(str.maketrans(",.", ".,"))
        return text

    rows = PARTS[name]
    columns = {
        "amount": [spell_number(value) for value in AMOUNT[rows].tolist()],
        "level": [spell_number(value) for value in LEVEL[rows].tolist()],
        "zone": [spell_zone(value) for value in ZONE[rows]],
        "flag": [spell_flag(str(value)) for value in FLAG[rows]],
        "outcome": [spell_label("yes" if value else "no") for value in LABEL[rows]],
    }
    if name != "s0":  # The first site sets the order of the features.
        columns = pick(columns, dict(sorted(columns.items())))
    index_column = {"": [str(row) for row in rows]}
    columns = pick(columns, index_column | columns)

    with open(f"{name}.csv", "w", newline="", encoding=pick("utf-8", "utf-8-sig", "utf-16")) as file:
        file.write(pick("", "Exported table\n\n"))
        writer = csv.writer(file, delimiter=pick(",", ";", "\t"), quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
        writer.writerow(map(spell_name, columns))
        writer.writerows(zip(*columns.values(), strict=True))


def train_and_predict(cli, rng, out):
    """The numbers of parameters and test rows, both losses, and then the probabilities of the new rows."""
    mark = rng.choice([".", ","]) if rng else "."
    for name in PARTS:
        write_table(name, rng, mark)
    options = {"test": "test.csv", "label": "outcome", "categorical": "zone", "model": "logistic", "outer_loops": 3}
    summary = train(options=Options(data="s{rank}.csv", agents=2, step_size=0.5, out=out, **options)).summary
    cli("predict", out, "new.csv", "-o", "out.csv")
    probabilities = np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=2)
    return [summary[name] for name in ("parameters", "test_rows", "loss", "test_loss")] + probabilities.tolist()


@pytest.mark.parametrize("seed", range(40))
def test_any_spelling_gives_the_clean_result_or_is_refused_as_ambiguous(cli, seed):
    clean = train_and_predict(cli, None, "clean")
    try:
        found = train_and_predict(cli, np.random.default_rng(seed), "spelt")
    except (InputError, AssertionError) as error:
        assert "could have a decimal" in str(error)
    else:
        assert clean[:2] == [8, 10]
        assert found == pytest.approx(clean, abs=1e-12)


def train_on_sites(*texts, **options):
    for number, text in enumerate(texts):
        with open(f"s{number}.csv", "w") as file:
            file.write(text)
    return train(options=Options(data="s{rank}.csv", agents=len(texts), model="softmax", outer_loops=1, **options))


FIRST = "a,w,out\n1,p,0\n2,q,1\n4,p,1\n"


@pytest.mark.parametrize(
    ("second", "options", "features", "classes", "note"),
    [
        ("key,a,w,out\n7,1,p,0\n", {"drop": "key"}, 3, 2, ""),
        ("a,w,out\n1,,0\n2,,1\n", {"missing": "mean"}, 3, 2, ""),
        ("1,P,False\n2,Q,True\n", {}, 3, 2, "read 'P' as 'p'"),
        ("a,w,out\n1,p,1\n2,q,2\n", {}, 3, 3, "no site has all 3 classes"),
        ("a;w;out\n1,234;p;1\n", {"for_file": "s1.csv:decimal=,"}, 3, 2, ""),
    ],
)
def test_sites_that_differ(second, options, features, classes, note):
    run = train_on_sites(FIRST, second, out="run", **options)
    assert run.summary["parameters"] == (features + 1) * classes
    with open("run/summary.json") as file:
        assert note in " ".join(json.load(file)["notes"])


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("a,w,out\n1,p,no\n2,q,yes\n", {}, "words and others' are numbers"),
        ("out,w,a\n0,p,1\n1,q,2\n", {}, "different label columns.*--label"),
        (FIRST, {"drop": "key"}, "no site has such a column"),
        ("a;w;out\n1,234;p;1\n", {}, "--for-file s1.csv:decimal=VALUE"),
        (FIRST, {"for_file": "s7.csv:decimal=,"}, "none of this job's files"),
    ],
)
def test_sites_that_differ_too_much(second, options, message):
    with pytest.raises(InputError, match=message):
        train_on_sites(FIRST, second, **options)


def sparse_rows(name, base):
    with open(name, "w") as file:
        file.writelines(f"{i % 2} {base + i % 2}:1 {base + 2}:0.{i}\n" for i in range(10))
    return name


def predictions(cli, *words):
    """The rows that `predict` writes, without the header and the two probabilities, and what it prints."""
    output = cli("predict", "run", *words, "-o", "out.csv")
    with open("out.csv") as file:
        return [row[:-2] for row in csv.reader(file)][1:], output


@pytest.mark.parametrize("base", [0, 1])
def test_libsvm_files_with_different_bases(cli, base):
    files = {"data": sparse_rows("train", base), "test": sparse_rows("test", 1 - base), "model": "logistic"}
    summary = train(options=Options(**files, outer_loops=5, out="run")).summary
    assert summary["test_accuracy"] == 1
    assert "never uses the index 0" in summary["notes"][0]
    rows, output = predictions(cli, "test")
    assert rows == [["0"], ["1"]] * 5
    assert f"counting from {1 - base}" in output
    assert predictions(cli, "test", "--index-base", 1 - base) == (rows, "wrote 10 predictions to out.csv\n")

    one_based_file = "train" if base == 1 else "test"
    forced = train(options=Options(**files, outer_loops=5, for_file=f"{one_based_file}:index-base=0"))
    assert forced.summary["parameters"] == 5


@pytest.mark.parametrize(
    ("text", "words", "rows", "note"),
    [
        ("k,a,b\n007,0,1\n,,\n=x,9,1\n", ["--keep", "K"], [["007", "p"], ["", ""], ["'=x", "q"]], "blank"),
        ("a,b\n,\n0,1\n\n9,1\n,\n\n", [], [[""], ["p"], ["q"], [""]], "empty lines"),
        ("5,0,1\n6,9,1\n", ["--keep", 1], [["5", "p"], ["6", "q"]], ""),
        ("0,1,5\n9,1,6\n", [], [["p"], ["q"]], "last column was ignored as the label"),
    ],
)
def test_predict_keeps_its_rows(cli, text, words, rows, note):
    train_on_sites("a,b,label\n" + "0,1,p\n9,2,q\n0,2,p\n9,1,q\n", out="run")
    with open("new.csv", "w") as file:
        file.write(text)
    found, output = predictions(cli, "new.csv", *words)
    assert found == rows
    assert note in output
