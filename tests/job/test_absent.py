"""--absent in one process: the mathematics, the counts and the record."""

import json
import shutil
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from destress_mpi import InputError, Method, Options, load_run, train
from destress_mpi.cli.ending import print_ending
from destress_mpi.report.curves import spread_out
from tests.support import absences
from tests.support.absences import stopping_at
from tests.support.jobs import metric_rows
from tests.support.problems import as_lists, shards

DATA = shards([20, 35, 12, 40, 25, 30], classes=3)
BASE = {"agents": 6, "hidden": 4, "topology": "ring", "outer_loops": 12, "resume": True}


@pytest.fixture
def fit(tmp_path):
    def call(name="run", stop=None, method=None, callback=None, **options):
        options = Options(**BASE | options, out=tmp_path / name)
        return train(*as_lists(DATA), options, method=method, callback=callback or stopping_at(stop))

    return call


def slow(options):
    return pytest.param(options, marks=pytest.mark.slow)


def network_of(run):
    return json.loads((run.folder / "network.json").read_text())


def assert_same(one, other):
    np.testing.assert_array_equal(one.x, other.x)
    assert metric_rows(one.folder) == metric_rows(other.folder)
    assert all(one.summary[name] == other.summary[name] for name in ("status", "attendance", "setup_bytes_sent"))


@pytest.mark.parametrize(
    "options",
    [{}, {"tune": True}, {"algorithm": "extra"}],
    ids=str,
)
def test_it_converges_on_the_rows_that_are_there(tmp_path, options):
    absences.check_convergence(tmp_path, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"step_size": 60.0, "guard": True, "compress": 4, "dtype": "float32", "inner_steps": 2},
        slow({"output": "uniform", "activation": 0.5}),
        slow({"algorithm": "dsgd", "momentum": 0.5, "link_failure": 0.2}),
        slow({"algorithm": "beer", "compress": "random:0.3", "topology": "base:1"}),
        slow({"tune": True, "model": "softmax", "validation_fraction": 0.2}),
        slow({"tune": True, "compress": 2}),
    ],
    ids=str,
)
def test_further_resumes_change_nothing(fit, options):
    for name in ("direct", "parts"):
        fit(name, stop=3, **options)
    fit("direct", stop=8, absent="0,4", **options)
    direct = fit("direct", absent="none", **options)
    fit("parts", stop=4, absent=[4, 0], **options)
    fit("parts", stop=6, absent="0,4", **options)
    fit("parts", stop=8, **options)
    fit("parts", stop=9, absent="none", **options)
    assert_same(fit("parts", absent="none", **options), direct)
    assert direct.summary["attendance"] == [
        {"after_outer_loop": 3, "absent": [0, 4]},
        {"after_outer_loop": 8, "absent": []},
    ]
    assert json.loads((direct.folder / "run.json").read_text())["attendance"] == direct.summary["attendance"]


def crash(progress):
    raise ZeroDivisionError


def test_a_crash_during_the_change_leaves_no_trace(fit):
    whole = fit("whole")
    for name in ("left", "crashed", "came back"):
        fit(name, stop=3)
    for name in ("crashed", "came back"):
        with pytest.raises(ZeroDivisionError):
            fit(name, absent="2", callback=crash)
    assert_same(fit("crashed"), fit("left", absent="2"))
    assert_same(fit("came back", absent="none"), whole)


class Counted(NamedTuple):
    x: np.ndarray
    steps: int


@dataclass(frozen=True, kw_only=True)
class Drifting(Method):
    """The agents never mix, so each has an iterate of its own."""

    lasting = ("steps",)

    def init(self, agent, x):
        assert (x == x[0]).all()
        return Counted(x, 0)

    def step(self, agent, state):
        return Counted(state.x + (state.steps + agent.draw(10)[:, None]) / 100, state.steps + 1)


def test_the_method_starts_from_the_mean_and_agents_keep_their_streams(fit):
    def iterates(name, **options):
        seen = {}
        fit(
            name,
            method=Drifting,
            guard=False,
            model="least-squares",
            callback=lambda at: seen.update({at.outer: at.x.copy()}),
            **options,
        )
        return seen

    whole = iterates("whole", outer_loops=3)
    iterates("run", outer_loops=2)
    after = iterates("run", outer_loops=3, absent="0,3")
    rest = [1, 2, 4, 5]
    np.testing.assert_allclose(after[3], whole[2][rest].mean(axis=0) + (whole[3] - whole[2])[rest], atol=1e-12)


@pytest.mark.parametrize(("budget", "amount"), [("max_gradients", 2000), ("max_rounds", 400), ("max_bytes", 700_000)])
def test_counts_go_on_and_budgets_hold(fit, budget, amount):
    """The agents that leave have made the most gradients, and sent the most."""
    options = {"topology": "star", "outer_loops": None, budget: amount}
    summaries = [fit(stop=1, **options).summary, fit(stop=2, absent="0,1,3", **options).summary]
    run = fit(absent="none", **options)
    for name in ("rounds", "gradients", "bytes_sent"):
        assert (np.diff(run.metrics[name]) > 0).all()
        assert summaries[0][f"setup_{name}"] < summaries[1][f"setup_{name}"] < run.summary[f"setup_{name}"]
    spent = run.summary[budget.removeprefix("max_").replace("bytes", "bytes_sent")]
    if budget == "max_bytes":
        spent += run.summary["setup_bytes_sent"]
    assert 0.7 * amount < spent <= amount


def test_a_finished_run_is_scored_on_the_rest_and_goes_on_with_a_larger_budget(fit):
    first = fit()
    scored = fit(absent="1,3")
    np.testing.assert_allclose(scored.x, first.x, atol=1e-4)  # the agents all but agree
    assert (scored.summary["rows"], scored.summary["agents"], scored.summary["absent"]) == (87, 6, [1, 3])
    assert any("the budget was spent" in note for note in scored.summary["notes"])
    assert fit(outer_loops=20).summary["loss"] < scored.summary["loss"]


def test_validation_forgets_its_best_loop(fit):
    options = {"validation_fraction": 0.3, "hidden": 30, "tune": True, "outer_loops": 60}
    assert fit(stop=50, **options).summary["kept_outer_loop"] < 50
    assert fit(absent="3", **options).summary["kept_outer_loop"] >= 50


@pytest.mark.parametrize(
    ("topology", "absent", "edges"),
    [
        ("ring", "0,3", [[0, 1], [0, 3], [1, 2], [2, 3]]),
        ("star", "0,1,2", [[0, 1], [0, 2]]),
        ("grid:2x3", "1", [[0, 1], [0, 3], [1, 2], [1, 4], [3, 4]]),
        ("hypercube", "0,1", [[0, 1], [0, 2], [1, 3], [2, 3]]),
        ("directed-ring", "1,2,3", [[0, 1], [1, 2], [2, 0]]),
        ("one-peer", "0,1,2,3", [[0, 1], [1, 0]]),
        ("er:0.3", "0,1,2,3,4", []),
    ],
)
def test_a_built_in_topology_is_built_anew(fit, topology, absent, edges):
    whole = network_of(fit(stop=1, topology=topology))
    network = network_of(fit(stop=2, topology=topology, absent=absent))
    assert network["edges"] == edges
    assert network["agents"] == [agent for agent in range(6) if str(agent) not in absent]
    assert network_of(fit(stop=3, topology=topology, absent="none")) == whole


def test_a_graph_file_loses_nodes_and_need_not_be_there(fit, tmp_path):
    path = tmp_path / "roads"
    path.write_text("0 1\n1 2\n2 3\n3 0\n3 4\n4 5\n")
    fit(stop=2, topology=path)
    path.unlink()
    with pytest.raises(InputError, match="roads falls apart with --absent 3, which cuts off the agents 4, 5"):
        fit(topology=path, absent="3")
    assert network_of(fit(stop=3, topology=path, absent="1"))["edges"] == [[0, 2], [1, 2], [2, 3], [3, 4]]
    assert len(network_of(fit(topology=path, absent="none"))["edges"]) == 6
    with pytest.raises(InputError, match="neither a file nor"):
        fit(topology=tmp_path / "misspelt")


@pytest.mark.parametrize("backwards", [0.2, 0.1])
def test_a_weights_file_goes_on_keeping_the_mean(fit, tmp_path, backwards):
    shift = np.roll(np.eye(6), 1, axis=1)
    np.savetxt(tmp_path / "W", 0.2 * shift + backwards * shift.T + (0.8 - backwards) * np.eye(6))
    options = {"topology": None, "weights": tmp_path / "W"}
    fit(stop=2, **options)
    network = network_of(fit(stop=3, absent="2", **options))
    assert network["edges"] == [[0, 1], [0, 4], [2, 3], [3, 4]]
    # On a path, only equal weights in both directions keep the mean.
    forwards, reverse = np.transpose(network["weights"])
    np.testing.assert_allclose(forwards, reverse, atol=1e-12)
    assert backwards - 1e-12 <= forwards.min() <= forwards.max() <= 0.2 + 1e-12
    with pytest.raises(InputError, match="falls apart"):
        fit(absent="1,4", **options)


def test_rounds_and_steps_follow_a_graph_that_mixes_more_slowly(fit, tmp_path):
    """Without its hub, this graph is a path."""
    (tmp_path / "fan").write_text("0 1\n0 2\n0 3\n0 4\n0 5\n1 2\n2 3\n3 4\n4 5\n")

    def options_of(name, **options):
        return fit(name, topology=tmp_path / "fan", **options).summary["options"]

    first = options_of("rounds", stop=1)
    assert options_of("rounds", stop=2, absent="0")["k_in"] > first["k_in"]
    assert options_of("rounds", absent="none")["k_in"] == first["k_in"]
    first = options_of("step", stop=1, algorithm="gt-sarah")
    assert options_of("step", stop=2, absent="0")["step_size"] < first["step_size"]
    options_of("given", stop=1, k_in=1, k_out=1)
    assert options_of("given", stop=2, absent="0")["k_in"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absent": "6"}, "its agents are 0 to 5"),
        ({"absent": range(6)}, "no agent would be left"),
        ({"absent": "1;2"}, "such as 2,5"),
        ({"absent": -1}, "such as 2,5"),
        ({"absent": True}, "such as 2,5"),
        ({"absent": "1", "resume": False}, "Add --resume"),
        ({"absent": "1", "name": "other"}, "holds none"),
        ({"absent": "0,1,2"}, "none has the model"),
    ],
    ids=str,
)
def test_bad_input_touches_nothing(fit, tmp_path, options, message):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    fit(stop=1)
    fit(stop=3, absent="3,4,5", checkpoint_every=1)
    before = contents()
    with pytest.raises(InputError, match=message):
        fit(**options)
    assert contents() == before


def test_a_run_without_a_checkpoint_starts_again_with_the_rest(fit):
    run = fit(stop=2, checkpoint_every=0)
    assert fit(absent="0").summary["attendance"] == [{"after_outer_loop": 0, "absent": [0]}]
    assert load_run(run.folder).summary["rows"] == 142


def test_a_checkpoint_whose_row_of_metrics_was_lost_is_passed_over(fit, tmp_path):
    fit("earlier", stop=3)
    fit(stop=4, checkpoint_every=1)
    shutil.copy(tmp_path / "earlier/metrics.csv", tmp_path / "run")
    assert_same(fit(absent="0"), fit("earlier", absent="0"))


def test_the_plot_marks_the_changes(fit, cli, tmp_path):
    fit(stop=3)
    fit(stop=7, absent="2,5")
    run = fit(absent="none")
    cli("plot", run.folder, "-o", tmp_path / "run.svg", "-x", "rounds")
    picture = (tmp_path / "run.svg").read_text()
    assert picture.count("without 2, 5") == picture.count("all agents") == 1


def test_the_advice_after_a_loss_names_the_absence(tmp_path, capsys):
    rows = [f"{row % 3 + row / 1000},{row % 3 == 1:d},{'abc'[row % 3]}" for row in range(150)]
    (tmp_path / "rows.csv").write_text("\n".join(["u,v,y", *rows]))
    options = {"data": tmp_path / "rows.csv", "label": "y", "test_fraction": 0.2, "partition": "label", "agents": 3}
    options |= {"model": "softmax", "l2": 0.05, "out": tmp_path / "run", "resume": True}
    train(options=Options(**options, outer_loops=1))
    print_ending(train(options=Options(**options, absent="0")))
    printed = capsys.readouterr().out
    assert "agent 0 is absent, and its" in printed and "no outer loop with its present agents" in printed
    assert "--tune" not in printed
    notes = " ".join(train(options=Options(**options, outer_loops=20)).summary["notes"])
    assert "rows of the absent agent 0" in notes and "overfitted" not in notes


def test_the_names_of_close_changes_do_not_overlap():
    assert spread_out([0.0, 0.5, 0.51, 0.99, 1.0]) == pytest.approx([0.06, 0.5, 0.56, 0.94, 1.0])
