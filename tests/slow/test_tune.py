"""--tune and a budget, on public data. Each figure is the median of three seeds, or one seed's unless FULL."""

import zlib
from statistics import median

import h5py
import pytest

from destress_mpi import Options, train
from destress_mpi.data.converting.conversion import prepare
from destress_mpi.data.shard import load_shard
from destress_mpi.options import Reading
from tests.support import jobs
from tests.support.sampling import FULL, covering

pytestmark = pytest.mark.slow

SEEDS = (0, 1, 2) if FULL else (0,)
SETS = {
    "iris": ("tables/iris.csv", {}),
    "sonar": ("tables/sonar.csv", {}),
    "spambase": ("tables/spambase.data", {}),
    "wdbc": ("tables/wdbc.data", {"label": "diagnosis", "drop": "ID number"}),
    "wine": ("tables/winequality-red.csv", {"task": "regression"}),
    "wisconsin": ("tables/breast-cancer-wisconsin.data", {"drop": "1", "missing": "drop"}),
    "agaricus": ("libsvm/agaricus.txt.train", {}),
    "heart": ("libsvm/heart_scale", {}),
    "a9a": ("libsvm/a9a_01labels", {}),
    "w8a": ("libsvm/w8a", {}),
}


def medians(summaries, title):
    names = ("rounds", "gradients", "bytes_sent", "loss", "grad_norm_sq", "test_accuracy", "global_sums")
    found = {name: median(summary[name] or 0 for summary in summaries) for name in names}
    for name in ("rounds", "bytes_sent"):
        found[f"all_{name}"] = median(summary[name] + summary[f"setup_{name}"] for summary in summaries)
    print(title, {name: float(f"{value:.4g}") for name, value in found.items()})
    return found


def tuned(**options):
    summaries = [train(options=Options(**options, tune=True, seed=seed)).summary for seed in SEEDS]
    return medians(summaries, {name: value for name, value in options.items() if name != "data"})


@pytest.fixture
def prepared(public_data, tmp_path):
    def call(name):
        file, reading = SETS[name]
        prepare(str(public_data / file), tmp_path / "rows.h5", Reading(**reading))
        return str(tmp_path / "rows.h5")

    return call


@pytest.mark.parametrize(("partition", "rounds"), covering(["dirichlet:0.1", "label", "random"], [300, 600]))
def test_mnist(mnist, partition, rounds):
    found = tuned(data=mnist, agents=20, partition=partition, monitor="off", max_rounds=rounds)
    assert found["test_accuracy"] >= 0.97
    if rounds == 600:
        assert found["test_accuracy"] >= 0.973 and found["grad_norm_sq"] < 1e-5


@pytest.mark.parametrize("partition", ["label", "random"])
def test_mnist_in_few_rounds_or_bytes(mnist, partition):
    common = {"data": mnist, "agents": 20, "partition": partition, "monitor": "off", "dtype": "float32"}
    few_rounds = tuned(**common, max_rounds=140)
    assert few_rounds["test_accuracy"] >= 0.97 and few_rounds["all_rounds"] <= 150
    few_bytes = tuned(**common, max_bytes=40_000_000)
    assert few_bytes["test_accuracy"] >= 0.97 and few_bytes["all_bytes_sent"] <= 40_000_000
    assert tuned(**common, max_rounds=100)["test_accuracy"] >= 0.97


@pytest.mark.parametrize(("topology", "rounds"), [("grid", 600), ("path", 2000)])
def test_mnist_on_slow_graphs(mnist, topology, rounds):
    found = tuned(data=mnist, agents=20, partition="label", topology=topology, max_rounds=rounds, monitor="off")
    assert found["test_accuracy"] >= 0.97


@pytest.mark.parametrize("partition", ["label", "random"])
@pytest.mark.parametrize("agents", [8, 20])
@pytest.mark.parametrize(("name", "most"), [("a9a", 100), ("w8a", 2000), ("spambase", 100), ("wine", 100)])
def test_linear_models(prepared, name, most, agents, partition):
    model = "least-squares" if name == "wine" else "logistic"
    found = tuned(
        data=prepared(name), model=model, l2=1e-4, tol=1e-10, agents=agents, partition=partition, max_rounds=10**4
    )
    assert found["grad_norm_sq"] < 1e-10 and found["all_rounds"] <= most


def test_the_torch_example(fit, mnist):
    pytest.importorskip("torch", reason="the torch extra is not installed")
    words = ["--data", mnist, "--model=convolution:network", "--dtype=float32", "--partition=label", "--agents=4"]
    words += ["--tune", "--max-rounds=1500", "--max-gradients=250000", "--monitor=off"]
    runs = [fit(None, *words, "--seed", seed, cwd=jobs.ROOT / "docs/examples") for seed in SEEDS]
    assert all(run.summary["gradients"] <= 250_000 for run in runs)
    assert medians([run.summary for run in runs], "torch")["test_accuracy"] >= 0.985


@pytest.mark.parametrize("name", [*SETS, "mnist"])
def test_it_never_ends_above_the_defaults(prepared, mnist, name):
    if name == "mnist":
        with h5py.File(mnist) as file:
            rows = file["train/X"][:2000]
            labels = file["train/y"][:2000]
    else:
        rows, labels = (part[:4000] for part in load_shard(prepared(name), Options()).train[:2])
    linear = {"wine": "least-squares", "iris": "softmax", "mnist": "softmax"}.get(name, "logistic")
    _, reading = SETS.get(name, (None, {}))
    common = {"agents": 20, "max_rounds": 400, "hidden": 16, "task": reading.get("task")}
    worse = []
    axes = ["mlp", linear], ["er:0.3", "grid", "path"], ["random", "label"], [0.001, 1000]
    for case in covering(*axes, turn=zlib.crc32(name.encode())):
        model, topology, partition, scale = case
        options = common | {"model": model, "topology": topology, "partition": partition}
        plain = train(rows * scale, labels, Options(**options)).summary
        fast = train(rows * scale, labels, Options(**options, tune=True)).summary
        if fast["status"] != "completed" or fast["loss"] > plain["loss"] * (1 + 1e-9):
            worse.append((case, fast["loss"], plain["loss"]))
    assert not worse


def test_a_residual_network_with_batch_normalisation_does_as_well_on_unlike_shards(fit, mnist):
    pytest.importorskip("torch", reason="the torch extra is not installed")
    words = ["--data", mnist, "--model=residual:network", "--dtype=float32", "--agents=4", "--tune"]
    words += ["--max-gradients=120000", "--monitor=off"]
    like, unlike = (
        fit(None, *words, "--partition", partition, cwd=jobs.ROOT / "docs/examples").summary["test_accuracy"]
        for partition in ("random", "label")
    )
    assert like >= 0.985 and unlike >= like - 0.005
