"""Getting all agents to agree on whether the labels are classes, and on which."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..data.labels import LabelSet, as_labels, check_conventions, class_values, class_vocabulary, rounded, to_indices
from ..data.shard import Shard
from ..errors import InputError
from ..options import Earlier, Options
from ..runtime.team import Team

DOING = "finding the classes"


def _as_they_came(shard: Shard, source: str) -> Shard:
    parts, classes = [shard.train.labels, shard.test.labels], shard.schema.classes
    if not classes:
        return shard
    if not all(part.dtype != object and np.isin(part, np.arange(len(classes))).all() for part in parts):
        raise InputError(f"{source} has labels that are not indices of its {len(classes)} classes.")
    values = as_labels(class_values(classes))
    return shard.relabelled([values[part.astype(np.intp)] for part in parts])


def _task(shard: Shard, options: Options) -> str | None:
    """What the labels are, if the user, the model or the conversion of a raw file has settled it."""
    if options.task:
        return options.task
    if options.model == "least-squares":
        return "regression"
    if options.model in ("logistic", "softmax") or Earlier.TASK_FROM_VALUES in options.earlier_reading:
        return None
    converted_as_values = shard.schema.label is not None and not shard.schema.classes
    return "regression" if converted_as_values else None


def agree(team: Team, shard: Shard, options: Options, own_data: bool, notes: list[str]) -> Shard:
    """The shard with the classes in its schema, if the labels are any, and their indices as its labels."""
    task = _task(shard, options)
    shard = team.each(DOING, lambda: _as_they_came(shard, options.data))
    parts: list[Array] = [shard.train.labels, shard.test.labels]
    sites = [LabelSet().add(labels) for _, labels in shard.train.each()] if own_data else [LabelSet().add(parts[0])]
    seen = team.gather((sites, LabelSet().add(parts[1])), DOING)

    def settle() -> Shard:
        classes, shapes = shard.schema.classes, {labels.outputs for sites, test in seen for labels in (*sites, test)}
        if len(shapes) > 1:
            raise InputError(f"the rows differ in how many labels they have: {sorted(map(math.prod, shapes))}.")
        if parts[0].ndim > 1 and task != "regression":
            notes.append(f"each row has {parts[0].shape[1]} labels; they were taken for values, and not for classes")
        if task == "regression" or not classes:
            everyone = [site for sites, _ in seen for site in sites]
            train, test = LabelSet.union(everyone), LabelSet.union(test for _, test in seen)
            binary = train.values in ({0, 1}, {-1, 1}) and test.values <= {-1, 0, 1}
            found = train if binary else LabelSet.union([train, test])
            whole = all(isinstance(value, str) or float(value).is_integer() for value in found.values)
            classes = found.classes(task or ("classification" if options.model == "softmax" and whole else None))
            if own_data and not shard.schema.layout:  # converted files have had this check
                notes.extend(check_conventions(everyone, task, classes))
        if classes:
            labels = [to_indices(part, class_vocabulary(classes), options.data) for part in parts]
        else:
            labels = [rounded(part) for part in parts]
        return shard._replace(schema=replace(shard.schema, classes=classes)).relabelled(labels)

    return team.each(DOING, settle)


def as_values(shard: Shard) -> Shard:
    """For a model that takes labels as they came: turn indices back into numbers, where the classes are such."""
    if shard.schema.classes and (values := class_values(shard.schema.classes)).dtype.kind != "U":
        return shard.relabelled([values[shard.train.labels], values[shard.test.labels]])
    return shard
