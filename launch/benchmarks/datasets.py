"""A memory-mapped Dataset at two sizes, and a killed run with workers. Needs torch, Linux and 1 GB of disk.

python -m launch.benchmarks.datasets [ROWS]
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import h5py
import numpy as np
import torch
from torch import nn

from .jobs import ONE_THREAD, TIMEOUT, measure, run_python

ROWS = 20_000  # of the smaller Dataset
SHAPE = (3, 32, 32)  # of an image, with a byte for each number
CLASSES = 10
BLOCK_ROWS = 1000  # that are written at once
LOOPS = 30
KILLED_AFTER = 8  # outer loops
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


def compare_sizes(folder: Path, rows: int) -> None:
    for count in (10 * rows, rows):  # The smaller file stays for the killed run.
        write_images(folder / "images.npy", count)
        result = measure(1, "one_rank", module="datasets")
        print(
            f"{count:,} rows, {(folder / 'images.npy').stat().st_size / 1e6:.0f} MB: the rank's own memory is "
            f"{result['own_bytes'] / 1e6:.0f} MB, and a step takes {1e3 * result['step_seconds']:.1f} ms",
            flush=True,
        )


def kill_and_resume(folder: Path) -> None:
    settings = FACTORIES | METHOD | {"agents": 2, "outer_loops": LOOPS, "checkpoint_every": 1}
    words = ["-m", "destress_mpi", "--resume"]
    words += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    run_python(1, *words, f"--out={folder}/whole")

    words += ["--workers=2", f"--out={folder}/killed"]
    metrics = folder / "killed/metrics.csv"
    deadline = time.monotonic() + TIMEOUT
    with subprocess.Popen([sys.executable, *words], env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and time.monotonic() < deadline:
            if metrics.exists() and metrics.read_text().count("\n") > KILLED_AFTER:
                break
            time.sleep(0.01)
        job.kill()
    if job.returncode != -signal.SIGKILL:
        sys.exit("error: the run ended before it could be killed.")
    run_python(1, *words)

    with h5py.File(folder / "whole/model.h5") as whole, h5py.File(folder / "killed/model.h5") as resumed:
        difference = np.abs(whole["x"][()] - resumed["x"][()]).max()
    print(f"killed with 2 workers, and resumed: the parameters differ by at most {difference:g}")


def main(rows: int) -> None:
    os.makedirs("runs", exist_ok=True)
    with tempfile.TemporaryDirectory(dir="runs") as name:
        folder = Path(name)
        os.environ[FILE_VARIABLE] = str(folder / "images.npy")
        compare_sizes(folder, rows)
        kill_and_resume(folder)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one_rank"]:  # as `measure` starts it
        print(json.dumps(one_rank()))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else ROWS)
