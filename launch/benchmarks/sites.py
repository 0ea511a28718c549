"""Sites beside MPI, on the same four hosts and the same delayed links. Needs root, and Debian's vde2."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import h5py
import numpy as np

from destress_mpi.report.tables import as_markdown
from destress_mpi.sites.cards import make_key, write_key

from ..cluster.namespaces import Hosts, inside
from .jobs import ONE_THREAD, TIMEOUT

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


def race(name: str, words: list[str], milliseconds: float, home: Path, pairs: int) -> dict[str, str]:
    """The two take turns, and have the same graph."""
    with ExitStack() as cleanup:
        home = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=home)))
        hosts = Hosts(home, SITES, cleanup)
        hosts.delay(milliseconds)
        for site, address in enumerate(hosts.addresses):
            write_key(make_key(f"site{site}", f"{address}:{PORT}" if site < HUBS else None, None), home)
        launcher = inside(hosts.switch, *hosts.hydra().split(), "-machinefile", f"{home}/hosts", "-n", str(SITES))
        under_mpi = []
        as_sites = []
        for pair in range(pairs):
            graph = "--topology=hubs:" + ",".join(map(str, range(HUBS)))
            under_mpi.append(_seconds([[*launcher, *SETTINGS, *PROGRAM, *words, graph, f"--out=mpi{pair}"]], home))
            commands = [
                inside(host, *SETTINGS, *PROGRAM, *words, "--sites=.", f"--key=site{site}.key", f"--out={pair}-{site}")
                for site, host in enumerate(hosts.namespaces)
            ]
            as_sites.append(_seconds(commands, home))
        loops = [json.loads((home / run / "summary.json").read_text())["train_seconds"] for run in ("mpi0", "0-0")]
    return {
        "job": name,
        "delay": f"{milliseconds:g} ms",
        "MPI": f"{median(under_mpi):.1f} s",
        "sites": f"{median(as_sites):.1f} s",
        "ratio": f"{median(np.divide(as_sites, under_mpi)):.2f}",
        "the first loops alone": " and ".join(f"{seconds:.1f} s" for seconds in loops),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, default=Path("data/mnist.h5"))
    parser.add_argument("--heart", type=Path, default=Path("data/heart"))
    parser.add_argument("--pairs", type=int, default=3)
    settings = parser.parse_args()
    first_run = [f"--data={settings.heart.resolve()}/{{rank}}.csv", "--label=disease", "--test-fraction=0.3"]
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        _deal_by_label(settings.mnist, home)
        mnist = [f"--data={home}/{{rank}}.h5", "--tune", "--max-rounds=300", "--dtype=float32"]
        rows = [
            race("the first run", [*first_run, "--model=auto", "--tune"], 30, home, settings.pairs),
            race("MNIST", mnist, 10, home, settings.pairs),
        ]
    print(as_markdown(rows))


if __name__ == "__main__":
    main()
