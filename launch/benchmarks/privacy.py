"""What --epsilon costs: in accuracy on public data, and in the time of a gradient."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np
from scipy.sparse import random_array
from threadpoolctl import threadpool_limits

from destress_mpi import Options, train
from destress_mpi.arrays import Array, Rows
from destress_mpi.inference.result import Run
from destress_mpi.models.base import Objective
from destress_mpi.models.heads import BinaryCrossEntropy, CrossEntropy
from destress_mpi.models.linear import Linear
from destress_mpi.models.mlp import Mlp
from destress_mpi.privacy.releases import Releases
from destress_mpi.recipes import heart
from destress_mpi.report.tables import as_markdown

HEART_COLUMNS = Path(__file__).parents[2] / "docs/examples/heart-columns.toml"
PIXEL_MEAN, PIXEL_DEVIATION = 0.1307, 0.3081  # as Opacus's example has them
BATCH = 1024
TRIES = 9
Row = dict[str, str]


def _row(job: str, epsilon: float | None, runs: list[Run]) -> Row:
    accuracies = [run.summary["test_accuracy"] for run in runs]
    rounds, sent, gradients = (
        median(run.summary[cost] + run.summary[f"setup_{cost}"] for run in runs)
        for cost in ("rounds", "bytes_sent", "gradients")
    )
    return {
        "job": job,
        "ε": f"{epsilon:g}" if epsilon else "none",
        "seeds": str(len(runs)),
        "test accuracy": f"{median(accuracies):.1%}",
        "range": f"{min(accuracies):.1%} to {max(accuracies):.1%}",
        "rounds": f"{rounds:,.0f}",
        "MB": f"{sent / 1e6:,.2g}" if sent < 1e7 else f"{sent / 1e6:,.0f}",
        "gradients": f"{gradients:,.0f}",
    }


def _declared(home: Path, text: str) -> str:
    (home / "columns.toml").write_text(text)
    return str(home / "columns.toml")


def hospitals(data: Path, home: Path, seeds: int = 100) -> Iterator[Row]:
    """Each seed has a split of its own, which is the same with and without noise."""
    heart.build(data / "heart", home / "heart")
    common: dict[str, Any] = {"data": f"{home}/heart/{{rank}}.csv", "columns": str(HEART_COLUMNS), "label": "disease"}
    common |= {"model": "logistic", "tune": True, "agents": 4, "test_fraction": 0.3}
    for epsilon in (None, 3, 1, 0.3):
        runs = [train(options=Options(**common, epsilon=epsilon, seed=seed)) for seed in range(seeds)]
        yield _row("four hospitals, logistic", epsilon, runs)


def a9a(data: Path, home: Path, seeds: int = 5) -> Iterator[Row]:
    common: dict[str, Any] = {"data": str(data / "libsvm/a9a_01labels"), "test": str(data / "libsvm/a9a.t")}
    common |= {"columns": _declared(home, "classes = 2\nfeatures = 123"), "partition": "label"}
    for epsilon, l2 in ((None, 1e-4), (1, 0)):
        options = partial(Options, **common, model="logistic", tune=True, agents=20, epsilon=epsilon, l2=l2)
        yield _row("a9a, logistic, 20 agents", epsilon, [train(options=options(seed=seed)) for seed in range(seeds)])


def network(mnist: Path, home: Path, seeds: int = 3) -> Iterator[Row]:
    common: dict[str, Any] = {"data": str(mnist), "columns": _declared(home, "classes = 10"), "dtype": "float32"}
    for epsilon in (3, 1):
        options = partial(Options, **common, tune=True, agents=20, partition="label", epsilon=epsilon)
        yield _row("MNIST, mlp, 20 agents", epsilon, [train(options=options(seed=seed)) for seed in range(seeds)])


def _cnn(seed: int) -> Any:
    """That of Opacus's example, with Tramèr and Boneh's tanh."""
    import torch
    from torch import nn

    torch.manual_seed(seed)
    first = [nn.Conv2d(1, 16, 8, 2, padding=3), nn.Tanh(), nn.MaxPool2d(2, 1)]
    second = [nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1)]
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(512, 32), nn.Tanh(), nn.Linear(32, 10))


def cnn(mnist: Path, home: Path, seeds: int = 3) -> Iterator[Row]:
    def part(name: str) -> tuple[Array, Array]:
        with h5py.File(mnist) as file:
            pixels = (file[f"{name}/X"][()].astype("float32") - PIXEL_MEAN) / PIXEL_DEVIATION
            return pixels.reshape(-1, 1, 28, 28), file[f"{name}/y"][()]

    options = partial(
        Options, columns=_declared(home, "classes = 10"), tune=True, agents=4, partition="label", epsilon=3
    )
    runs = [train(*part("train"), options(seed=seed), model=_cnn(seed), test=part("test")) for seed in range(seeds)]
    yield _row("MNIST, torch CNN, 4 agents", 3, runs)


def _ratio(name: str, ours: Callable[[], object], rival_name: str, rival: Callable[[], object]) -> Row:
    """The two take turns."""

    def seconds(work: Callable[[], object]) -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    pairs = np.array([(seconds(ours), seconds(rival)) for _ in range(TRIES)])
    own, other = np.median(pairs, axis=0)
    return {
        "model": name,
        "clipped": f"{1e3 * own:.2f} ms",
        "against": rival_name,
        "its time": f"{1e3 * other:.2f} ms",
        "ratio": f"{median(pairs[:, 0] / pairs[:, 1]):.2f}",
    }


def _clipped(model: Objective, x: Array, rows: Rows, labels: Array) -> None:
    size = model.rows_apart(len(x))
    for start in range(0, len(labels), size):
        chunk = (rows, labels) if size >= len(labels) else (rows[start : start + size], labels[start : start + size])
        norms, weighted_sum = model.row_gradients(x, *chunk, 0)
        weighted_sum(1 / np.maximum(norms, 1))


def built_in_seconds() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    dense = rng.random((BATCH, 784))
    sparse = random_array((8 * BATCH, 123), density=0.11, rng=rng, format="csr")
    cases = {
        "logistic": (Linear(784, BinaryCrossEntropy(), True), dense),
        "logistic, sparse": (Linear(123, BinaryCrossEntropy(), True), sparse),
        "softmax": (Linear(784, CrossEntropy(10), True), dense),
        "mlp": (Mlp(784, 64, CrossEntropy(10), True), dense),
    }
    for name, (model, rows) in cases.items():
        arguments = (model.initial(rng), rows, rng.integers(2, size=rows.shape[0]))
        yield _ratio(name, partial(_clipped, model, *arguments), "plain", partial(model.loss_and_gradient, *arguments))


def torch_seconds(home: Path) -> Iterator[Row]:
    """Opacus gets the best of three sizes of a chunk."""
    import torch
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer
    from torch import nn

    images = torch.randn(BATCH, 1, 28, 28)
    labels = torch.arange(BATCH) % 10
    builders: dict[str, Callable[[], Any]] = {
        "torch CNN": partial(_cnn, 0),
        "torch 784-64-10": lambda: nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10)),
    }
    for name, build in builders.items():
        options = Options(epsilon=1, columns=_declared(home, "classes = 10"), outer_loops=1, batch_size=10**6)
        rival = GradSampleModule(build())
        optimizer = DPOptimizer(
            torch.optim.SGD(rival.parameters()), noise_multiplier=0, max_grad_norm=1, expected_batch_size=1
        )

        def opacus(size: int, rival: Any = rival, optimizer: Any = optimizer) -> None:
            for inputs, targets in zip(images.split(size), labels.split(size), strict=True):
                nn.functional.cross_entropy(rival(inputs), targets).backward()
                optimizer.clip_and_accumulate()
                optimizer.zero_grad(set_to_none=True)

        ours = _as_a_run_clips(images, labels, options, build())
        rows = [_ratio(name, ours, f"Opacus, {size} rows at once", partial(opacus, size)) for size in (32, 128, 512)]
        yield max(rows, key=lambda row: float(row["ratio"]))


def _as_a_run_clips(images: Any, labels: Any, options: Options, module: Any) -> Callable[[], object]:
    """The first clipped sum of a real run, to be made again."""
    calls = []
    original = Releases._clipped_sum

    def noted(*arguments: Any) -> Array:
        calls.append(partial(original, *arguments))
        return original(*arguments)

    with patch.object(Releases, "_clipped_sum", noted):
        train(images, labels, options, model=module)
    return calls[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("DESTRESS_TEST_DATA"), help="the public data")
    parser.add_argument("--mnist", type=Path, default=Path("data/mnist.h5"))
    parser.add_argument("--only", nargs="+", choices=["hospitals", "a9a", "network", "cnn", "seconds"])
    settings = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        home = Path(folder)
        parts: dict[str, Callable[[], Iterable[Row]]] = {
            "network": partial(network, settings.mnist, home),
            "cnn": partial(cnn, settings.mnist, home),
            "seconds": lambda: [*built_in_seconds(), *torch_seconds(home)],
        }
        if settings.data:
            parts |= {"hospitals": partial(hospitals, settings.data, home), "a9a": partial(a9a, settings.data, home)}
        else:
            print("The hospitals and a9a are left out: give --data FOLDER.")
        for name, part in parts.items():
            if not settings.only or name in settings.only:
                print(as_markdown(list(part())), flush=True)


if __name__ == "__main__":
    main()
