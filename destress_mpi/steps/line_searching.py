"""What the rules that know the curvature have in common."""

from ..arrays import Array
from .base import StepRule


class LineSearching(StepRule):
    """It tries the whole step, and works in coordinates in which the columns have like sizes."""

    searches_line = True
    suggestions = {"inner_steps": 1}  # noqa: RUF012

    def scaled_point(self, vector: Array) -> Array:
        if self.setting.standardising:
            return self.setting.standardising.point(vector)
        return vector if self.setting.units is None else vector / self.setting.units

    def scaled_gradient(self, gradient: Array) -> Array:
        if self.setting.standardising:
            return self.setting.standardising.gradient(gradient)
        return self.in_units(gradient)

    def _as_move(self, scaled: Array) -> Array:
        """From the scaled coordinates back to those of x."""
        if self.setting.standardising:
            return self.setting.standardising.move(scaled)
        return self.in_units(scaled)

    def step(self) -> float:
        return 1.0

    def _safe_direction(self, estimate: Array) -> Array:
        """While nothing is known of the curvature."""
        if self.setting.standardising:
            gradient = self.scaled_gradient(estimate.astype(float))
            return self._as_move(gradient / self.setting.standardising.smoothness)
        return estimate / self.setting.smoothness
