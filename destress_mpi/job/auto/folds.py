"""Which training rows each trial holds out. Every agent splits its own, so no row moves."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Stream, generator
from ...data.shard import Shard
from ...data.tags import Subjects, lots
from ...runtime.team import Team
from ...training.problem import class_counts

DOING = "holding out rows"
FOLDS = 5
ENOUGH_ROWS = 1000  # about so many are held out in all; more would cost time and hardly change the choice
RARE_CLASS = 3  # rows; a class with no more is never held out, or a trial might not see it at all
MOST_ROWS_IN_ONE = 10  # by its weight, in the mean. The search for the ridge weight can make up for such a factor
NEVER = -1


class Folds(NamedTuple):
    """The folds that the trials use. Its counts are over all ranks."""

    of_rows: Array  # the fold of each of this rank's training rows, or NEVER
    held_out: dict[int, float]  # for each fold that is used, its part of `rows`
    rows: float  # that the training rows stand for; see `_rows_in_a_weight`
    subjects: int  # in the folds that are used. Without any, each row is one


def deal_folds(team: Team, shard: Shard, own: list[int], seed: int) -> Folds:
    train = shard.train
    weights = train.tags.weights_or_ones(len(train.labels))
    weights = weights * _rows_in_a_weight(team, weights)
    subjects = np.arange(len(weights)) if train.tags.subjects is None else train.tags.subjects
    of_rows = _assigned(shard, own, seed)
    of_rows[np.isin(subjects, subjects[_has_rare_class(team, shard, weights)])] = NEVER

    # Each agent counts its own subjects, so that the counts do not depend on which agents share a rank.
    is_first = np.zeros(len(weights), bool)
    for span in train.spans():
        is_first[span.start + Subjects(subjects[span]).first_rows] = True
    folds = [NEVER, *range(max(team.gather(int(of_rows.max()) + 1, int, DOING)))]
    own_sums = [(weights[of_rows == fold].sum(), is_first[of_rows == fold].sum()) for fold in folds]
    rows, subject_counts = team.sum(np.transpose(own_sums), DOING)

    used = [place for place, fold in enumerate(folds) if fold != NEVER and rows[place]]
    if train.tags.folds is None:
        used = used[: max(round(FOLDS * ENOUGH_ROWS / subject_counts.sum()), 1)]
    held_out = {folds[place]: float(rows[place]) for place in used}
    return Folds(of_rows, held_out, float(rows.sum()), int(subject_counts[used].sum()))


def _rows_in_a_weight(team: Team, weights: Array) -> float:
    """A weight may count rows, but it may also have any unit. So the mean row stands for at least one, and a few."""
    rows, total = team.sum([len(weights), weights.sum()], DOING)
    mean = float(total / rows)
    return min(max(mean, 1), MOST_ROWS_IN_ONE) / mean


def _assigned(shard: Shard, own: list[int], seed: int) -> Array:
    """Each row's fold."""
    train = shard.train
    if train.tags.folds is not None:
        folds = train.tags.folds.copy()
    elif train.tags.subjects is not None:
        folds = (FOLDS * lots(train.tags.subjects, seed, Stream.VALIDATION)).astype(int)
    else:
        dealt = [
            _deal(labels, bool(shard.schema.classes), generator(seed, Stream.VALIDATION, agent))
            for agent, (_, labels) in zip(own, train.each(), strict=True)
        ]
        folds = np.concatenate(dealt)
    for span in train.spans():
        if np.ptp(folds[span]) == 0:  # an agent must keep a row to train on
            folds[span] = NEVER
    return folds


def _has_rare_class(team: Team, shard: Shard, weights: Array) -> Array:
    """For each row."""
    labels = shard.train.labels
    classes = shard.schema.classes
    if not classes:
        return np.zeros(len(labels), bool)
    is_rare = class_counts(team, labels, len(classes), weights) <= RARE_CLASS
    if np.count_nonzero(~is_rare) < 2:  # rows of one class would reward never predicting another
        is_rare[:] = True
    return is_rare[labels]


def _deal(labels: Array, by_class: bool, rng: np.random.Generator) -> Array:
    """One agent's rows go to the folds in turn, class by class, so that each fold gets its share of each class.

    The first fold is drawn too, or the rows of tiny sites would all land in the same ones.
    """
    order = rng.permutation(len(labels))
    if by_class:
        order = order[np.argsort(labels[order], kind="stable")]
    folds = np.empty(len(labels), int)
    folds[order] = (rng.integers(FOLDS) + np.arange(len(labels))) % FOLDS
    return folds
