"""Telling a job that is stuck from one that is slow. Slowness alone never counts: that is for --timeout."""

from collections.abc import Mapping

from ..runtime.supervision import Beat

STOPPED_PATIENCE = 3.0  # seconds; a profiler stops a process too, but only for a moment
GONE_PATIENCE = 2.0  # seconds for the report of a job that has ended in order, which may still be on its way
SILENCE = 5.0  # seconds without a heartbeat, of which one comes each second
WAIT_PATIENCE = 10.0  # seconds that all ranks may wait at once, as they do while TCP repeats a packet
IDLE_PATIENCE = 30.0  # seconds that a rank may sleep within a loop, as in a request for its next batch
LOOPS_OF_PATIENCE = 10  # where loops are long, a rank has this many times the longest


class StallDetector:
    """Judges one attempt by its ranks' heartbeats, and by what the keepers see of their processes."""

    def __init__(self, ranks: int, leniency: float = 1.0) -> None:
        self.ranks = ranks
        self.beats: dict[int, tuple[float, Beat]] = {}  # each rank's last, and when it came
        self.blamed_a_live_rank = False
        self._leniency = leniency  # a factor on the patience with ranks that are alive
        self._stopped_since: dict[str, float] = {}
        self._last_seen: dict[str, float] = {}

    def hear(self, beat: Beat, now: float) -> None:
        self.beats[beat.rank] = (now, beat)

    @property
    def all_started(self) -> bool:
        return len(self.beats) == self.ranks

    @property
    def longest_loop(self) -> float | None:
        """None until a loop has ended."""
        lengths = [beat.longest_loop for _, beat in self.beats.values() if beat.longest_loop is not None]
        return max(lengths, default=None)

    def nobody_works(self, now: float) -> bool:
        """Whether every rank is waiting or silent, as after a link is cut."""
        return all(now - heard_at > SILENCE or beat.waited > SILENCE for heard_at, beat in self.beats.values())

    def verdict(self, activity: Mapping[str, str], now: float) -> str | None:
        """Why the job is stuck, if it is. `activity` says of each process if it is stopped, busy or asleep."""
        return self._stopped_process(activity, now) or self._dead_rank(activity, now) or self._stuck_loop(activity, now)

    def _dead_rank(self, activity: Mapping[str, str], now: float) -> str | None:
        """Not every launcher ends the other ranks at once."""
        self._last_seen.update(dict.fromkeys(activity, now))
        for _, beat in self.beats.values():
            if now - self._last_seen.get(beat.process, now) > GONE_PATIENCE:
                return f"rank {beat.rank} ({beat.process}) is gone"
        return None

    def _stopped_process(self, activity: Mapping[str, str], now: float) -> str | None:
        stopped = [process for process, state in activity.items() if state == "stopped"]
        self._stopped_since = {process: self._stopped_since.get(process, now) for process in stopped}
        ranks = {beat.process: f"rank {beat.rank} ({beat.process})" for _, beat in self.beats.values()}
        for process, since in self._stopped_since.items():
            if now - since > STOPPED_PATIENCE:
                return f"{ranks.get(process, process)} is frozen"
        return None

    def _stuck_loop(self, activity: Mapping[str, str], now: float) -> str | None:
        """Only among outer loops, and after the first: nothing tells how long other work should take."""
        longest_loop = self.longest_loop
        if longest_loop is None or not self.all_started:
            return None

        def patience(least: float) -> float:
            return self._leniency * max(least, LOOPS_OF_PATIENCE * longest_loop)

        reason = None
        beats = [beat for _, beat in self.beats.values()]
        if all(beat.in_loop and beat.waited > patience(WAIT_PATIENCE) for beat in beats):
            reason = f"all ranks have waited for each other for {min(beat.waited for beat in beats):.0f} s"
        for heard_at, beat in self.beats.values():
            # A busy rank may be silent, since compiled code can keep Python's other threads from running.
            if not beat.in_loop or activity.get(beat.process) != "asleep":
                continue
            if now - heard_at > patience(SILENCE):
                reason = f"rank {beat.rank} ({beat.process}) is frozen"
            elif not beat.waited and beat.idle > patience(IDLE_PATIENCE):
                reason = f"rank {beat.rank} ({beat.process}) has done nothing for {beat.idle:.0f} s"
        self.blamed_a_live_rank = reason is not None
        return reason
