"""Which training rows each trial holds out. Every agent splits its own, so no row moves."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Stream, generator
from ...data.shard import Shard
from ...runtime.team import Team
from ...training.problem import class_counts

FOLDS = 5
ENOUGH_ROWS = 1000  # held out in all; more folds than that takes would cost time and hardly change the choice
RARE_CLASS = 3  # rows; a class with no more is never held out, or a trial might not see it at all
NEVER = -1


class Folds(NamedTuple):
    """The folds that the trials use."""

    of_rows: Array  # the fold of each of this rank's training rows, or NEVER
    held_out: dict[int, int]  # for each fold that is used, its rows on all ranks
    rows: int  # all training rows on all ranks


def deal_folds(team: Team, shard: Shard, own: list[int], seed: int) -> Folds:
    labels = shard.train.labels
    classes = shard.schema.classes
    may_hold_out = np.ones(len(labels), bool)
    if classes:
        is_common = class_counts(team, labels, len(classes)) > RARE_CLASS
        if np.count_nonzero(is_common) < 2:  # rows of one class would reward never predicting another
            is_common[:] = False
        may_hold_out = is_common[labels]
    dealt = [
        _deal(own_labels, bool(classes), generator(seed, Stream.VALIDATION, agent))
        for agent, (_, own_labels) in zip(own, shard.train.each(), strict=True)
    ]
    of_rows = np.where(may_hold_out, np.concatenate(dealt), NEVER)

    own_counts = np.bincount(of_rows[of_rows != NEVER], minlength=FOLDS)
    *counts, rows = team.sum([*own_counts, len(labels)], "holding out rows").astype(int).tolist()
    needed = math.ceil(FOLDS * ENOUGH_ROWS / rows)
    used = [fold for fold in range(FOLDS) if counts[fold]][:needed]
    return Folds(of_rows, {fold: counts[fold] for fold in used}, rows)


def _deal(labels: Array, by_class: bool, rng: np.random.Generator) -> Array:
    """One agent's rows go to the folds in turn, class by class, so that each fold gets its share of each class.

    The first fold is drawn too, or the rows of tiny sites would all land in the same ones.
    """
    if len(labels) == 1:  # an agent must keep a row to train on
        return np.array([NEVER])
    order = rng.permutation(len(labels))
    if by_class:
        order = order[np.argsort(labels[order], kind="stable")]
    folds = np.empty(len(labels), int)
    folds[order] = (rng.integers(FOLDS) + np.arange(len(labels))) % FOLDS
    return folds
