"""Private runs from start to end: what they reach, say, refuse and spend."""

import json
import shutil

import numpy as np
import pytest

from destress_mpi import DestressClassifier, InputError, Options, load_run, train
from destress_mpi.data.converting.conversion import prepare
from destress_mpi.method_names import METHODS
from destress_mpi.options import Reading
from destress_mpi.privacy import noise
from destress_mpi.privacy.releases import Releases
from destress_mpi.runtime.team import Team
from destress_mpi.sites import mesh
from tests.support import jobs
from tests.support.private import TABLE, declared, patients
from tests.support.problems import classification
from tests.support.sites import Sites

ROWS, LABELS = classification(300)


@pytest.fixture
def fit(tmp_path):
    def run(callback=None, **options):
        common = {
            "epsilon": 1,
            "columns": declared(tmp_path),
            "model": "logistic",
            "agents": 4,
            "out": tmp_path / "run",
        }
        return train(ROWS, LABELS, Options(**common | options), callback=callback)

    return run


@pytest.fixture
def made(monkeypatch, tmp_path):
    """For each release, the journal that was on disk as it was made."""
    journals = []

    def noisy(self, *arguments, original=Releases._noisy):
        journals.append(json.loads((tmp_path / "run/privacy.json").read_text()))
        return original(self, *arguments)

    monkeypatch.setattr(Releases, "_noisy", noisy)
    return journals


def test_a_table_on_unlike_agents_is_learned_nearly_as_well_as_without_noise(tmp_path):
    rows = patients(6000)
    labels = rows.pop("sick")
    test = patients(3000, seed=1)
    test_labels = test.pop("sick")
    options = {
        "columns": declared(tmp_path, TABLE),
        "model": "logistic",
        "tune": True,
        "agents": 6,
        "partition": "label",
    }
    plain, private = (
        train(rows, labels, Options(**options, epsilon=epsilon), test=(test, test_labels)) for epsilon in (None, 1)
    )
    accuracy = np.mean(private.predict(test) == test_labels)
    assert accuracy > plain.summary["test_accuracy"] - 0.02
    assert abs(private.summary["test_accuracy"] - accuracy) < 3 * private.summary["privacy"]["score_margin"] < 0.02
    assert private.summary["loss"] is None and abs(private.summary["rows"] - 6000) < 800


@pytest.mark.parametrize("model", ["least-squares", "mlp", "poisson"])
def test_values_are_predicted_and_scored_in_their_own_unit(tmp_path, model):
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (8000, 2))
    labels = rng.poisson(np.exp(4 + rows @ [0.5, -0.3])).astype(float)
    options = Options(epsilon=3, columns=declared(tmp_path, "label_range = [0, 160]"), model=model, agents=2, hidden=8)
    run = train(rows[:5000], labels[:5000], options, test=(rows[5000:], labels[5000:]))
    error = np.sqrt(np.mean(np.square(run.predict(rows[5000:]) - labels[5000:])))
    assert error < 0.5 * labels.std()
    assert run.summary["test_rmse"] == pytest.approx(error, abs=4 * run.summary["privacy"]["score_margin"])


@pytest.mark.lengthy
@pytest.mark.parametrize("name", METHODS)
def test_every_method_learns_within_its_budget(tmp_path, name):
    rows, labels = classification(4000)
    run = train(
        rows, labels, Options(epsilon=3, columns=declared(tmp_path), model="logistic", agents=4, algorithm=name)
    )
    best = train(rows, labels, Options(model="logistic", tune=True)).summary["train_accuracy"]
    assert np.mean(run.predict(rows) == labels) > best - 0.04
    privacy = run.summary["privacy"]
    assert 0.9 * privacy["releases"] <= privacy["spent_releases"] <= privacy["releases"]


def test_each_release_is_on_disk_before_it_is_made(fit, made):
    fit(outer_loops=120)
    count, *gradients, score = made
    assert count["has_counted"] and score["scored_model"] is not None and len(gradients) == score["allowed"] == 121
    assert all(journal["spent"] > before for before, journal in enumerate(gradients))


class Crash(Exception):
    pass


def crash_at(loop):
    def crash(progress):
        if progress.outer == loop:
            raise Crash

    return crash


def test_no_crash_absence_or_larger_budget_passes_the_planned_releases(fit, made):
    for loop, more in ((4, {}), (5, {"absent": "1"}), (8, {"absent": "none", "outer_loops": 500})):
        with pytest.raises(Crash):
            fit(crash_at(loop), resume=True, checkpoint_every=3, **{"outer_loops": 20} | more)
    first = fit(resume=True, max_rounds=10**6)
    assert any("stay spent" in note for note in first.summary["notes"])
    for more in ({"outer_loops": 900}, {"absent": "0"}, {"absent": "none", "max_gradients": 10**9}):
        later = fit(resume=True, **more)
    assert len(made) == 1 + 21 + 1 and later.summary["privacy"]["spent_releases"] == 21
    np.testing.assert_allclose(later.x, first.x, atol=1e-6)


def test_a_run_that_is_stopped_in_order_loses_nothing(fit):
    stopped = fit(lambda progress: progress.outer == 7, outer_loops=200)
    assert stopped.summary["privacy"]["spent_releases"] == 8
    assert fit(resume=True).summary["outer_loops"] == 200


@pytest.mark.parametrize("lost", ["privacy.json", "run.json"])
def test_a_run_that_has_lost_its_account_does_not_go_on(fit, tmp_path, lost):
    fit(lambda progress: progress.outer == 2)
    (tmp_path / "run" / lost).unlink()
    if lost == "run.json":
        shutil.rmtree(tmp_path / "run/checkpoints")
        for name in ("summary.json", "metrics.csv", "model.h5", "network.json"):
            (tmp_path / "run" / name).unlink()
    with pytest.raises(InputError, match="do not go together"):
        fit(resume=True)


@pytest.mark.parametrize("change", [{"epsilon": 2}, {"colluding": 0}, {"clip": 9}, {"batch_size": 3}])
def test_a_resume_keeps_the_terms(fit, change):
    fit(outer_loops=1)
    with pytest.raises(InputError, match="cannot resume"):
        fit(resume=True, **change)


def test_and_the_declaration(fit, tmp_path):
    fit(outer_loops=1)
    (tmp_path / "other.toml").write_text("classes = 2\nrange = [0, 5]")
    with pytest.raises(InputError, match="--columns has changed"):
        fit(resume=True, columns=tmp_path / "other.toml")


def test_a_slip_in_the_options_spends_nothing(fit, tmp_path):
    with pytest.raises(InputError, match="--max-rounds is less"):
        fit(max_rounds=1)
    assert not (tmp_path / "run").exists()


def test_a_run_says_what_its_start_had_spent(fit, tmp_path):
    fit(outer_loops=1, out=tmp_path / "first")
    fit(outer_loops=1, out=tmp_path / "second", init=tmp_path / "first", epsilon=0.5)
    third = fit(outer_loops=1, out=tmp_path / "third", init=tmp_path / "second", epsilon=2)
    assert "had spent epsilon 1.5 and delta 2e-05" in third.describe()
    assert "A row that trained both has epsilon 3.5 and delta 3e-05 in all" in third.describe()
    fit(outer_loops=1, out=tmp_path / "plain", epsilon=None)
    fit(outer_loops=1, out=tmp_path / "fourth", init=tmp_path / "plain")
    assert "which was not private" in fit(outer_loops=1, init=tmp_path / "fourth").describe()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"link_failure": 0.1}, "links fail"),
        ({"compress": 2}, "coarse"),
        ({"colluding": 3}, "all the others"),
        ({"algorithm": "dsgd", "step_rule": "adam"}, "before it mixes"),
    ],
)
def test_where_pair_noise_cannot_cancel_each_agent_adds_all_and_says_so(fit, options, cause):
    summary = fit(outer_loops=1, **options).summary
    privacy = summary["privacy"]
    assert (privacy["own_noise"], privacy["pair_noise"]) == (privacy["noise_multiplier"], 0)
    assert any(cause in note and "adds all the noise" in note for note in summary["notes"])


@pytest.mark.parametrize(
    "options",
    [
        {"model": "auto", "tune": True},
        {"adapt": "step"},
        {"guard": True},
        {"tol": 1e-3},
        {"monitor": "exact"},
        {"validation_fraction": 0.2},
        {"standard_errors": True},
        {"step_rule": "newton"},
        {"step_rule": "quasi-newton"},
        {"class_weight": "balanced"},
        {"balance": True},
        {"preset": "corollary1"},
        {"scale": "standard"},
    ],
    ids=str,
)
def test_what_would_read_the_rows_is_refused_by_name(fit, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        fit(**options)


def test_so_are_weights_and_estimators(tmp_path):
    options = {"epsilon": 1, "columns": declared(tmp_path)}
    with pytest.raises(InputError, match="sample_weight"):
        train(ROWS, LABELS, Options(**options), sample_weight=np.ones(300))
    with pytest.raises(InputError, match="for `train`"):
        DestressClassifier("logistic", options=options).fit(ROWS, LABELS)
    with pytest.raises(InputError, match="Add --epsilon"):
        Options(colluding=2)


@pytest.mark.lengthy
def test_the_command_line_from_a_skeleton_to_a_guarantee(tmp_path):
    for rank in range(2):
        patients(300, rank).assign(patient=np.arange(300) // 2).to_csv(tmp_path / f"site-{rank}.csv", index=False)
    words = ["--data=site-{rank}.csv", "--label=sick", "--subject=patient", "--model=logistic", "--tune", "--epsilon=1"]
    skeleton = jobs.run(2, *words, cwd=tmp_path, code=2).output
    assert '"ward" = { }' in skeleton and "east" not in skeleton
    output = jobs.run(2, *words, "--columns", declared(tmp_path, TABLE), "--out=run", cwd=tmp_path).output
    for text in (output, load_run(tmp_path / "run").describe()):
        assert "epsilon 1 and delta 1e-05 for each subject" in text and "It leaves out: timings" in text

    (tmp_path / "site-1.csv").write_text("age,ward,dose,sick,patient\nMr X,east,1,no,1\n")
    errors = jobs.run(2, *words, "--columns=columns.toml", cwd=tmp_path, code=2).errors
    assert sorted("Mr X" in error for error in errors) == [False, True]


@pytest.mark.lengthy
def test_compare_sweeps_epsilon(tmp_path):
    study = (
        'epsilon = [1, 8]\nmethods = ["destress", "dsgd"]\nseeds = 2\nmodel = "softmax"\nagents = 3\nouter_loops = 9'
    )
    (tmp_path / "study.toml").write_text(study)
    output = jobs.run(None, "compare", "study.toml", "-o", "out", cwd=tmp_path).output
    assert "all, epsilon 8" in output and "diverged" not in output and "the sum of theirs" in output
    assert (tmp_path / "out/epsilon.png").stat().st_size > 5000
    assert len((tmp_path / "out/runs.csv").read_text().splitlines()) == 1 + 2 * 2 * 2


def at_sites(sites, work=None, **options):
    columns = declared(sites.home)

    def fit(number, name):
        own = {"out": sites.home / name / "run", "columns": columns, "timeout": 20, **sites.access(name)}
        own = {"epsilon": 3, "model": "logistic", "outer_loops": 30} | own | options
        rows, labels = classification(3000)
        return (work or train)(rows[number::3], labels[number::3], Options(**own))

    return sites.each(fit)


@pytest.mark.timeout(90)
def test_a_site_that_crashes_comes_back_within_the_budget(tmp_path, monkeypatch):
    made = []

    def gradients(self, x, original=Releases.gradients):
        released = original(self, x)
        made.extend([self._team.rank] * (released is not None))
        return released

    def work(rows, labels, options):
        if "birch" in options.out:
            with pytest.raises(Crash):
                train(rows, labels, options, callback=crash_at(7))
            options = Options(**vars(options) | {"resume": True})
        return train(rows, labels, options, callback=lambda _: None)

    monkeypatch.setattr(Releases, "gradients", gradients)
    runs = at_sites(Sites(tmp_path, 3), work, checkpoint_every=4)
    assert [made.count(rank) for rank in range(3)] == [31] * 3
    assert runs[0].summary["privacy"]["pair_noise"] and all(np.array_equal(run.x, runs[0].x) for run in runs)
    rows, labels = classification(3000)
    assert np.mean(runs[0].predict(rows) == labels) > 0.75


@pytest.mark.timeout(60)
def test_a_site_on_the_way_cannot_put_its_key_in_anothers_place(tmp_path, monkeypatch):
    def gather(self, value, kind, doing, original=Team.gather):
        found = original(self, value, kind, doing)
        if self.rank == 1 and doing == noise.DOING and kind is bytes and len(value) == noise.KEY_BYTES:
            found[2] = found[0]
        return found

    monkeypatch.setattr(mesh, "FAREWELL_SECONDS", 2.0)
    monkeypatch.setattr(Team, "gather", gather)
    assert all("a site on the way has changed them" in str(error) for error in at_sites(Sites(tmp_path, 3)))


def test_what_would_weaken_the_promise_unseen_is_refused(tmp_path):
    rows = patients(30)
    labels = rows.pop("sick")
    options = {"epsilon": 1, "columns": declared(tmp_path, TABLE)}
    with pytest.raises(InputError, match="lacks the column patient"):
        train(rows, labels, Options(**options, subject="patient"))
    with pytest.raises(InputError, match="has the training rows"):
        train(rows, labels, Options(**options), test=(rows, labels))
    with pytest.raises(InputError, match="--drop"):
        train(rows, labels, Options(**options, drop="age"))


def test_a_subject_who_trains_is_not_scored_and_nor_are_rows_of_unknown_subjects(tmp_path):
    table = patients(2000).assign(patient=np.arange(2000) // 2)
    labels = table.pop("sick")
    options = Options(epsilon=8, columns=declared(tmp_path, TABLE), subject="patient", model="logistic", outer_loops=1)
    known = train(table[:1200], labels[:1200], options, test=(table[800:], labels[800:]))
    assert known.summary["test_rows"] == pytest.approx(400, abs=8) and known.summary["rows"] < 750
    unknown = train(table[:1200], labels[:1200], options, test=(table[800:].drop(columns="patient"), labels[800:]))
    assert unknown.summary["test_accuracy"] is None


def test_no_promise_for_rows_passes_for_one_for_subjects(fit, tmp_path):
    def by_subject(**options):
        options = Options(epsilon=1, columns=declared(tmp_path), model="logistic", agents=4, outer_loops=1, **options)
        return train(ROWS, LABELS, options, subjects=np.arange(300) // 3)

    fit(outer_loops=1, out=tmp_path / "first")
    assert "which was not private for each subject" in by_subject(init=tmp_path / "first").describe()
    with pytest.raises(InputError, match="--max-gradients is less"):
        fit(max_gradients=5)  # Only the count shows that.
    with pytest.raises(InputError, match="has other terms"):
        by_subject(out=tmp_path / "run", resume=True)


@pytest.mark.parametrize("options", [{"test_fraction": 0.3}, {"subject": "patient", "test_fraction": 0.3}], ids=str)
def test_one_more_row_in_a_pool_moves_all_agents_sums_together_by_at_most_the_clip(tmp_path, monkeypatch, options):
    sums = []

    def noisy(self, own_sums, bound, deviations):
        sums.append(own_sums / bound)
        return np.full_like(own_sums, 50)

    monkeypatch.setattr(Releases, "_noisy", noisy)
    table = patients(201).assign(patient=np.arange(1, 202) // 2)
    for first in (0, 1):
        table[first:].to_csv(tmp_path / "rows.csv", index=False)
        common = {
            "epsilon": 1,
            "columns": declared(tmp_path, TABLE),
            "model": "logistic",
            "agents": 4,
            "outer_loops": 1,
        }
        train(options=Options(data=tmp_path / "rows.csv", **common, **options))
    moves = [np.linalg.norm(more - fewer, axis=1).sum() for more, fewer in zip(sums[:4], sums[4:], strict=True)]
    assert 0 < max(moves) <= 1 + 1e-9


@pytest.mark.parametrize("reading", [{}, {"scale": "none", "test_fraction": 0.3}, {"scale": "none", "missing": "mean"}])
def test_a_file_that_was_prepared_by_all_its_rows_is_refused(tmp_path, reading):
    patients(40).to_csv(tmp_path / "rows.csv", index=False)
    prepare(str(tmp_path / "rows.csv"), tmp_path / "rows.h5", Reading(**reading))
    with pytest.raises(InputError, match="by figures from all its rows"):
        train(options=Options(data=tmp_path / "rows.h5", epsilon=1, columns=declared(tmp_path, TABLE)))


def test_so_are_a_test_file_among_the_training_files_a_second_spelling_and_no_usable_row(tmp_path):
    options = {"epsilon": 1, "columns": declared(tmp_path, TABLE)}
    (tmp_path / "parts").mkdir()
    for part in range(2):
        patients(20, part).to_parquet(tmp_path / f"parts/{part}.parquet")
    with pytest.raises(InputError, match="names training rows"):
        train(options=Options(data=tmp_path / "parts/*.parquet", test=tmp_path / "parts/1.parquet", **options))
    (tmp_path / "rows.jsonl").write_text('{"AGE": 3}\n' + patients(20).to_json(orient="records", lines=True))
    with pytest.raises(InputError, match="in two spellings"):
        train(options=Options(data=tmp_path / "rows.jsonl", **options))
    with pytest.raises(InputError, match=r"no row left.*whose label is not declared"):
        train(patients(20).drop(columns="sick"), np.arange(20) % 2, Options(**options))


@pytest.mark.timeout(60)
def test_a_site_that_has_lost_its_account_takes_nobodys_word(tmp_path, monkeypatch):
    monkeypatch.setattr(mesh, "FAREWELL_SECONDS", 2.0)
    sites = Sites(tmp_path, 3)
    at_sites(sites, outer_loops=1)
    (tmp_path / "birch/run/privacy.json").unlink()
    assert "nobody's word" in str(at_sites(sites, outer_loops=1, resume=True)[1])
