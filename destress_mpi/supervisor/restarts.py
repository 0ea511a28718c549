"""Whether a job that has ended is started again, and how soon."""

from ..errors import EXIT_BAD_INPUT, EXIT_INTERRUPTED, FolderInUseError, RunError
from ..runtime.supervision import End
from ..runtime.watchdog import STALLED

MOST_FRUITLESS = 5  # restarts in a row that bring no newer checkpoint; a fault that comes so often will always come
FIRST_PAUSE = 1.0  # seconds before the second of those, which doubles for each further one


def is_final(end: End | None, is_restart: bool) -> bool:
    """Whether another start would end in the same way."""
    if end is None:
        return False
    if end.reason == FolderInUseError.__name__ and is_restart:
        return False  # a host that is cut off may go on using the folder for a while
    return end.code in (0, EXIT_BAD_INPUT) or end.reason == "diverged"


def describe(end: End | None, exit_code: int | None) -> str:
    """What happened to a job that ended by itself."""
    if end is None:
        return f"the job died, and its launcher's exit code was {exit_code}"
    if end.code == EXIT_INTERRUPTED:
        return "a signal stopped a rank"
    if end.reason == STALLED:
        return "the job stalled"
    return f"the job failed with {end.reason}"


class Restarts:
    """Counts the restarts after failures."""

    def __init__(self, most: int, newest_checkpoint: int) -> None:
        self.most = most
        self.count = 0
        self._fruitless = 0
        self._newest_checkpoint = newest_checkpoint

    def check_limit(self) -> None:
        if self.count >= self.most:
            raise RunError(f"--max-restarts {self.most} allows no further restart")

    def pause_before_next(self, newest_checkpoint: int) -> float:
        """Count one more, and return the seconds to wait first. Raises RunError if there are to be no more."""
        if newest_checkpoint > self._newest_checkpoint:
            self._newest_checkpoint = newest_checkpoint
            self._fruitless = 0
        self.check_limit()
        if self._fruitless >= MOST_FRUITLESS:
            raise RunError(f"{MOST_FRUITLESS} restarts in a row have brought no new checkpoint")
        self.count += 1
        self._fruitless += 1
        if self._fruitless == 1:
            return 0.0
        return FIRST_PAUSE * 2 ** (self._fruitless - 2)
