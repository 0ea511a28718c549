"""Getting all agents to agree on whether the labels are classes, and on which."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.discretion import told_labels
from ..data.labels import (
    LabelSet,
    as_labels,
    check_conventions,
    check_numbers,
    class_values,
    class_vocabulary,
    rounded,
    to_indices,
)
from ..data.schema import ITEMS
from ..data.shard import Shard
from ..errors import InputError, listing
from ..models.set_up import SetUp
from ..options import Earlier, Options
from ..runtime.team import Team

DOING = "finding the classes"
FEWEST_ORDERED = 6  # values; with fewer, little is lost by taking a scale for classes
MANY_ORDERED = 11  # more than there are digits
THIN_TAIL = 0.1  # the rows of the highest value, as a share of those of the commonest


class _RankLabels(NamedTuple):
    """The distinct labels that one rank holds."""

    sites: dict[str, LabelSet]  # of the training rows, by the names of its sites
    test: LabelSet


def _with_original_labels(shard: Shard, source: str) -> Shard:
    """Turn a data file's class indices back into the labels that they stand for."""
    classes = shard.schema.classes
    if not classes:
        return shard
    for labels in (shard.train.labels, shard.test.labels):
        if labels.dtype == object or not np.isin(labels, np.arange(len(classes))).all():
            raise InputError(f"{source} has labels that are not indices of its {len(classes)} classes.")
    values = as_labels(class_values(classes))
    return shard.map_labels(lambda indices: values[indices.astype(np.intp)])


def _task(shard: Shard, options: Options) -> str | None:
    """What the labels are, if the user, the model or the conversion of a raw file has settled it."""
    if options.settled_task:
        return options.settled_task
    if options.model in ("logistic", "softmax") or Earlier.TASK_FROM_VALUES in options.earlier_reading:
        return None
    converted_as_values = shard.schema.label is not None and not shard.schema.classes
    return "regression" if converted_as_values else None


def _distinct_labels(shard: Shard, names: list[str]) -> _RankLabels:
    own_labels = [labels for _, labels in shard.train.each()] if len(names) > 1 else [shard.train.labels]
    sites = {name: LabelSet().add(labels) for name, labels in zip(names, own_labels, strict=True)}
    return _RankLabels(sites, LabelSet().add(shard.test.labels))


def _told(own: _RankLabels, site: str, task: str | None, source: str) -> _RankLabels:
    """No test label leaves. One that no site trains on is this site's own error."""
    (labels,) = own.sites.values()
    return _RankLabels({site: told_labels(labels, task, source)}, LabelSet(set(), own.test.rows, own.test.outputs))


def _check_same_outputs(label_sets: list[LabelSet]) -> None:
    shapes = {labels.outputs for labels in label_sets}
    if len(shapes) > 1:
        raise InputError(f"the rows differ in how many labels they have: {sorted(map(math.prod, shapes))}.")


def _find_classes(train: LabelSet, test: LabelSet, task: str | None, model: str | None) -> list[str] | None:
    """The classes of the whole job, or None if its labels are values to regress on."""
    # Binary test labels may follow the other convention, -1 for 0 or 0 for -1, and that makes no third class.
    binary = train.values in ({0, 1}, {-1, 1}) and test.values <= {-1, 0, 1}
    labels = train if binary else LabelSet.union([train, test])
    discrete = all(isinstance(value, str) or float(value).is_integer() for value in labels.values)
    if not task and model == "softmax" and discrete:
        task = "classification"
    return labels.classes(task)


def _conventions_were_checked(shard: Shard, sites: list[LabelSet]) -> bool:
    """They were when a table was encoded: for any labels of a file, and for the text labels of frames."""
    if not shard.schema.layout:
        return False
    from_file = shard.schema.label is not None
    return from_file or all(isinstance(value, str) for site in sites for value in site.values)


def _with_classes(shard: Shard, classes: list[str] | None, source: str) -> Shard:
    shard = shard._replace(schema=replace(shard.schema, classes=classes))
    if not classes:
        return shard.map_labels(rounded)
    vocabulary = class_vocabulary(classes)
    return shard.map_labels(lambda labels: to_indices(labels, vocabulary, source))


def number_classes(set_up: SetUp, shard: Shard, site_names: list[str]) -> Shard:
    """The shard with the classes in its schema, if the labels are any, and their indices as its labels.

    `site_names` are as `RowSource` has them.
    """
    if not shard.has_labels:
        return shard
    team = set_up.team
    options = set_up.options
    task = _task(shard, options)
    source = listing(site_names, 3) or options.data
    shard = team.each(DOING, lambda: _with_original_labels(shard, source))
    own = _distinct_labels(shard, site_names or [f"{source} on rank {team.rank}"])
    if team.is_sites:
        own = team.each(DOING, lambda: _told(own, team.own_name, task, source))
    ranks = team.gather(own, _RankLabels, DOING)
    by_name = {name: site for rank in ranks for name, site in rank.sites.items()}
    sites = list(by_name.values())
    tests = [rank.test for rank in ranks]

    def decide() -> list[str] | None:
        _check_same_outputs(sites + tests)
        check_numbers(by_name, task)
        classes = shard.schema.classes
        if task == "regression" or not classes:
            classes = _find_classes(LabelSet.union(sites), LabelSet.union(tests), task, options.model)
            if site_names and not _conventions_were_checked(shard, sites):
                set_up.reporter.remark_all(check_conventions(by_name, task, classes))
        return classes

    numbered = team.each(DOING, lambda: _with_classes(shard, set_up.pooled.get("classes", decide), source))
    if not task and options.model in (None, "auto", "mlp") and shard.schema.kind not in ("image", ITEMS):
        set_up.reporter.remark_all(_notes_on_ordered_classes(team, numbered))
    return numbered


def _notes_on_ordered_classes(team: Team, shard: Shard) -> list[str]:
    """Counts and ratings pass for classes. Unlike those they have many values, or thin out towards the highest."""
    classes = shard.schema.classes or []
    if len(classes) < FEWEST_ORDERED or class_values(classes).dtype.kind != "i":
        return []
    counts = team.sum(np.bincount(shard.train.labels, minlength=len(classes)), DOING)
    if len(classes) < MANY_ORDERED and counts[-1] > THIN_TAIL * counts.max():
        return []
    return [
        f"the labels, whole numbers from {classes[0]} to {classes[-1]}, were taken for {len(classes):,} classes with "
        "no order. If they are counts or amounts, add --task regression; if not, --task classification"
    ]


def notes_on_several_labels(shard: Shard, options: Options) -> list[str]:
    """For a shard whose labels are as its model takes them."""
    if shard.train.labels.ndim == 1 or _task(shard, options) == "regression":
        return []
    return [f"each row has {shard.train.labels.shape[1]} labels; they were taken for values, and not for classes"]
