"""The measurements of one process: many agents beside a plain loop over them."""

import time
from statistics import median

import numpy as np

from destress_mpi import Options
from destress_mpi.arrays import Array
from destress_mpi.network.layout import build_layout
from destress_mpi.runtime.memory import peak_memory

from .timing import random_rows, seconds, serve, time_loops

# Each agent's problem is so small that the cost of having many agents is what shows.
ROWS = 50
FEATURES = 100
BATCH = 10
STEPS = 10
ROUNDS = 2
REPEATS = 3  # the fewest for which a median ignores one disturbed run


def many_agents(agents: int) -> dict[str, float]:
    """The seconds of a loop and of the whole run, and the bytes by which the peak memory grows."""
    memory_before = peak_memory()
    rows, labels = random_rows(agents * ROWS, FEATURES, classes=2)
    started = time.perf_counter()
    options = Options(
        agents=agents,
        model="logistic",
        intercept=False,
        topology="exponential",
        weights="metropolis",
        step_size=1.0,
        batch_size=BATCH,
        inner_steps=STEPS,
        k_in=ROUNDS,
        outer_loops=6,
    )
    run = time_loops(rows, labels, options)
    return {"loop": run.loop_seconds, "whole": time.perf_counter() - started, "memory": peak_memory() - memory_before}


def plain_loop(agents: int) -> float:
    """An outer loop of DESTRESS as one would first write it, with a turn for each agent in every step and round."""
    rows, labels = random_rows(agents * ROWS, FEATURES, classes=2)
    shards = list(zip(np.split(rows, agents), np.split(labels, agents), strict=True))
    W = build_layout("exponential", "metropolis", agents).matrix
    neighbours = [(np.flatnonzero(row), row[row != 0]) for row in W]
    rng = np.random.default_rng(0)

    def mix(vectors: Array) -> Array:
        for _ in range(ROUNDS):
            vectors = np.array([weights @ vectors[others] for others, weights in neighbours])
        return vectors

    def gradient(x: Array, X: Array, y: Array) -> Array:
        return X.T @ (1 / (1 + np.exp(-X @ x)) - y) / len(y)

    def outer_loop() -> Array:
        u = np.zeros((agents, FEATURES))  # the iterates
        v = np.zeros((agents, FEATURES))  # the gradient estimates
        for _ in range(STEPS - 1):
            old = u
            u = mix(u - v)
            for i, (X, y) in enumerate(shards):
                batch = rng.choice(ROWS, BATCH, replace=False)
                v[i] += gradient(u[i], X[batch], y[batch]) - gradient(old[i], X[batch], y[batch])
            v = mix(v)
        u = mix(u - v)
        full_gradients = np.array([gradient(x, X, y) for x, (X, y) in zip(u, shards, strict=True)])
        return mix(full_gradients)

    return median(seconds(outer_loop) for _ in range(REPEATS))


if __name__ == "__main__":
    serve(globals())
