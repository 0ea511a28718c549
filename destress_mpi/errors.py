"""The errors that users see, each with its exit code.

Inside a job these are raised on every rank at once (see `Team.each`), so one rank can report them and all can
exit in order. Any other exception counts as one rank's own and aborts the job.
"""

from collections.abc import Iterable
from itertools import islice

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 75  # EX_TEMPFAIL of sysexits.h, which means: try again later


class JobError(Exception):
    """An expected way to stop, whose message is complete without a traceback."""

    exit_code = EXIT_FAILED


class InputError(JobError, ValueError):
    """Options, data, graph or model cannot be used as given."""

    exit_code = EXIT_BAD_INPUT


class UnsuitedError(InputError):
    """A method cannot use this network or step rule, though others may."""


class FolderInUseError(InputError):
    """Another job holds the run folder."""


class RunError(JobError, RuntimeError):
    """The input was fine, but the work could not be done: a full disk, for one."""


class Interrupted(JobError):
    """A signal stopped the job before its first outer loop."""

    exit_code = EXIT_INTERRUPTED


ERRORS = {
    kind.__name__: kind for kind in (JobError, InputError, UnsuitedError, FolderInUseError, RunError, Interrupted)
}


def listing(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """The first few items, for a message."""
    shown = [str(item) for item in islice(items, most + 1)]
    if len(shown) > most:
        shown[most] = "..."
    return separator.join(shown)


def printable(text: str) -> str:
    """What comes from a file or from another site must not steer the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def to_digits(number: float, digits: int) -> str:
    """For a message. Unlike the format g, this writes 110 and not 1.1e+02."""
    return f"{float(f'{number:.{digits}g}'):,.12g}"


def out_of_memory(error: MemoryError) -> RunError:
    """The error to show for a MemoryError. numpy's says what it could not allocate, and Python's own is empty."""
    detail = f" ({error})" if str(error) else ""
    return RunError(f"out of memory{detail}. Make the problem smaller, or allow it more memory.")
