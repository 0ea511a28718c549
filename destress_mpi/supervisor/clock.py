"""The supervisor's time."""

import time

TICK = 0.02  # seconds between two looks at the job, and so the delay of a restart
LONGEST_TICK = 0.5  # seconds; of a longer pause, the rest does not count


class Clock:
    """Stands still while this process is suspended or starved, so that nobody else is blamed for that silence."""

    def __init__(self) -> None:
        self.now = 0.0
        self._last_reading = time.monotonic()

    def tick(self) -> None:
        time.sleep(TICK)
        reading = time.monotonic()
        self.now += min(reading - self._last_reading, LONGEST_TICK)
        self._last_reading = reading
