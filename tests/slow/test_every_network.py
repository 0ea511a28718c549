"""Every method, on every kind of network that it accepts, with each compression and both partitions."""

import zlib

import numpy as np
import pytest
from sklearn.datasets import load_digits

from destress_mpi import InputError, Options, train
from destress_mpi.method_names import METHODS
from tests.support.problems import classification
from tests.support.sampling import covering

pytestmark = pytest.mark.slow

ARCS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 0), (0, 2), (0, 4), (5, 1)]
TOPOLOGIES = ("er:0.3", "ring", "star", "complete", "directed-ring", "directed-exponential", "base:1", "one-peer")
COMPRESSIONS = (None, 16, 8, 4, 2, "top:0.1", "random:0.2")


def regression():
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((280, 8)) @ rng.standard_normal((8, 8)) / 3
    return rows, rows @ rng.standard_normal(8) + rng.standard_normal(280)


def digits():
    rows, labels = load_digits(return_X_y=True)
    return rows[:420] / 16, labels[:420]


PROBLEMS = [
    (classification(280, 8), {"model": "logistic", "l2": 0.01}),
    (regression(), {"model": "least-squares"}),
    (digits(), {"model": "softmax", "l2": 0.001}),
    (digits(), {"model": "mlp", "hidden": 8}),
    (classification(280, 8, 3), {"model": "mlp", "hidden": 8, "l2": 0.001}),
]


def accepted_run(data, **options):
    """None if the method refuses the network."""
    try:
        return train(*data, Options(agents=7, **options))
    except InputError as error:
        assert "can use it" in str(error) or "of one outer loop" in str(error)
        return None


def cases(folder, algorithm):
    """The options of each network that the method accepts, with a partition."""
    data, model = PROBLEMS[0]

    def is_accepted(network):
        return accepted_run(data, algorithm=algorithm, outer_loops=1, **model, **network) is not None

    np.savetxt(folder / "arcs", ARCS, "%d")
    graphs = [{"topology": topology} for topology in TOPOLOGIES]
    uncompressed = [
        {"link_failure": 0.3},
        {"agent_failure": 0.2, "topology": "ring"},
        {"topology": str(folder / "arcs"), "directed": True},
    ]
    turn = zlib.crc32(algorithm.encode())
    for networks, compressions in ((graphs, COMPRESSIONS), (uncompressed, [None])):
        accepted = filter(is_accepted, networks)
        for network, compress, partition in covering(accepted, compressions, ["random", "label"], turn=turn):
            yield {"algorithm": algorithm, "compress": compress, "partition": partition, **network}


@pytest.mark.parametrize("algorithm", METHODS)
def test_tune_is_never_much_worse_than_no_option(tmp_path, algorithm):
    """The problems and budgets take turns, so that all cases together stay affordable."""
    ratios = {}
    for turn, case in enumerate(cases(tmp_path, algorithm), start=zlib.crc32(algorithm.encode())):
        data, model = PROBLEMS[turn % len(PROBLEMS)]
        budget = (150, 300, 600)[turn % 3]
        options = {"max_rounds": budget, **case, **model}
        default = accepted_run(data, **options, monitor="off")
        if default:
            assert default.status == "completed", options
            tuned = train(*data, Options(agents=7, **options, tune=True, monitor="off"))
            ratios[str(options)] = tuned.summary["loss"] / default.summary["loss"]
    print(f"{len(ratios)} cases; median ratio {np.median(list(ratios.values())):.2f}, worst {max(ratios.values()):.3f}")
    assert not {case: ratio for case, ratio in ratios.items() if ratio > 1.1}


@pytest.mark.parametrize("algorithm", METHODS)
def test_no_default_run_diverges_or_circles(tmp_path, algorithm):
    """With whole shards as batches, a run that does not circle comes to rest or goes on downhill."""
    data, model = PROBLEMS[0]
    restless = []
    for case in cases(tmp_path, algorithm):
        options = {"batch_size": 40, **case, **model}
        run = accepted_run(data, **options, max_rounds=1500, tol=1e-8, monitor="exact")
        if run is None or run.status == "converged":
            continue
        assert run.status == "completed", options
        losses = run.metrics["loss"]
        last_third = losses[-max(len(losses) // 3, 2) :]
        if np.maximum(np.diff(last_third), 0).sum() > 0.01 * losses[-1] or losses[-1] > losses[0]:
            restless.append(options)
    assert not restless
