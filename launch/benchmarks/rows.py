"""The cells that the tables have in common."""

from collections.abc import Sequence
from statistics import median
from typing import Any

from .jobs import Row

UNIT_FACTORS = {"ms": 1e3, "s": 1, "MB": 1e-6}  # from seconds or bytes


def digits(value: float) -> str:
    """Three of them, and no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def costs(summaries: Sequence[dict[str, Any]]) -> Row:
    """The one accounting of every table: what an agent spent with all set-up, in the median over the runs."""

    def spent(name: str) -> float:
        return float(median(summary[name] + summary[f"setup_{name}"] for summary in summaries))

    return {
        "gradients": f"{spent('gradients'):,.0f}",
        "rounds": f"{spent('rounds'):,.0f}",
        "MB": digits(spent("bytes_sent") / 1e6),
        "sums": f"{median(summary['global_sums'] for summary in summaries):,.0f}",
    }


def ratio(name: str, top: float, bottom: float, unit: str = "ms") -> Row:
    shown = " / ".join(digits(value * UNIT_FACTORS[unit]) for value in (top, bottom))
    return {"": name, "measured": f"{shown} {unit}", "ratio": f"{top / bottom:.2f}"}
