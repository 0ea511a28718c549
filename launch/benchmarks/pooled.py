"""Plain torch on the pooled rows, in one process with all cores. Only its loop is timed."""

import math
import time
from collections.abc import Iterator
from itertools import islice, product
from statistics import median
from typing import Any, NamedTuple

import h5py
import torch
from torch import nn

from .jobs import answer

BATCHES = (128, 256, 512, 1024, 2048)
RATES = {"Adam": (0.005, 0.01, 0.02, 0.04), "Muon": (0.015, 0.03, 0.06, 0.12)}
BIAS_RATE = 0.01  # Muon takes only matrices, so Adam moves the biases.
FINALISTS = 4  # the fastest settings of the search's one seed, which then run with all
CHECKED_ROWS = 8000  # between two looks at the accuracy, as in our own runs
FIRST_PATIENCE = 20.0  # seconds
PATIENCE = 1.5  # times the best so far, after which a run of the search is given up


class Samples(NamedTuple):
    """Rows and their class indices."""

    inputs: torch.Tensor
    classes: torch.Tensor


class Setting(NamedTuple):
    """What the search chooses."""

    batch: int
    rate: float
    threads: int


def _read(data: str) -> list[Samples]:
    with h5py.File(data) as file:
        parts = [file["train"], file["test"]]
        return [Samples(torch.tensor(part["X"][()]).float(), torch.tensor(part["y"][()]).long()) for part in parts]


def small_cnn(seed: int) -> nn.Module:
    """For flat rows of MNIST."""
    torch.manual_seed(seed)
    first = [nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    second = [nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    head = [nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)]
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *first, *second, *head)


def _optimisers(network: nn.Module, name: str, rate: float) -> list[torch.optim.Optimizer]:
    if name == "Adam":
        return [torch.optim.Adam(network.parameters(), rate, fused=True)]
    matrices = [parameter for parameter in network.parameters() if parameter.ndim == 2]
    biases = [parameter for parameter in network.parameters() if parameter.ndim != 2]
    return [torch.optim.Muon(matrices, rate, weight_decay=0), torch.optim.Adam(biases, BIAS_RATE, fused=True)]


def batches(rows: int, size: int) -> Iterator[torch.Tensor]:
    """Row numbers without end, shuffled anew for each pass."""
    while True:
        yield from torch.randperm(rows)[: rows - rows % size].split(size)


def _seconds_of_steps(network: nn.Module, optimisers: list[Any], train: Samples, steps: Iterator[Any]) -> float:
    started = time.perf_counter()
    for batch in steps:
        network.zero_grad()
        nn.functional.cross_entropy(network(train.inputs.index_select(0, batch)), train.classes[batch]).backward()
        for optimiser in optimisers:
            optimiser.step()
    return time.perf_counter() - started


def accuracy(network: nn.Module, test: Samples) -> float:
    with torch.no_grad():
        return float((network(test.inputs).argmax(1) == test.classes).float().mean())


def _to_target(
    parts: list[Samples], name: str, setting: Setting, seed: int, target: float, patience: float
) -> tuple[float, int]:
    """The seconds, which are infinite beyond the `patience`, and the steps."""
    train, test = parts
    torch.set_num_threads(setting.threads)
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(train.inputs.shape[1], 64), nn.Sigmoid(), nn.Linear(64, 10))
    optimisers = _optimisers(network, name, setting.rate)
    stream = batches(len(train.inputs), setting.batch)
    between_checks = round(CHECKED_ROWS / setting.batch)
    seconds = 0.0
    steps = 0
    while seconds < patience:
        seconds += _seconds_of_steps(network, optimisers, train, islice(stream, between_checks))
        steps += between_checks
        if accuracy(network, test) >= target:
            return seconds, steps
    return math.inf, steps


def search(data: str, name: str, target: float, seeds: list[int]) -> Setting:
    """The setting with the least median time over the very seeds of the race, which can only flatter it."""
    parts = _read(data)
    cores = torch.get_num_threads()
    found: dict[Setting, float] = {}
    for batch, rate in product(BATCHES, RATES[name]):
        patience = min([FIRST_PATIENCE, *(PATIENCE * seconds for seconds in found.values())])
        setting = Setting(batch, rate, cores)
        found[setting], _ = _to_target(parts, name, setting, seeds[0], target, patience)
    finalists = sorted(found, key=found.__getitem__)[:FINALISTS]
    finalists.append(finalists[0]._replace(threads=1))
    patience = min(2 * PATIENCE * min(found.values()), FIRST_PATIENCE)
    return min(
        finalists,
        key=lambda setting: median(_to_target(parts, name, setting, seed, target, patience)[0] for seed in seeds),
    )


def to_accuracy(data: str, name: str, setting: list[Any], target: float, seeds: list[int]) -> list[tuple[float, int]]:
    parts = _read(data)
    _to_target(
        parts, name, Setting(*setting), 0, target=0, patience=FIRST_PATIENCE
    )  # torch loads much at its first step
    return [_to_target(parts, name, Setting(*setting), seed, target, FIRST_PATIENCE) for seed in seeds]


def cnn_loop(data: str, rows: int) -> dict[str, float]:
    """Adam on so many rows, with the batch at which a row takes the least time."""
    train, test = _read(data)

    def run(batch: int, rows: int) -> tuple[float, nn.Module]:
        network = small_cnn(0)
        steps = islice(batches(len(train.inputs), batch), rows // batch)
        return _seconds_of_steps(network, _optimisers(network, "Adam", 0.002), train, steps), network

    run(64, 1024)
    batch = min((64, 128, 256), key=lambda batch: run(batch, 8192)[0])
    seconds, network = run(batch, rows)
    return {"seconds": seconds, "batch": batch, "test_accuracy": accuracy(network, test)}


if __name__ == "__main__":
    answer(globals())
