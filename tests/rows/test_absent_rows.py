"""What set-up learned from all sites' rows stays as it was while some are absent, however the rows come."""

import numpy as np
import pandas as pd
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support.absences import stopping_at
from tests.support.problems import as_lists, classification, shards, write_plain

BASE = {"agents": 3, "topology": "path", "hidden": 3, "outer_loops": 4, "resume": True}


def site_frames():
    """Site 0 alone has the colour green and the class rare, and its sizes are much larger."""
    rng = np.random.default_rng(0)
    frames = []
    for site, rows in enumerate([30, 24, 18]):
        columns = {"size": rng.normal(size=rows).round(3), "colour": rng.choice(["red", "blue"], rows)}
        frame = pd.DataFrame(columns | {"kind": rng.choice(["a", "b"], rows)})
        if site == 0:
            frame["size"] += 50
            frame.loc[:9, ["colour", "kind"]] = "green", "rare"
            frame = frame[["colour", "size", "kind"]]
        frames.append(frame)
    return frames


def log_losses(run, frames):
    frame = pd.concat(frames)
    probabilities = run.probabilities(frame.drop(columns="kind"))
    return -np.log(probabilities[frame["kind"].to_numpy()[:, None] == run.classes])


def check_same_meaning(first, later, frames):
    """The later run has made no loop, so it must predict as the first did, and have its loss on the rest."""
    assert later.classes.tolist() == ["a", "b", "rare"]
    np.testing.assert_allclose(log_losses(later, frames), log_losses(first, frames), atol=1e-9)
    assert later.summary["loss"] == pytest.approx(log_losses(first, frames[1:]).mean())


@pytest.mark.parametrize("scale", ["standard", "smooth"])
def test_raw_files(tmp_path, scale):
    """Only the absent site's file has a header."""
    frames = [frame[["size", "colour", "kind"]] for frame in site_frames()]
    for site, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{site}.csv", index=False, header=site == 0)
    options = BASE | {"data": tmp_path / "{rank}.csv", "scale": scale, "topology": "complete", "out": tmp_path / "run"}
    first = train(options=Options(**options))
    (tmp_path / "0.csv").unlink()
    check_same_meaning(first, train(options=Options(**options, absent="0")), frames)
    frames[1][::-1].to_csv(tmp_path / "1.csv", index=False, header=False)
    with pytest.raises(InputError, match="the data changed: agent 1"):
        train(options=Options(**options))


@pytest.mark.parametrize("kept_entries", [[None], []], ids=["with an empty entry", "without one"])
def test_frames(tmp_path, kept_entries):
    frames = site_frames()
    rows = [frame.drop(columns="kind") for frame in frames]
    labels = [frame["kind"] for frame in frames]
    options = BASE | {"scale": "standard", "topology": "complete", "out": tmp_path}
    first = train(rows, labels, Options(**options))
    later = train(kept_entries + rows[1:], kept_entries + labels[1:], Options(**options, absent="0"))
    check_same_meaning(first, later, frames)


def test_libsvm_files_keep_their_width_and_their_base(tmp_path):
    """Only site 0 shows that the indices count from 0, and only it has the last feature."""
    (tmp_path / "0.svm").write_text("1 0:1 1:2 5:1\n0 0:2 2:1\n")
    for site in (1, 2):
        (tmp_path / f"{site}.svm").write_text(f"1 1:{site} 2:1\n0 2:3\n")
    options = BASE | {"data": tmp_path / "{rank}.svm", "model": "logistic", "out": tmp_path / "run"}
    train(options=Options(**options))
    (tmp_path / "0.svm").unlink()
    assert train(options=Options(**options, absent="0")).summary["parameters"] == 7


def test_class_weights_stay_those_of_all_rows(tmp_path):
    frames = site_frames()
    rows = [frame.drop(columns="kind") for frame in frames]
    labels = [frame["kind"] for frame in frames]
    options = BASE | {"class_weight": "balanced", "out": tmp_path}
    train(rows, labels, Options(**options))
    run = train(rows, labels, Options(**options, absent="0"))
    counts = pd.concat(labels).value_counts()
    weights = pd.concat(labels[1:]).map(counts.sum() / 3 / counts).to_numpy()
    assert run.summary["loss"] == pytest.approx(np.mean(weights * log_losses(run, frames[1:])))


def test_labels_stay_scaled_as_they_were(tmp_path):
    rows, _ = as_lists(shards([20, 30, 25]))
    labels = [1000 * X[:, 0] + offset for X, offset in zip(rows, [90_000, 0, 500], strict=True)]
    options = BASE | {"model": "mlp", "topology": "complete", "out": tmp_path}
    first = train(rows, labels, Options(**options))
    np.testing.assert_allclose(train(rows, labels, Options(**options, absent="0")).x, first.x, rtol=1e-9)
    (tmp_path / "pooled.h5").unlink()
    with pytest.raises(InputError, match="its labels were standardised over all"):
        train(rows, labels, Options(**options))


def test_the_choice_of_auto_stays(tmp_path):
    rows, labels = as_lists(shards([4, 3, 2]))
    options = Options(agents=3, model="auto", tune=True, l2=0.1, out=tmp_path, resume=True)
    first = train(rows, labels, options)
    later = train(rows, labels, Options(out=tmp_path, resume=True, absent="0"))
    assert later.summary["auto"] == first.summary["auto"]
    assert (later.status, later.summary["rows"]) == ("converged", 5)


@pytest.mark.parametrize("source", ["file", "arrays", "sites"])
def test_agents_keep_their_rows_and_one_test_set_stays_whole(tmp_path, source):
    X, y = classification(90, classes=3)
    order = y.argsort(kind="stable")
    test = classification(31, classes=3, seed=1)
    options = BASE | {"partition": "label", "out": tmp_path / "run"}

    def fit(**more):
        if source == "arrays":
            return train(X, y, Options(**options, **more), test=test)
        return train(options=Options(**options, **more))

    if source == "file":
        options["data"] = write_plain(tmp_path / "all.h5", X, y, test)
    if source == "sites":
        options["data"] = tmp_path / "{rank}.h5"
        for site, part in enumerate(np.split(order, 3)):
            write_plain(tmp_path / f"{site}.h5", X[part], y[part], test)
    fit()
    run = fit(absent="0")
    rest = order[30:]
    assert run.summary["loss"] == pytest.approx(-np.log(run.probabilities(X[rest])[np.arange(60), y[rest]]).mean())
    assert run.summary["test_accuracy"] == pytest.approx(np.mean(run.predict(test[0]) == test[1]))
    assert [scores and scores["test_rows"] for scores in run.summary["agent_test_scores"]] == [None, 16, 15]
    assert fit(absent="none").summary["test_rows"] == 31


def test_a_site_that_is_left_alone_keeps_all_its_own_test_rows(tmp_path):
    for site, data in enumerate(shards([20, 20, 20])):
        write_plain(tmp_path / f"{site}.h5", *data, classification(6, seed=site))
    options = BASE | {"data": tmp_path / "{rank}.h5", "out": tmp_path / "run"}
    train(options=Options(**options))
    assert train(options=Options(**options, absent="0,2")).summary["test_rows"] == 6


@pytest.mark.parametrize("form", ["one", "list", "factory"])
def test_datasets_and_running_statistics(tmp_path, form):
    torch = pytest.importorskip("torch")
    from tests.support import datasets

    def fit(stop=None, **more):
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.BatchNorm1d(12), torch.nn.Linear(12, 3))
        options = BASE | {"inner_steps": 2, "out": tmp_path} | more
        data = datasets.Plain(*datasets.images(120))
        test = datasets.Plain(*datasets.images(30, seed=1))
        if form == "list":
            data = [datasets.Plain(*datasets.images(40, seed)) for seed in range(3)]
        if form == "factory":
            data = test = None
            options["data"] = "tests.support.datasets:shares"
        run = train(data, options=Options(**options), model=module, test=test, callback=stopping_at(stop))
        return run, data

    fit(stop=2)
    without, data = fit(stop=3, absent="0")
    assert (without.summary["rows"], without.summary["test_rows"]) == (80, 20 if form == "factory" else 30)
    assert form != "list" or not data[0].reads
    back, _ = fit(absent="none", outer_loops=3)
    np.testing.assert_allclose(back.x, without.x, atol=1e-5)
    assert back.statistics[-1] == pytest.approx(without.statistics[-1] + 1)  # batches seen, with that of `init`
    assert load_run(tmp_path).summary["rows"] == 120
