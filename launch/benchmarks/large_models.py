"""What a large torch module costs: a sample gradient against plain torch's with Adam, and an agent's copies of it."""

import argparse
import sys
import time
from typing import Any

import numpy as np

from .jobs import measure

FEATURES = 512
CLASSES = 10
BATCH = 128
SHARD_ROWS = 1024
GRADIENTS = 6000  # of an agent, which makes four outer loops
PLAIN_STEPS = 30
FLOAT32_BYTES = 4
# The width of both hidden layers, for next to no parameters and for about 0.3, 3, 30 and 50 million.
TINY = 8
WIDTHS = {"small": 352, "usual": 1536, "large": 5360, "huge": 6816}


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


def tuned(width: int, gradients: int, with_plain: bool) -> dict[str, float]:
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
        "first_loss": run.metrics["loss"][0],
        "loss": run.summary["loss"],
        "seconds": world.allreduce(seconds / rows) / world.size,
        "plain_seconds": world.allreduce(_plain_seconds(width)) / world.size if with_plain else 0,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WIDTHS, default=list(WIDTHS))
    for name in parser.parse_args().only:
        is_usual = WIDTHS[name] <= WIDTHS["usual"]
        ranks = 4 if is_usual else 2
        gradients = GRADIENTS if is_usual else GRADIENTS // 2
        common: dict[str, Any] = {"module": "large_models", "gradients": gradients}
        bare = measure(ranks, "tuned", width=TINY, with_plain=False, **common)
        run = measure(ranks, "tuned", width=WIDTHS[name], with_plain=is_usual, **common)
        memory = run["memory"] - bare["memory"]
        line = (
            f"{run['parameters']:>12,} parameters on {ranks} ranks: loss {run['first_loss']:.2f} to {run['loss']:.2f}, "
            f"{memory / 1e6:,.0f} MB or {memory / (FLOAT32_BYTES * run['parameters']):.1f} copies, "
            f"{1e3 * run['seconds']:.3f} ms a sample gradient"
        )
        if is_usual:
            line += f", {run['seconds'] / run['plain_seconds']:.2f} times plain torch's"
        print(line, flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["tuned"]:  # as `measure` starts it
        from .timing import serve

        serve(globals())
    else:
        main()
