"""The plain options that a candidate stands for."""

from typing import Any

from ...data.shard import Shard
from ...options import Options
from ...storage.search import Candidate

HIDDEN_UNITS = 32  # unless the user chose; on tables, more cost time and predict no better
# A small network takes quasi-Newton steps. Its curvature keeps changing, so a short memory is as good, and cheaper.
NETWORK_PAIRS = 10
SMALL_NETWORK = 20_000  # weights in the first layer; on larger ones, orthogonal steps are much faster


def options_for(candidate: Candidate, asked: Options, shard: Shard, rows: float) -> dict[str, Any]:
    """For training it on so many rows in all."""
    options: dict[str, Any] = {"model": candidate.model, "penalise_intercept": False}
    if candidate.strength is not None:
        options["l2"] = float(f"{candidate.strength / rows:.2g}")
    if asked.data == "arrays":
        options["scale"] = shard.schema.scaling
    if candidate.is_network:
        options["hidden"] = HIDDEN_UNITS if asked.hidden == Options.hidden else asked.hidden
        options["nonlinearity"] = "relu"  # sigmoid units are slow to learn that a feature matters in both directions
        if options["hidden"] * shard.train.rows.shape[1] <= SMALL_NETWORK:
            options["pairs"] = asked.pairs or NETWORK_PAIRS
    return options
