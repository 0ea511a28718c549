"""Several named sums over all ranks, in one collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..runtime.team import Team


def sum_named(team: Team, doing: str, values: Mapping[str, float | Array]) -> dict[str, Any]:
    """Each number or short vector, summed. All ranks pass the same names in the same order."""
    flat: list[float] = []
    for value in values.values():
        if isinstance(value, np.ndarray):
            flat += value.tolist()
        else:
            flat.append(value)
    summed = iter(team.sum(flat, doing).tolist())
    totals: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            totals[name] = np.fromiter(summed, float, len(value))
        else:
            totals[name] = next(summed)
    return totals
