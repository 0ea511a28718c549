"""What a private run's summary has in place of the usual figures."""

import math
from dataclasses import asdict
from typing import Any

from ...arrays import Array
from ...privacy.account import COUNT_SHARE
from ...privacy.releases import Releases
from ...rows.declared.declaration import Span
from ...training.measuring.margins import NORMAL_QUANTILE
from ..opening import Job

SURE_COUNT = 7  # deviations of the noise; a smaller sum of the score's two parts may be that of no test rows


def terms_of(job: Job, releases: Releases, has_items: bool) -> dict[str, Any]:
    """The key `privacy`, which docs/files.md describes."""
    journal = releases.account.journal
    shares_rows = releases.agents > 1 and (not job.request.own_data or job.team.size < releases.agents)
    is_dealt_by_lot = job.options.partition == "random" and not has_items
    return {
        **asdict(journal.promise),
        "count_epsilon": COUNT_SHARE * journal.promise.epsilon,
        "sampling_rate": journal.rate,
        "releases": journal.allowed,
        "spent_releases": journal.spent,
        "clip": releases.clip,
        "noise_multiplier": releases.noise_multiplier,
        "own_noise": releases.deviations.own,
        "pair_noise": releases.deviations.pair,
        "shares_rows": shares_rows,
        "shards_as_given": shares_rows and not is_dealt_by_lot,
        "start": asdict(journal.start) if journal.start else None,
        "score_margin": None,
    }


def add_score(figures: dict[str, Any], releases: Releases, x: Array, label_range: Span | None, unit: float) -> None:
    """The accuracy, or the RMSE of labels with a range. Training has seen those divided by `unit`."""
    worst_error = (label_range.high - label_range.low) / 2 if label_range else None
    sums, deviation = releases.score(x, worst_error and worst_error / unit)
    if not sums or sum(sums) < SURE_COUNT * deviation:
        return
    figures["test_rows"] = round(sum(sums))
    error = min(max(sums[0] / sum(sums), 0), 1)
    margin = NORMAL_QUANTILE * deviation * math.hypot(*sums) / sum(sums) ** 2
    if worst_error:
        figures["test_rmse"] = worst_error * math.sqrt(error)
        margin = worst_error * (math.sqrt(error + margin) - math.sqrt(error))
    else:
        figures["test_accuracy"] = 1 - error
    figures["privacy"]["score_margin"] = margin
