"""What a private run or model promises."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Promise:
    """(epsilon, delta)-differential privacy for each `unit`, a row or a subject, against so many agents."""

    epsilon: float
    delta: float
    unit: str
    colluding: int

    def after(self, start: "Promise | None") -> "Promise | None":
        """For a model that began from another. None if that makes no promise for this unit."""
        if not start or start.unit != self.unit:
            return None
        colluding = min(self.colluding, start.colluding)
        return replace(self, epsilon=self.epsilon + start.epsilon, delta=self.delta + start.delta, colluding=colluding)
