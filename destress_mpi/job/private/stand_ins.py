"""Made-up rows that follow from the declaration alone. The model is set up on them, and so tells of no others."""

from dataclasses import replace

import numpy as np

from ... import pytorch
from ...arrays import Array, Rows, is_sparse
from ...data.labels import class_values
from ...data.schema import ITEMS
from ...data.shard import Samples, Shard
from ...rows.declared.declaration import Span
from ...training.problem import Problem


def made_up(real: Shard, label_range: Span | None, dtype: str) -> Shard:
    """It takes only the form of the `real` rows. The first agent has a row of each class, in their order.

    Each agent has both ends of a range of labels, so that standardising those brings the range to -1 to 1.
    """
    classes = real.schema.classes
    agents = len(real.train.sizes)
    if classes:
        by_agent = [np.arange(len(classes)), *[np.arange(2)] * (agents - 1)]
    else:
        by_agent = [np.multiply.outer(label_range or (), np.ones(real.train.labels.shape[1:]))] * agents
    labels = np.concatenate(by_agent)
    if real.schema.kind == ITEMS:
        rows = pytorch.made_up_items(real.train.rows, class_values(classes)[labels] if classes else labels)
    else:
        rows = _matrix(len(labels), real.schema.features, is_sparse(real.train.rows), dtype)
    train = Samples(rows, labels, np.array([len(each) for each in by_agent]))
    return Shard(train, train.emptied(), real.schema)


def as_the_model_takes_them(real: Samples, problem: Problem, classes: int) -> Samples:
    """Set-up may have numbered or scaled the made-up labels anew. This does the same to the real ones."""
    if classes:
        real = real._replace(labels=problem.loss.labels[:classes][real.labels.astype(np.intp)])
    if problem.label_scaling and not classes:
        real = problem.label_scaling.standardised(real)
    if problem.schema.kind == ITEMS:
        real = real._replace(rows=replace(real.rows, relabel=problem.loss.rows.relabel))
    return real


def _matrix(count: int, width: int, sparse: bool, dtype: str) -> Rows:
    """Of zeros and ones, which suit an embedding too."""
    if sparse:
        from scipy.sparse import csr_array

        return csr_array((np.ones(count, dtype), np.arange(count) % width, np.arange(count + 1)), (count, width))
    rows: Array = np.add.outer(np.arange(count), np.arange(width)) % 2
    return rows.astype(dtype)
