"""Ending the whole job for an error that only this rank knows of."""

import sys
import time
import traceback

from ..errors import EXIT_FAILED, JobError, out_of_memory
from .carrier import Carrier
from .supervision import End, report

# If many ranks fail alike, the lowest should report, and its abort then silences the rest. So each waits its turn.
DELAY_PER_RANK = 0.6  # seconds
LONGEST_DELAY = 1.5  # seconds; a high rank that fails alone must still end the job soon
OUTPUT_DELAY = 0.2  # seconds; launchers drop output that is still on its way when the job aborts


def abort(carrier: Carrier, error: BaseException) -> None:
    """Report the error and end all ranks, even if the report itself fails."""
    code = error.exit_code if isinstance(error, JobError) else EXIT_FAILED
    try:
        time.sleep(min(DELAY_PER_RANK * carrier.rank, LONGEST_DELAY))
        sys.stderr.write(_report(carrier.rank, error))
        sys.stdout.flush()
        sys.stderr.flush()
        report(End(code, type(error).__name__))
        time.sleep(OUTPUT_DELAY)
    finally:
        carrier.abort(code)


def _report(rank: int, error: BaseException) -> str:
    if isinstance(error, JobError):
        return f"error: {error}\n"
    if isinstance(error, MemoryError):
        return f"error: rank {rank} is {out_of_memory(error)}\n"
    trace = "".join(traceback.format_exception(error))
    return f"{trace}error: rank {rank} failed with {type(error).__name__}: {error}\n"
