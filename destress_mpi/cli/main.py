"""The entry point: finds the subcommand, and turns errors into one message and an exit code."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from ..errors import EXIT_FAILED, JobError, out_of_memory
from ..runtime.signals import holding_back
from .pipes import outlasting_readers
from .subcommands import SUBCOMMANDS

EXIT_CANCELLED = 130  # as shells report a death by Ctrl-C
STOPPED_BY_SIGUSR1 = ("train", "compare")  # the commands that must not miss that signal while MPI starts


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    command = "train"
    if words and words[0] in (*SUBCOMMANDS, "train"):
        command = words.pop(0)
    # Users' text must print in any locale. Each line is one write, even under -u, so that no other rank's can split it.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", line_buffering=True, write_through=False)
    with outlasting_readers():
        return _run(command, words)


def _run(command: str, words: list[str]) -> int:
    try:
        signal_guard = holding_back() if command in STOPPED_BY_SIGUSR1 else nullcontext()
        with signal_guard:
            module = import_module(f".{command}", __package__)
            return int(module.run(words))
    except JobError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError as error:
        print(f"error: {out_of_memory(error)}", file=sys.stderr)
        return EXIT_FAILED
    except KeyboardInterrupt:
        return EXIT_CANCELLED
