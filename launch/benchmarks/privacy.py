"""What --epsilon costs: in accuracy on public data, and in the time of a gradient."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np
from scipy.sparse import random_array

from destress_mpi import Options, train
from destress_mpi.arrays import Array, Rows
from destress_mpi.models.base import Objective
from destress_mpi.models.heads import BinaryCrossEntropy, CrossEntropy
from destress_mpi.models.linear import Linear
from destress_mpi.models.mlp import Mlp
from destress_mpi.privacy.releases import Releases
from destress_mpi.recipes import heart

from .jobs import ROOT, Row, Settings, side_by_side
from .quality import summary_of
from .rows import costs

HEART_COLUMNS = ROOT / "docs/examples/heart-columns.toml"
PIXEL_MEAN, PIXEL_DEVIATION = 0.1307, 0.3081  # as Opacus's example has them
BATCH = 1024
TRIES = 9


def _row(job: str, epsilon: float | None, work: list[Callable[[], dict[str, Any]]]) -> Row:
    runs = side_by_side(work)
    accuracies = [run["test_accuracy"] for run in runs]
    return {
        "job": job,
        "ε": f"{epsilon:g}" if epsilon else "none",
        "seeds": str(len(runs)),
        "test accuracy": f"{median(accuracies):.1%}",
        "range": f"{min(accuracies):.1%} to {max(accuracies):.1%}",
    } | costs(runs)


def _runs(seeds: int, **options: Any) -> list[Callable[[], dict[str, Any]]]:
    return [partial(summary_of, options | {"seed": seed, "tune": True}) for seed in range(seeds)]


def _declared(home: Path, text: str) -> str:
    (home / "columns.toml").write_text(text)
    return str(home / "columns.toml")


def hospitals(data: Path, home: Path, seeds: int = 100) -> Iterator[Row]:
    """Each seed has a split of its own, which is the same with and without noise."""
    heart.build(data / "heart", home / "heart")
    common: dict[str, Any] = {"data": f"{home}/heart/{{rank}}.csv", "columns": str(HEART_COLUMNS), "label": "disease"}
    common |= {"model": "logistic", "agents": 4, "test_fraction": 0.3}
    for epsilon in (None, 3, 1, 0.3):
        yield _row("four hospitals, logistic", epsilon, _runs(seeds, **common, epsilon=epsilon))


def a9a(data: Path, home: Path, seeds: int = 5) -> Iterator[Row]:
    common: dict[str, Any] = {"data": str(data / "libsvm/a9a_01labels"), "test": str(data / "libsvm/a9a.t")}
    common |= {"columns": _declared(home, "classes = 2\nfeatures = 123"), "partition": "label"}
    for epsilon, l2 in ((None, 1e-4), (1, 0)):
        work = _runs(seeds, **common, model="logistic", agents=20, epsilon=epsilon, l2=l2)
        yield _row("a9a, logistic, 20 agents", epsilon, work)


def network(mnist: Path, home: Path, seeds: int = 2) -> Iterator[Row]:
    common: dict[str, Any] = {"data": str(mnist), "columns": _declared(home, "classes = 10"), "dtype": "float32"}
    for epsilon in (3, 1):
        work = _runs(seeds, **common, agents=20, partition="label", epsilon=epsilon)
        yield _row("MNIST, mlp, 20 agents", epsilon, work)


def _cnn(seed: int) -> Any:
    """That of Opacus's example, with Tramèr and Boneh's tanh."""
    import torch
    from torch import nn

    torch.manual_seed(seed)
    first = [nn.Conv2d(1, 16, 8, 2, padding=3), nn.Tanh(), nn.MaxPool2d(2, 1)]
    second = [nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1)]
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(512, 32), nn.Tanh(), nn.Linear(32, 10))


def _cnn_run(mnist: Path, columns: str, seed: int) -> dict[str, Any]:
    def part(name: str) -> tuple[Array, Array]:
        with h5py.File(mnist) as file:
            pixels = (file[f"{name}/X"][()].astype("float32") - PIXEL_MEAN) / PIXEL_DEVIATION
            return pixels.reshape(-1, 1, 28, 28), file[f"{name}/y"][()]

    options = Options(columns=columns, tune=True, agents=4, partition="label", epsilon=3, seed=seed)
    return train(*part("train"), options, model=_cnn(seed), test=part("test")).summary


def cnn(mnist: Path, home: Path, seeds: int = 2) -> Iterator[Row]:
    columns = _declared(home, "classes = 10")
    yield _row("MNIST, torch CNN, 4 agents", 3, [partial(_cnn_run, mnist, columns, seed) for seed in range(seeds)])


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


def privacy(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for part in (hospitals, a9a):
            yield from part(settings.public, Path(folder))
        for part_on_mnist in (network, cnn):
            yield from part_on_mnist(Path(settings.data), Path(folder))


def _clipping() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return [*built_in_seconds(), *torch_seconds(Path(folder))]


def clipping(settings: Settings) -> list[Row]:
    """Alone, in a process with one thread."""
    (rows,) = side_by_side([_clipping])
    return rows
