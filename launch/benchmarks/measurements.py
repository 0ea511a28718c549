"""The measurements that run on ranks. What is compared takes turns inside one job."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np
from mpi4py import MPI

from destress_mpi import Method, Options, Progress, kernels, train
from destress_mpi.arrays import Array
from destress_mpi.job.wiring import build_network
from destress_mpi.models.heads import CrossEntropy
from destress_mpi.models.mlp import Mlp
from destress_mpi.progress import Reporter

from .timing import HOST, TEAM, WORLD, random_rows, seconds, serve, there_and_back, time_loops, together

BATCH = 100
STEPS = 10
WORKLOAD = Options(step_size=1.0, batch_size=BATCH, inner_steps=STEPS, k_in=2, k_out=2)
# This is the paper's network on MNIST, and one of 20 agents' shards.
FEATURES = 784
HIDDEN = 64
CLASSES = 10
PARAMETERS = (FEATURES + 1) * HIDDEN + (HIDDEN + 1) * CLASSES
SHARD_ROWS = 3000
DIGIT_PIXELS = 64
TIMED_LOOPS = 10  # of the default job
SCALING_STEPS = 4  # in an outer loop of the scaling runs
COMPILED_KERNELS = kernels.compiled


def _use_kernels(wanted: bool) -> None:
    """Choose between the compiled kernels and their numpy forms."""
    kernels.compiled = COMPILED_KERNELS if wanted else None


def _floor(rows: Array) -> Callable[[], None]:
    """A loop's bare work on two ranks: the first layer's products, and the exchanges with their weighted sums."""
    other = 1 - WORLD.rank
    graph = WORLD.Create_dist_graph_adjacent([other], [other], reorder=False)
    dtype = rows.dtype
    batch = rows[:BATCH].copy()
    weights = np.full((HIDDEN, FEATURES), 0.01, dtype)
    shard_hidden = np.empty((HIDDEN, len(rows)), dtype)
    batch_hidden = np.empty((HIDDEN, BATCH), dtype)
    gradient = np.empty_like(weights)
    vectors = np.ones((2, PARAMETERS), dtype)
    own, received = vectors
    shares = np.full(2, 0.5, dtype)
    mixed = np.empty(PARAMETERS, dtype)

    def work() -> None:
        # The full gradient goes forward and back.
        np.matmul(weights, rows.T, out=shard_hidden)
        np.matmul(shard_hidden, rows, out=gradient)
        # A difference of gradients goes forward at both points, and back once.
        for _ in range(STEPS - 1):
            np.matmul(weights, batch.T, out=batch_hidden)
            np.matmul(weights, batch.T, out=batch_hidden)
            np.matmul(batch_hidden, batch, out=gradient)
        # Each step mixes the iterate and the gradient estimate.
        for _ in range(2 * STEPS):
            own[::8] = 1  # A neighbour's copy of an unchanged vector would still be in its cache.
            graph.Neighbor_allgather(own, received)
            np.dot(shares, vectors, out=mixed)

    return work


def loop_and_floor(dtype: str) -> dict[str, float]:
    """The seconds of a loop with the compiled kernels, of one with their numpy forms, and of the floor."""
    rows, labels = random_rows(SHARD_ROWS, FEATURES, CLASSES, dtype)
    floor = _floor(rows)
    times: dict[str, list[float]] = {"floor": [], "loop": [], "numpy": []}
    started = 0.0

    def after_loop(progress: Progress) -> None:
        nonlocal started
        had_kernels = progress.outer % 2 == 1
        times["loop" if had_kernels else "numpy"].append(together() - started)
        times["floor"].append(seconds(floor))
        _use_kernels(not had_kernels)
        started = together()

    train(rows, labels, replace(WORKLOAD, dtype=dtype, k_in=1, k_out=1, outer_loops=80), callback=after_loop)
    return {name: median(values) for name, values in times.items()}


def round_and_floor() -> dict[str, float]:
    """The default job's seconds for each round, and those of its steps written out with nothing around them."""
    network = build_network(TEAM, Options(), Method, True, None, Reporter()).local
    (wiring,) = network.wirings
    link = TEAM.carrier.connect(wiring.sources, wiring.destinations, one_row_for_all=True)
    summary = train(options=Options(outer_loops=1)).summary
    options = summary["options"]
    model = Mlp(DIGIT_PIXELS, HIDDEN, CrossEntropy(CLASSES), intercept=True)
    rows, labels = random_rows(summary["rows"] // WORLD.size, DIGIT_PIXELS, CLASSES)
    stack = np.zeros((1 + wiring.halo_size, model.size))
    swap = link.prepare(stack[:1], stack[1:])
    weights = np.full(len(stack), 1 / len(stack))
    rng = np.random.default_rng(0)

    def mix(vector: Array) -> Array:
        for _ in range(options["k_in"]):
            stack[0] = vector
            swap(False)
            vector = weights @ stack
        return vector

    def bare_steps() -> None:
        u = v = np.zeros(model.size)
        for _ in range(TIMED_LOOPS * options["inner_steps"]):
            previous = u
            u = mix(u - options["step_size"] * v)
            batch = rng.choice(len(rows), options["batch_size"], replace=False)
            v = mix(v + model.gradient_difference(u, previous, rows[batch], labels[batch]))

    times: dict[str, list[float]] = {"ours": [], "floor": []}
    for name in there_and_back(times):
        if name == "floor":
            times[name].append(seconds(bare_steps))
        else:
            times[name].append(train(options=Options(outer_loops=TIMED_LOOPS)).summary["train_seconds"])
    return {name: median(values) / (TIMED_LOOPS * summary["rounds"]) for name, values in times.items()}


def loops(variants: dict[str, dict[str, Any]], **common: Any) -> dict[str, float]:
    """A loop's seconds under each variant of the workload."""
    times: dict[str, list[float]] = {name: [] for name in variants}
    for name in there_and_back(variants):
        options = replace(WORKLOAD, **common | variants[name])
        times[name].append(time_loops(None, None, options).loop_seconds)
    return {name: median(values) for name, values in times.items()}


def scaling(
    rows: int, features: int, topologies: list[str], loops: int, hosted: int, rule: str
) -> list[dict[str, Any]]:
    """The network on random rows, with `hosted` agents on each rank and the default mixing rounds of each graph."""
    X, y = random_rows(hosted * rows, features, CLASSES)
    ranks_per_core = WORLD.allreduce(HOST.ranks / HOST.cores, MPI.MAX)
    all_loops = loops + 1  # The first is not timed.
    results = []
    for topology in topologies:
        options = Options(
            agents=hosted * WORLD.size,
            topology=topology,
            batch_size=BATCH,
            outer_loops=all_loops,
            monitor="off",
            step_rule=rule,
            step_size=0.1,
            inner_steps=SCALING_STEPS,
            one_message=True,
        )
        received = _vectors_received(options)
        loop_seconds, summary = time_loops(X, y, options)
        exchange_share = summary["exchange_seconds"] / summary["train_seconds"]
        loop_gradients = summary["gradients"] - rows  # The method starts with a full pass.
        results.append(
            {
                "topology": topology,
                "ranks": WORLD.size,
                "ranks_per_core": ranks_per_core,
                "agents_per_rank": hosted,
                "rows_per_agent": rows,
                "features": features,
                "parameters": summary["parameters"],
                "step_rule": rule,
                "alpha": summary["alpha"],
                "mean_guests": float(np.mean(received)),
                "max_guests": max(received),
                "steps": SCALING_STEPS,
                "rounds": summary["rounds"] / all_loops,
                "gradients": loop_gradients / all_loops,
                "loop_seconds": loop_seconds,
                "compute_seconds": loop_seconds * (1 - exchange_share),
                "exchange_seconds": loop_seconds * exchange_share,
                "peak_memory_mb": summary["peak_memory_bytes"] / 1e6,
            }
        )
    return results


def _vectors_received(options: Options) -> list[int]:
    """How many vectors each rank receives in a round. Only the graph matters, so the cheapest weights will do."""
    network = build_network(TEAM, replace(options, weights="metropolis"), Method, True, None, Reporter())
    return WORLD.allgather(network.local.wirings[0].halo_size)


if __name__ == "__main__":
    serve(globals())
