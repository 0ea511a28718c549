"""Sites that disagree are named, and sites that are merely unlike are left in peace."""

import numpy as np
import pandas as pd
import pytest

from destress_mpi import InputError, Options, train
from destress_mpi.data.schema import Schema
from destress_mpi.data.shard import Samples
from destress_mpi.rows.comparing import OwnSite, comparison_notes
from destress_mpi.runtime.alone import Alone
from destress_mpi.runtime.team import Team
from tests.support.problems import write_plain


def made_up_sites(rng, shift):
    """From 2 to 8 sites with 6 columns of measurements, whose means are off by up to `shift` deviations.

    The first column is a temperature in Celsius. The others are normal, skewed or heavy-tailed.
    """
    temperature = [(37, 0.7), (21, 3), (12, 8)][rng.integers(3)]
    means = np.append(temperature[0], 10 ** rng.uniform(-1, 3, 5))
    deviations = np.append(temperature[1], means[1:] * rng.uniform(0.03, 0.5, 5))
    shapes = [
        lambda rows: rng.standard_normal(rows),
        lambda rows: (rng.gamma(4, size=rows) - 4) / 2,
        lambda rows: rng.standard_t(6, rows) / 1.5**0.5,
    ]
    kinds = [0, *rng.integers(3, size=5)]
    sites = []
    for rows in rng.integers(30, 400, rng.integers(2, 9)):
        noise = np.column_stack([shapes[kind](rows) for kind in kinds]) * rng.uniform(0.9, 1.1, 6)
        sites.append(means + deviations * (noise + rng.uniform(-shift, shift, 6)))
    return sites


def notes_on(sites):
    schema = Schema("matrix", 6, classes=["a", "b"])
    own = []
    for number, rows in enumerate(sites):
        samples = Samples.of_one_agent(rows, np.zeros(len(rows), int))
        own.append(OwnSite.of(f"site {number}", samples, samples.emptied(), schema))
    return comparison_notes(Team(Alone()), own, schema)


@pytest.mark.lengthy
def test_a_change_of_unit_is_named_95_times_in_100():
    named = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        sites = made_up_sites(rng, shift=0.5)
        site = rng.integers(len(sites))
        column = rng.integers(6)
        factor = rng.choice([2.5, 2.54, 3.28, 10, 18, 1000]) ** rng.choice([-1, 1])
        values = sites[site][:, column]
        values[:] = values * factor if column else 1.8 * values + 32
        named += any(f"column {column + 1} " in note and f"site {site}" in note for note in notes_on(sites))
    assert named >= 190


@pytest.mark.lengthy
def test_honest_shifts_are_noted_at_most_2_times_in_100():
    assert sum(bool(notes_on(made_up_sites(np.random.default_rng(seed), shift=2))) for seed in range(200)) <= 4


def hospital(seed, rows=100):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "glucose": rng.normal(110, 25, rows).round(),
            "smokes": rng.integers(2, size=rows),
            "sex": rng.choice(["F", "M"], rows),
            "ward": rng.choice(["north", "south", "east"], rows),
            "label": rng.integers(2, size=rows),
        }
    )


@pytest.fixture(params=["files", "frames"])
def fit(request, tmp_path, monkeypatch):
    """Train on two ordinary sites and this one. Gives the notes, with the sites named as their files are."""
    monkeypatch.chdir(tmp_path)

    def notes(third, **options):
        tables = [hospital(0), hospital(1), third]
        common = {"agents": 3, "model": "logistic", "outer_loops": 1, "scale": "standard", **options}
        if request.param == "frames":
            rows = [table.drop(columns="label") for table in tables]
            run = train(rows, [table.label for table in tables], Options(**common))
        else:
            for number, table in enumerate(tables):
                table.to_csv(f"agent {number}.csv", index=False)
            run = train(options=Options(data="agent {rank}.csv", **common))
        return [note.replace(".csv", "").replace(": X", "") for note in run.summary["notes"]]

    return notes


THIRD = hospital(2)
GAPPY = (THIRD.glucose / 18).mask(THIRD.index % 4 == 0)


@pytest.mark.parametrize(
    ("third", "options", "note"),
    [
        (THIRD.assign(glucose=THIRD.glucose / 18), {}, "'glucose' may be in other units at agent 2: its mean is 6."),
        (
            THIRD.assign(glucose=GAPPY),
            {"missing": "mean", "dtype": "float32"},
            "other units at agent 2: its mean is 6.",
        ),
        (
            THIRD.assign(smokes=THIRD.smokes + 1),
            {},
            "'smokes' is coded differently: 0 and 1 at agent 0, agent 1; 1 and 2",
        ),
        (
            THIRD.replace({"F": "female", "M": "male"}),
            {},
            "'sex' has other categories at some sites: 'female', 'male' at agent 2",
        ),
        (THIRD.assign(glucose=np.nan), {"missing": "mean"}, "agent 2 has no value at all in column 'glucose'"),
        (THIRD.assign(ward=None), {"missing": "zero"}, "agent 2 has no value at all in column 'ward'"),
        (hospital(0)[::-1], {}, "agent 0, agent 2 seem to have the same training rows"),
    ],
)
def test_a_site_that_disagrees_gets_one_note(fit, third, options, note):
    (found,) = fit(third, **options)
    assert note in found


def test_codes_that_count_from_elsewhere_are_noted():
    frames = [
        pd.DataFrame({"pain": np.arange(40) % 4 + first, "age": np.arange(40) % 9 + site})
        for site, first in enumerate([0, 0, 1])
    ]
    run = train(frames, [np.arange(40) % 2] * 3, Options(agents=3, categorical="pain", outer_loops=1))
    assert "'1', '2', '3', '4' at agent 2; '0', '1', '2', '3' at agent 0, agent 1" in run.summary["notes"][0]


@pytest.mark.parametrize(
    "column",
    [
        lambda rng, site: rng.poisson([0.5, 0.5, 1.5][site], 200),
        lambda rng, site: 1000 * (10 + site) + np.arange(200) // 5,
        lambda rng, site: 1.7e12 + 3.6e6 * np.arange(200),
    ],
    ids=["small counts", "IDs", "the same times"],
)
def test_columns_that_are_no_measurements_get_no_note(column):
    for rng in map(np.random.default_rng, range(10)):
        assert notes_on([np.column_stack([column(rng, site), rng.normal(size=(200, 5))]) for site in range(3)]) == []


def test_a_site_with_unlike_patients_gets_none(fit):
    assert fit(THIRD.assign(glucose=THIRD.glucose + 50, sex="F", smokes=0).replace({"north": "west"})) == []


@pytest.mark.parametrize(
    ("third", "options", "message"),
    [
        (THIRD.assign(glucose=np.nan), {"missing": "drop"}, r"agent 2\S* ?X? has no value at all in column 'glucose'"),
        (THIRD.assign(label=2 * THIRD.label - 1), {}, r"\{-1, 1\} at agent 2"),
        (THIRD.assign(label="high"), {"model": "least-squares"}, "agent 2|rank 0"),
    ],
)
def test_an_error_names_its_site(fit, third, options, message):
    with pytest.raises(InputError, match=message):
        fit(third, **options)


def test_a_sites_own_fault_is_not_laid_on_the_test_file(tmp_path):
    for name, table in {"0": hospital(0), "1": THIRD.assign(sex=THIRD.smokes), "test": hospital(3)}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    options = Options(data=tmp_path / "{rank}.csv", test=tmp_path / "test.csv", agents=2)
    with pytest.raises(InputError, match=r"'sex' holds text in .*0\.csv but numbers in .*1\.csv"):
        train(options=options)
    hospital(1).to_csv(tmp_path / "1.csv", index=False)
    THIRD.assign(glucose="high").to_csv(tmp_path / "test.csv", index=False)
    with pytest.raises(InputError, match=r"test\.csv, line 2, column 'glucose'"):
        train(options=options)


def test_an_error_after_conversion_names_the_real_file(tmp_path):
    hospital(0).to_csv(tmp_path / "0.csv", index=False)
    THIRD.assign(glucose=1e60).to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(InputError, match=r"1\.csv: .* is infinite in float32"):
        train(options=Options(data=tmp_path / "{rank}.csv", agents=2, scale="none", dtype="float32"))


def test_data_files_and_labels_are_compared_too(tmp_path):
    for number, unit in enumerate([1, 1, 100]):
        table = hospital(number)
        write_plain(tmp_path / f"{number}.h5", table[["smokes"]], (table.glucose + 0.5) * unit)
    (note,) = train(options=Options(data=tmp_path / "{rank}.h5", agents=3, outer_loops=1)).summary["notes"]
    assert note.startswith(f"the label may be in other units at {tmp_path}/2.h5")


@pytest.mark.mpi(min_size=3)
def test_the_arrays_of_ranks_are_compared(comm):
    table = hospital(comm.rank)
    rows = table[["smokes", "glucose"]].to_numpy() * [1, 10 if comm.rank == 1 else 1]
    notes = train(rows, table.label, Options(model="logistic", outer_loops=1)).summary["notes"]
    assert notes[0].startswith("column 2 may be in other units at rank 1")


def test_the_four_hospitals_get_no_note(public_data, tmp_path, cli):
    cli("fetch", "heart", "--source", public_data / "heart", "-o", tmp_path)
    options = Options(data=tmp_path / "{rank}.csv", agents=4, label="disease", model="logistic", outer_loops=1)
    assert train(options=options).summary["notes"] == []


def test_wide_images_with_one_border_are_copies_only_if_they_are():
    images = np.zeros((2, 40, 64, 64))
    images[:, :, 8:56, 8:56] = np.random.default_rng(0).random((2, 40, 48, 48))
    first, second = images.reshape(2, 40, -1)
    for other, is_copy in ((second, False), (first, True)):
        run = train([first, other], [np.arange(40) % 2] * 2, Options(agents=2, model="logistic", outer_loops=1))
        assert any("the same training rows" in note for note in run.summary["notes"]) == is_copy
