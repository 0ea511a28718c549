"""What a large torch module costs: a sample gradient against plain torch's with Adam, and an agent's copies of it."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .jobs import Row, Settings, measure

FEATURES = 512
CLASSES = 10
BATCH = 128
SHARD_ROWS = 1024
PLAIN_STEPS = 10
FLOAT32_BYTES = 4
TINY = 8  # the width of both hidden layers, for next to no parameters
SIZES = [(1536, 4, 6000), (5360, 2, 3000)]  # that width, the ranks, and an agent's gradients


def _module(width: int) -> Any:
    import torch
    from torch import nn

    torch.manual_seed(0)
    layers = [nn.Linear(FEATURES, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, CLASSES)]
    return nn.Sequential(*layers)


def _rows(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.random.default_rng(seed).standard_normal((SHARD_ROWS, FEATURES), np.float32)
    return rows, rows[:, :CLASSES].argmax(axis=1)


def _plain_seconds(width: int) -> float:
    """Processor time for each row."""
    import torch

    module = _module(width)
    optimiser = torch.optim.Adam(module.parameters())
    rows, labels = map(torch.from_numpy, _rows(0))
    started = 0.0
    for step in range(-1, PLAIN_STEPS):
        if step == 0:  # The first step makes Adam's memory.
            started = time.process_time()
        batch = torch.randint(SHARD_ROWS, (BATCH,))
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(module(rows[batch]), labels[batch]).backward()
        optimiser.step()
    return (time.process_time() - started) / (PLAIN_STEPS * BATCH)


def tuned(width: int, gradients: int) -> dict[str, float]:
    """On the ranks. Ranks may share cores, so the times are processor times, and means over the ranks."""
    from mpi4py import MPI

    from destress_mpi import Options, Progress, train

    world = MPI.COMM_WORLD
    marks = []

    def mark(progress: Progress) -> None:
        marks.append((time.process_time(), progress.gradients))

    options = Options(tune=True, batch_size=BATCH, max_gradients=gradients, dtype="float32")
    run = train(*_rows(world.rank), options, model=_module(width), callback=mark)
    seconds, rows = np.subtract(marks[-1], marks[0])
    return {
        "parameters": run.summary["parameters"],
        "memory": run.summary["peak_memory_bytes"],
        "seconds": world.allreduce(seconds / rows) / world.size,
        "plain_seconds": world.allreduce(_plain_seconds(width)) / world.size,
    }


def large_models(settings: Settings) -> Iterator[Row]:
    for width, ranks, gradients in SIZES:
        common: dict[str, Any] = {"module": "large_models", "gradients": gradients}
        bare = measure(ranks, "tuned", width=TINY, **common)
        run = measure(ranks, "tuned", width=width, **common)
        memory = run["memory"] - bare["memory"]
        yield {
            "parameters": f"{run['parameters'] / 1e6:.2g} million",
            "ranks": str(ranks),
            "a sample gradient": f"{1e3 * run['seconds']:.2g} ms",
            "of plain torch's with Adam": f"{run['seconds'] / run['plain_seconds']:.1f}",
            "memory": f"{memory / 1e6:,.0f} MB",
            "copies of the model": f"{memory / (FLOAT32_BYTES * run['parameters']):.1f}",
        }


if __name__ == "__main__":
    from .timing import serve

    serve(globals())
