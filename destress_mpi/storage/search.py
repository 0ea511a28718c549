"""What run.json holds of the search of --model auto. A resumed job takes the finished trials from here."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Candidate:
    """A model with a ridge penalty."""

    model: str
    # The ridge weight times the number of rows. More rows need less help, so this carries over from a trial to all.
    strength: float | None  # None where the user fixed --l2

    @property
    def is_network(self) -> bool:
        return self.model == "mlp"


@dataclass(frozen=True)
class Trial:
    """A candidate that was trained without one fold, and what that spent, set-up included."""

    candidate: Candidate
    fold: int
    losses: list[float]  # on that fold, at the start and after each outer loop
    rounds: int
    gradients: float
    bytes_sent: float
    seconds: float
    global_sums: int = 0  # not counted before format version 4


@dataclass(frozen=True)
class Search:
    """The trials so far, and the outcome once there is one."""

    trials: list[Trial] = field(default_factory=list)
    chosen: dict[str, Any] | None = None  # the options that stand for auto
    held_out_losses: dict[str, float] = field(default_factory=dict)  # of each model at its best

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Search":
        trials = [Trial(**trial | {"candidate": Candidate(**trial["candidate"])}) for trial in content["trials"]]
        return cls(trials, content["chosen"], content["held_out_losses"])

    def spent(self, name: str) -> float:
        """The trials' rounds, gradients, bytes_sent, seconds or global_sums."""
        return sum(getattr(trial, name) for trial in self.trials)
