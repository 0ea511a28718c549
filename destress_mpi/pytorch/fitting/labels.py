"""Matching the labels to a torch module's outputs.

a row has                       the labels are                              see
one label, or a few floats      kept in the shard, as for any model         `with_places`, `with_relabelling`
labels for its tokens           read with each batch, and counted once      `with_dense_labels`
whatever a batch_loss takes     left to it, and counted if they can be      counts.py
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...data.labels import class_values, class_vocabulary, to_indices
from ...data.shard import Shard
from ...data.vocabulary import Vocabulary
from ...errors import InputError, listing
from ..datasets.items import Items
from ..datasets.source import map_items
from ..datasets.survey import as_kept, label_blocks
from ..dense_loss import find_class_axis
from ..losses import ignore_index
from ..objective import ModuleObjective

PROBED_ROWS = 2  # the fewest that batch normalisation takes, and that `squeeze` leaves an axis for


def with_places(model: ModuleObjective, x: Array, shard: Shard, notes: list[str]) -> Shard:
    """Whole-number labels that are places among the module's outputs keep them, as they do in torch.

    The classes are then all its outputs. Other labels are numbered from 0 in their order.
    """
    if not (model.classifies or model.wants_classes) or shard.train.labels.ndim > 1:
        return shard
    outputs = model.outputs(x, shard.train.rows[:PROBED_ROWS])[0].size
    ignored = ignore_index(model.loss)
    names = shard.schema.classes
    if not names:  # There were too many distinct labels to take them for classes.
        for labels in (shard.train.labels, shard.test.labels):
            check_places(labels, outputs, ignored)
        return _with_all_outputs(shard, outputs)

    values = class_values(names)
    is_counting = len(names) > 1 and np.array_equal(values, np.arange(len(names)))
    # For flat rows, the labels 0, 1, ... are all the classes that there are, and further outputs are spare.
    has_spare_outputs = is_counting and not isinstance(shard.train.rows, Items)
    are_places = outputs > 1 and values.dtype.kind == "i" and _are_places(values, outputs, ignored).all()
    if are_places and not has_spare_outputs:
        return _with_all_outputs(shard.with_label_values(), outputs)
    if outputs > len(names):
        notes.append(
            f"the {len(names)} classes {listing(names, 4)} use the first {len(names)} of the module's {outputs} "
            "outputs, and predictions ignore the others"
        )
    elif outputs > 1 and values.dtype.kind == "i" and not is_counting:
        note = f"the labels {listing(names, 4)} are numbered from 0, so the module's first output is for {names[0]}"
        if values.min() < 0:
            note += f". If {values.min()} marks rows without a label, make it the loss's ignore_index"
        notes.append(note)
    return shard


def _are_places(labels: Array, outputs: int, ignored: int | None) -> Array:
    return ((labels >= 0) & (labels < outputs) & (labels == np.round(labels))) | (labels == ignored)


def check_places(labels: Array, outputs: int, ignored: int | None) -> None:
    if labels.dtype.kind not in "biuf":
        raise InputError("a row has several texts as labels. Give class indices from 0.")
    stray = labels[~_are_places(labels.astype(float), outputs, ignored)]
    if len(stray):
        raise InputError(
            f"the loss needs class indices from 0 to {outputs - 1}, for the module's {outputs} outputs, but there is "
            f"the label {stray[0]:g}. If it is to be left out, make it the loss's ignore_index. For labels that are "
            "values, give TorchModel another loss."
        )


def _with_all_outputs(shard: Shard, outputs: int) -> Shard:
    shard = shard.map_labels(lambda labels: labels.astype(np.intp))
    return shard._replace(schema=replace(shard.schema, classes=[str(place) for place in range(outputs)]))


def with_relabelling(model: ModuleObjective, shard: Shard) -> Shard:
    """A label may be drawn together with its input, so each batch's own are used. They need what the shard's had."""
    vocabulary = None
    names = shard.schema.classes
    if names:
        values = class_values(names)
        keeps_places = np.array_equal(values, np.arange(len(names))) and names != ["0", "1"]  # -1 may stand for 0
        if values.dtype.kind == "U" or (model.classifies and not keeps_places):
            vocabulary = class_vocabulary(names)
    relabel = partial(_relabelled, vocabulary, model.ignored_label, model.classifies)
    return map_items(shard, lambda items: replace(items, relabel=relabel))


def _relabelled(vocabulary: Vocabulary | None, ignored: int | None, classifies: bool, read: Array) -> Array:
    labels = as_kept(read)
    if vocabulary is None:
        return labels.astype(np.intp if classifies else float)
    if ignored is None or 0 <= ignored < len(vocabulary.values) or str(ignored) in vocabulary.values:
        return to_indices(labels, vocabulary, "the Dataset")
    indices = np.full(len(labels), ignored, np.intp)
    counts = labels != ignored
    indices[counts] = to_indices(labels[counts], vocabulary, "the Dataset")
    return indices


def with_dense_labels(model: ModuleObjective, x: Array, shard: Shard, notes: list[str]) -> Shard:
    """For a label for each token or pixel. If they are classes, this reads them all, to check and count them."""
    model.record = replace(model.record, dense=True)
    model.expect(0)
    batch, labels = model.fetch(shard.train.rows[:PROBED_ROWS], shard.train.labels[:PROBED_ROWS])
    if labels.dtype.kind not in "biuf":
        raise InputError(
            "the labels are not numbers of one shape, nor one text for each row. For such items, give TorchModel a "
            "function batch_loss(module, batch)."
        )
    if not model.classifies:
        return shard
    shape = model.outputs(x, batch).shape
    axis, note = find_class_axis(shape, labels.shape)
    if note:
        notes.append(note)
    model.record = replace(model.record, class_axis=axis)
    model.expect(0)

    counts = np.zeros(shard.train.rows.reader.starts[-1], np.int32)
    for items in (shard.train.rows, shard.test.rows):
        done = 0
        for block in label_blocks(items, model.collate):
            if block is None:
                raise InputError("some items have no labels, or labels that are not numbers.")
            if shape != labels.shape:  # else they are probabilities
                check_places(block, shape[axis], model.ignored_label)
            is_counted = (block != model.ignored_label).reshape(len(block), -1)
            counts[items.numbers[done : done + len(block)]] = is_counted.sum(axis=1)
            done += len(block)
    return map_items(shard, lambda items: replace(items, counts=counts))
