"""When the clock calls for a checkpoint."""

import time
from collections import deque

from ...options import Options
from ...runtime import supervision

CHECKPOINT_SHARE = 0.02  # of the run's time; more would show in its speed
SHORTEST_INTERVAL = 1.0  # seconds; a restart takes about as long, so less would save little
COSTS_KEPT = 3  # the fewest of which the median ignores one slow write


class CheckpointTimer:
    """Keeps the time between checkpoints: a fixed one, or with `seconds` None, one that follows their cost."""

    def __init__(self, seconds: float | None) -> None:
        self.spent = 0.0  # seconds, in all checkpoints
        self._seconds = seconds
        self._costs: deque[float] = deque(maxlen=COSTS_KEPT)
        self._interval = seconds or SHORTEST_INTERVAL
        self._saved_at = time.perf_counter()

    @classmethod
    def for_job(cls, options: Options) -> "CheckpointTimer":
        """By cost only under a supervisor, which makes use of them, and only if the user never gave a time."""
        settings = supervision.settings()
        is_default = options.checkpoint_seconds == Options.checkpoint_seconds  # a resumed run may bring its own
        if settings and settings.checkpoints_by_cost and is_default:
            return cls(None)
        return cls(options.checkpoint_seconds)

    def is_due(self, now: float) -> bool:
        return now - self._saved_at > self._interval

    def note_checkpoint(self, started: float, ended: float) -> None:
        cost = ended - started
        self.spent += cost
        self._saved_at = ended
        self._costs.append(cost)
        if self._seconds is None:
            median_cost = sorted(self._costs)[(len(self._costs) - 1) // 2]
            self._interval = max(SHORTEST_INTERVAL, median_cost / CHECKPOINT_SHARE)
