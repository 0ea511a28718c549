"""Sites beside MPI, on the same four hosts and the same delayed links. Needs root, and Debian's vde2."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from destress_mpi.recipes import heart
from destress_mpi.sites.cards import make_key, write_key

from ..cluster.namespaces import Hosts, inside
from .jobs import ONE_THREAD, TIMEOUT, Row, Settings
from .rows import costs

SITES = 4
HUBS = 2  # the others only dial out
PORT = 8443
PROGRAM = [sys.executable, "-m", "destress_mpi"]
SETTINGS = ["env", *(f"{name}={value}" for name, value in ONE_THREAD.items()), "UCX_TLS=tcp", "FI_PROVIDER=tcp"]


def _deal_by_label(mnist: Path, home: Path) -> None:
    with h5py.File(mnist) as source:
        order = np.argsort(source["train/y"][()], kind="stable")
        for part, numbers in (("train", order), ("test", np.arange(len(source["test/y"])))):
            arrays = {name: source[f"{part}/{name}"][()] for name in "Xy"}
            for site, chosen in enumerate(np.array_split(numbers, SITES)):
                with h5py.File(home / f"{site}.h5", "a") as target:
                    for name, values in arrays.items():
                        target[f"{part}/{name}"] = values[chosen]


def _seconds(commands: list[list[str]], home: Path) -> float:
    """From the start of the first to the end of the last."""
    started = time.perf_counter()
    processes = [subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL) for command in commands]
    codes = [process.wait(TIMEOUT) for process in processes]
    if any(codes):
        sys.exit("error: a job failed.")
    return time.perf_counter() - started


def race(name: str, words: list[str], milliseconds: float, home: Path) -> Row:
    """Both have the same graph."""
    with ExitStack() as cleanup:
        home = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=home)))
        hosts = Hosts(home, SITES, cleanup)
        hosts.delay(milliseconds)
        for site, address in enumerate(hosts.addresses):
            write_key(make_key(f"site{site}", f"{address}:{PORT}" if site < HUBS else None, None), home)
        launcher = inside(hosts.switch, *hosts.hydra().split(), "-machinefile", f"{home}/hosts", "-n", str(SITES))
        graph = "--topology=hubs:" + ",".join(map(str, range(HUBS)))
        under_mpi = _seconds([[*launcher, *SETTINGS, *PROGRAM, *words, graph, "--out=mpi"]], home)
        commands = [
            inside(host, *SETTINGS, *PROGRAM, *words, "--sites=.", f"--key=site{site}.key", f"--out=run{site}")
            for site, host in enumerate(hosts.namespaces)
        ]
        as_sites = _seconds(commands, home)
        summary = json.loads((home / "run0/summary.json").read_text())
    return {
        "job": name,
        "delay": f"{milliseconds:g} ms",
        "MPI": f"{under_mpi:.1f} s",
        "sites": f"{as_sites:.1f} s",
        "ratio": f"{as_sites / under_mpi:.2f}",
    } | costs([summary])


def sites(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        heart.build(settings.public / "heart", home / "heart")
        first_run = [f"--data={home}/heart/{{rank}}.csv", "--label=disease", "--test-fraction=0.3"]
        yield race("the [first run](first-run.md)", [*first_run, "--model=auto", "--tune"], 30, home)
        _deal_by_label(Path(settings.data), home)
        mnist = [f"--data={home}/{{rank}}.h5", "--tune", "--max-rounds=100", "--dtype=float32"]
        yield race("label-sorted MNIST, `--tune --max-rounds 100` in float32", mnist, 10, home)
