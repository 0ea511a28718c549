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
from destress_mpi.runtime.launcher import library_name
from destress_mpi.training.reporter import Reporter

from .timing import HOST, TEAM, WORLD, loop_seconds, random_rows, seconds, serve, there_and_back, together

WORKLOAD = Options(step_size=1.0, batch_size=100, inner_steps=10, k_in=2, k_out=2)
PARAMETERS, HIDDEN = 50_890, 64


def _floor(rows: Array) -> Callable[[], None]:
    """A loop's bare work on two ranks: the first layer's products, and 20 exchanges with their weighted sums."""
    graph, dtype = WORLD.Create_dist_graph_adjacent([1 - WORLD.rank], [1 - WORLD.rank], reorder=False), rows.dtype
    weights, batch = np.full((HIDDEN, rows.shape[1]), 0.01, dtype), rows[:100].copy()
    wide, narrow, gradient = (
        np.empty((HIDDEN, len(rows)), dtype),
        np.empty((HIDDEN, 100), dtype),
        np.empty_like(weights),
    )
    stack, shares, mixed = np.ones((2, PARAMETERS), dtype), np.full(2, 0.5, dtype), np.empty(PARAMETERS, dtype)

    def work() -> None:
        np.matmul(np.matmul(weights, rows.T, out=wide), rows, out=gradient)
        for _ in range(9):
            np.matmul(weights, batch.T, out=narrow)
            np.matmul(np.matmul(weights, batch.T, out=narrow), batch, out=gradient)
        for _ in range(20):
            stack[0, ::8] = 1  # a neighbour's copy of an unchanged vector would still be in its cache
            graph.Neighbor_allgather(stack[0], stack[1])
            np.dot(shares, stack, out=mixed)

    return work


def loop_and_floor(dtype: str) -> dict[str, float]:
    """With and without the compiled kernels."""
    (rows, labels), compiled = random_rows(3000, 784, 10, dtype), kernels.compiled
    floor, times = _floor(rows), {name: list[float]() for name in ("floor", "loop", "numpy")}
    started = 0.0

    def between(progress: Progress) -> None:
        nonlocal started
        times["loop" if progress.outer % 2 else "numpy"].append(together() - started)
        times["floor"].append(seconds(floor))
        kernels.compiled = None if progress.outer % 2 else compiled
        started = together()

    train(rows, labels, replace(WORKLOAD, dtype=dtype, k_in=1, k_out=1, outer_loops=80), callback=between)
    return {name: median(values) for name, values in times.items()}


def loops(variants: dict[str, dict[str, Any]], **common: Any) -> dict[str, float]:
    """A loop's seconds under each variant of the workload. One whose name starts with "numpy" has no kernels."""
    compiled, times = kernels.compiled, {name: list[float]() for name in variants}
    for name in there_and_back(variants):
        kernels.compiled = None if name.startswith("numpy") else compiled
        times[name].append(loop_seconds(None, None, replace(WORKLOAD, **common | variants[name]))[0])
    return {name: median(values) for name, values in times.items()}


def loops_to_accuracy(target: float, seeds: list[int], **options: Any) -> list[int]:
    """When the agents' average first has this test accuracy; -1 if never."""

    def reached(progress: Progress) -> bool:
        return progress.test_accuracy >= target

    runs = [train(options=Options(**options, seed=seed, monitor="exact"), callback=reached) for seed in seeds]
    return [run.summary["outer_loops"] if run.metrics["test_accuracy"][-1] >= target else -1 for run in runs]


def timed_runs(seeds: list[int], ends: list[int], **options: Any) -> list[dict[str, Any]]:
    """The same runs up to those loops, with nothing measured on the way."""

    def run(seed: int, end: int) -> dict[str, Any]:
        return train(options=Options(**options, seed=seed, monitor="off"), callback=lambda at: at.outer == end).summary

    return list(map(run, seeds, ends))


def watched_and_bare(algorithm: str, run_seconds: float, fewest_loops: int, **common: Any) -> dict[str, Any]:
    """The loop's total seconds with the default monitor and guard, and with neither, over the same outer loops."""
    watched = Options(algorithm=algorithm, **common)
    bare = replace(watched, monitor="off", guard=False)
    one_loop, _ = loop_seconds(None, None, replace(bare, outer_loops=3))
    loop_count = WORLD.bcast(max(fewest_loops, round(run_seconds / one_loop)))  # the ranks' clocks differ

    variants = {"watched": watched, "bare": bare}
    times: dict[str, list[float]] = {name: [] for name in variants}
    finished = True
    for name in there_and_back(variants):
        summary = train(options=replace(variants[name], outer_loops=loop_count)).summary
        times[name].append(summary["train_seconds"])
        if summary["outer_loops"] != loop_count:
            finished = False
    return {
        "watched": median(times["watched"]),
        "bare": median(times["bare"]),
        "loops": loop_count,
        "finished": finished,
    }


def scaling(
    rows: int, features: int, topologies: list[str], loops: int, hosted: int, rule: str
) -> list[dict[str, Any]]:
    """The network on random rows, with `hosted` agents on each rank and the default mixing rounds of each graph."""
    (X, y), agents = random_rows(hosted * rows, features, 10), hosted * WORLD.size
    results, crowding = [], WORLD.allreduce(HOST.ranks / HOST.cores, MPI.MAX)
    for topology in topologies:
        options = Options(
            agents=agents, topology=topology, batch_size=100, outer_loops=loops + 1, monitor="off", step_rule=rule,
            step_size=0.1, inner_steps=4, one_message=True,
        )  # fmt: skip
        wiring = build_network(
            TEAM, replace(options, weights="metropolis"), Method, True, None, Reporter()
        ).place.wirings[0]
        guests, taken, summary = WORLD.allgather(wiring.guests), *loop_seconds(X, y, options)
        share = summary["exchange_seconds"] / summary["train_seconds"]
        results.append({
            "topology": topology, "ranks": WORLD.size, "ranks_per_core": crowding, "agents_per_rank": hosted,
            "rows_per_agent": rows, "features": features, "parameters": summary["parameters"], "step_rule": rule,
            "alpha": summary["alpha"], "mean_guests": float(np.mean(guests)), "max_guests": max(guests), "steps": 4,
            "rounds": summary["rounds"] / (loops + 1), "gradients": (summary["gradients"] - rows) / (loops + 1),
            "loop_seconds": taken, "compute_seconds": taken * (1 - share), "exchange_seconds": taken * share,
            "peak_memory_mb": summary["peak_memory_bytes"] / 1e6,
        })  # fmt: skip
    return results


def library() -> str:
    return f"{library_name()}{', no compiled kernels' * (not kernels.compiled)}"


if __name__ == "__main__":
    serve(globals())
