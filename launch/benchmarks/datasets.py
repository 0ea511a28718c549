"""A memory-mapped Dataset at two sizes. Needs torch, Linux and 1 GB of disk."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import nn

from .jobs import Row, Settings, answer, measure

ROWS = 20_000  # of the smaller Dataset
SHAPE = (3, 32, 32)  # of an image, with a byte for each number
CLASSES = 10
BLOCK_ROWS = 1000  # that are written at once
LOOPS = 30
METHOD = {"batch_size": 64, "inner_steps": 4, "large_batch": 256, "step_size": 0.01}
FILE_VARIABLE = "DESTRESS_BENCHMARK_IMAGES"  # tells `shares` its file


class Images(torch.utils.data.Dataset):
    """A file of images, of which each read flips and brightens one at random."""

    def __init__(self, path: str) -> None:
        self._images = np.load(path, mmap_mode="r")

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, row: int) -> tuple[torch.Tensor, int]:
        image = torch.tensor(self._images[row]) / 255
        if torch.rand(()) < 0.5:
            image = image.flip(2)
        return image + 0.1 * torch.randn(()), int(self._images[row, 0, 0, 0]) % CLASSES


def shares(agent: int, agents: int) -> torch.utils.data.Dataset:
    images = Images(os.environ[FILE_VARIABLE])
    return torch.utils.data.Subset(images, range(agent, len(images), agents))


def network(features: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(features, 32), nn.ReLU(), nn.Linear(32, classes))


FACTORIES = {"data": "launch.benchmarks.datasets:shares", "model": "launch.benchmarks.datasets:network"}


def write_images(path: Path, rows: int) -> None:
    images = np.lib.format.open_memmap(path, "w+", np.uint8, (rows, *SHAPE))
    block = np.random.default_rng(0).integers(256, size=(BLOCK_ROWS, *SHAPE), dtype=np.uint8)
    for start in range(0, rows, BLOCK_ROWS):
        images[start : start + BLOCK_ROWS] = block[: rows - start]
    images.flush()


def anonymous_bytes() -> int:
    """This process's own memory. It leaves out the pages of files, which the system reclaims when it needs them."""
    fields = Path("/proc/self/status").read_text().split()
    return 1024 * int(fields[fields.index("RssAnon:") + 1])


def one_rank() -> dict[str, float]:
    """Train, and watch each outer loop."""
    from destress_mpi import Options, train

    own_bytes = []
    seconds = []  # of processor time, which other work on the machine disturbs less than the clock

    def watch(_progress: Any) -> None:
        own_bytes.append(anonymous_bytes())
        seconds.append(time.process_time())

    settings: dict[str, Any] = FACTORIES | METHOD
    train(options=Options(**settings, outer_loops=LOOPS), callback=watch)
    loop_seconds = median(np.diff(seconds))
    return {"own_bytes": max(own_bytes), "step_seconds": loop_seconds / METHOD["inner_steps"]}


def datasets(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        path = Path(folder, "images.npy")
        for count in (ROWS, 10 * ROWS):
            write_images(path, count)
            with patch.dict(os.environ, {FILE_VARIABLE: str(path)}):
                result = measure(1, "one_rank", "datasets")
            yield {
                "a memory-mapped Dataset": f"{count:,} images, {path.stat().st_size / 1e6:.0f} MB",
                "a rank's own memory": f"{result['own_bytes'] / 1e6:.0f} MB",
                "a step": f"{1e3 * result['step_seconds']:.1f} ms",
            }


if __name__ == "__main__":
    answer(globals())
