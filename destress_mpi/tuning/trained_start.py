"""How much a model has learned before the run starts. Steps that suit a random start would wreck a trained one."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Stream, generator
from ..models.base import Layer
from ..runtime.team import Team
from ..training.ledger import Ledger
from ..training.problem import Problem, class_counts
from ..training.sums import sum_named

DOING = "scoring the starting point"
SAMPLED_ROWS = 256  # of each agent
UNTRAINED_SHARE = 0.7  # of a blank model's loss or errors; a random start can come down to about this by luck
SHORTEST_STEP_SHARE = 0.02  # of the usual step. It still moves a layer by a good part of its size in a whole run
BACKBONE_STEP_SHARE = 0.05  # for trained layers under a new head, which has all to learn

# Shuffling the entries of a random matrix leaves its largest singular value within a quarter, if it is not tiny.
# Training gives a matrix a few strong directions, which shuffling destroys.
TRAINED_STRENGTH = 1.4
FEWEST_JUDGED_ROWS = 16
MOST_JUDGED_ROWS = 256  # and columns; a corner of a larger matrix tells as much
MOST_JUDGED_LAYERS = 8
TRAINED_BATCHES = 50  # that running statistics have seen; a few may come from trying the module out


def step_share(team: Team, problem: Problem, ledger: Ledger, x: Array, seed: int) -> float:
    """The share of the usual step that suits the starting point x, which has a row for each of the rank's agents.

    It is 1 for a start that knows nothing, and for rows so many that they could teach the model all over again.
    """
    model = problem.loss.model
    rows_per_parameter = float(problem.sizes.sum()) / x.shape[1]
    if rows_per_parameter >= 1 or not model.layers:
        return 1.0
    share = min(_unlearned(team, problem, ledger, x, seed) / UNTRAINED_SHARE, 1) ** 3
    has_backbone = model.batches_seen() >= TRAINED_BATCHES or _has_strong_directions(x[0], model.layers)
    if team.broadcast(has_backbone, bool, DOING):
        share = min(share, BACKBONE_STEP_SHARE)
    share = max(share, rows_per_parameter, SHORTEST_STEP_SHARE)
    return float(f"{share:.1g}")  # so that the last bits of a sum do not matter


def _unlearned(team: Team, problem: Problem, ledger: Ledger, x: Array, seed: int) -> float:
    """The start's loss or its errors, whichever is less, as a share of those of a model that ignores the features."""
    model = problem.loss.model
    blank = x[0] * model.intercepts()  # it may know how common each label is, but no more

    def own_sums() -> dict[str, float]:
        sums = dict.fromkeys(("loss", "blank_loss", "correct", "labels"), 0.0)
        for row, agent in enumerate(ledger.exact.network.agents.tolist()):
            part = problem.loss.parts[row]
            count = min(len(part.labels), SAMPLED_ROWS)
            batch = generator(seed, Stream.JUDGING, agent).choice(len(part.labels), count, replace=False)
            for chunk in model.chunks(count):
                rows = part.rows[batch[chunk]]
                labels = part.labels[batch[chunk]]
                counted = model.counted(rows, labels)
                with model.one_pass():
                    sums["loss"] += counted * float(model.mean_loss(x[0], rows, labels))
                    sums["correct"] += model.errors(x[0], rows, labels).correct
                sums["blank_loss"] += counted * float(model.mean_loss(blank, rows, labels))
                sums["labels"] += counted
            ledger.setup_gradients[row] += count  # two passes forward cost about one gradient
        return sums

    totals = sum_named(team, DOING, team.each(DOING, own_sums))
    shares = [1.0]
    if totals["loss"] >= 0 and 0 < totals["blank_loss"] < math.inf:
        shares.append(totals["loss"] / totals["blank_loss"])
    if model.classifies and problem.schema.classes:
        labels = problem.loss.labels
        counts = class_counts(team, labels[labels != model.ignored_label], len(problem.schema.classes))
        blank_errors = totals["labels"] * (1 - counts.max() / counts.sum())
        if blank_errors and math.isfinite(totals["correct"]):
            shares.append((totals["labels"] - totals["correct"]) / blank_errors)
    return float(min(shares))


def _has_strong_directions(x: Array, layers: Sequence[Layer]) -> bool:
    """Whether most of the largest matrices do."""
    matrices = []
    start = 0
    for layer in layers:
        if layer.kind == "dense" and min(layer.outputs, layer.inputs) >= FEWEST_JUDGED_ROWS:
            matrices.append(x[start : start + layer.outputs * layer.inputs].reshape(layer.outputs, layer.inputs))
        start += layer.size
    largest = sorted(matrices, key=np.size, reverse=True)[:MOST_JUDGED_LAYERS]
    strong_size = sum(matrix.size for matrix in largest if _is_strong(matrix))
    return 2 * strong_size > sum(matrix.size for matrix in largest)


def _is_strong(matrix: Array) -> bool:
    corner = matrix[:MOST_JUDGED_ROWS, :MOST_JUDGED_ROWS]
    if not np.isfinite(corner).all():
        return False
    shuffled = generator(0, Stream.JUDGING).permutation(corner.ravel()).reshape(corner.shape)
    return bool(np.linalg.norm(corner, 2) > TRAINED_STRENGTH * np.linalg.norm(shuffled, 2))
