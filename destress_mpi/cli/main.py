"""The entry point: finds the subcommand, and turns errors into one message and an exit code."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from ..errors import EXIT_FAILED, JobError, out_of_memory
from ..runtime.signals import holding_back
from .pipes import outlasting_readers

SUBCOMMANDS = {
    "prepare": "convert raw data to the HDF5 format",
    "fetch": "download and prepare MNIST or another of the paper's data sets",
    "graph": "describe or draw a topology and its weights",
    "compare": "run methods over settings and seeds, to tables and figures",
    "plot": "draw the curves of runs",
    "predict": "apply a trained model to raw rows",
    "doctor": "check the MPI installation",
}
EXIT_CANCELLED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    command = words.pop(0) if words and words[0] in (*SUBCOMMANDS, "train") else "train"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)  # users' text, in any locale
    with outlasting_readers():
        return _run(command, words)


def _run(command: str, words: list[str]) -> int:
    try:
        with holding_back() if command in ("train", "compare") else nullcontext():
            return int(import_module(f".{command}", __package__).run(words))
    except JobError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError as error:
        print(f"error: {out_of_memory(error)}", file=sys.stderr)
        return EXIT_FAILED
    except KeyboardInterrupt:
        return EXIT_CANCELLED
