"""What run.json holds of the search of --model auto."""

from dataclasses import dataclass, field
from typing import Any

COSTS = ("rounds", "gradients", "bytes_sent", "seconds", "global_sums")


@dataclass(frozen=True)
class Search:
    """Its outcome once there is one, and what it spent in the mean over the agents."""

    chosen: dict[str, Any] | None = None  # the options that stand for auto
    held_out_losses: dict[str, float] = field(default_factory=dict)  # of each model at its best
    trials: int = 0  # candidates times folds
    rounds: int = 0
    gradients: float = 0
    bytes_sent: float = 0
    seconds: float = 0
    global_sums: int = 0
    shortcoming: str | None = None  # for the user, on a resume too
    is_within_budget: bool = True  # if not, the run that follows it has the whole budget

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Search":
        trials = content["trials"]
        if not isinstance(trials, list):
            return cls(**content)
        # These were made one after the other, each with its own counts and the whole budget.
        spent: dict[str, Any] = {name: sum(trial.get(name, 0) for trial in trials) for name in COSTS}
        return cls(content["chosen"], content["held_out_losses"], len(trials), **spent, is_within_budget=False)
