"""Trying a torch module on a few rows, in all the ways that a run will use it, before there is any output."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import torch

from ...arrays import Array, Rows
from ...data.shard import Samples, Shard
from ...errors import InputError, JobError
from ..batches import Batch
from ..datasets.items import Items
from ..graph import has_reentrant_checkpoint
from ..meanings import Meaning, conversion_for, meaning_of, takes_scores
from ..objective import ModuleObjective
from ..outputs import main_output
from ..working_copy import Mode
from .labels import PROBED_ROWS
from .observing import copy_gradient_hooks, notes_on_reach, recording_types, refusing_changed_buffers

SPACED_ROWS = 8  # on which a loss of the user's is tried, besides those with extreme labels
SHAKES = (-3, 3)  # deviations of the noise on each parameter, far beyond their usual size


class TorchError(InputError):
    """torch could not run the module, as against a refusal by one of our own checks."""


def try_module(model: ModuleObjective, x: Array, shard: Shard, is_resumed: bool) -> list[str]:
    """Set the model up for what the trial shows, and return notes. A resumed run keeps what it began with."""
    train = shard.train
    notes = []
    with explaining_failures(model, train.rows):
        if not model.batch_loss:
            notes += _fit_outputs(model, x, train, is_resumed)
            varied = _varied_rows(model, train)
            notes += model.fit_shapes(x, train.rows[varied], train.labels[varied], is_resumed)
        notes += try_out(model, x, train.rows[:PROBED_ROWS], train.labels[:PROBED_ROWS])
        _try_scores(model, x, train)
    try:
        _try_scores(model, x, shard.test)
    except (JobError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"the module takes the training rows, but fails on the test rows: {_cause(error)}.") from error
    return notes


def _fit_outputs(model: ModuleObjective, x: Array, train: Samples, is_resumed: bool) -> list[str]:
    """Convert outputs that are not what the loss takes them for. A module may end in a softmax only in eval()."""
    meanings = {mode: _meaning(model, x, train.rows[:PROBED_ROWS], mode == "train") for mode in ("train", "eval")}
    found = {mode: conversion_for(model.torch_loss, meaning) for mode, meaning in meanings.items()}
    conversions = {mode: conversion for mode, conversion in found.items() if conversion}
    if not is_resumed:
        model.record = replace(model.record, conversions=conversions)
    if model.torch_loss.is_divergence and meanings["train"] is not Meaning.LOGARITHMS:
        return [
            f"{model.loss_name} takes log-probabilities, but the module gives {meanings['train']}. End it in LogSoftmax"
        ]
    if Meaning.BOUNDED in meanings.values() and takes_scores(model.torch_loss):
        return [
            "the module's outputs stay between 0 and 1, as probabilities do, but they are taken for scores. End it "
            "without that step, or in torch's own Sigmoid or Softmax"
        ]
    if not conversions:
        return []
    mode, conversion = next(iter(conversions.items()))
    fact = f"the module's outputs are {meanings[mode]}"
    if len(conversions) == 1:
        (other_mode,) = meanings.keys() - conversions.keys()
        fact = f"the module's outputs in {other_mode}() pass for {meanings[other_mode]}. "
        fact += f"Those in {mode}() are {meanings[mode]}"
    if conversions != model.record.conversions:
        return [f"{fact}, but this run began by taking them for something else, and goes on so. Start a new one"]
    if not model.torch_loss.is_known:
        return [f"{fact}. Predictions take them as such, and the loss must too"]
    return [f"{fact}, which {model.loss_name} does not take, so it gets their {conversion}"]


def _meaning(model: ModuleObjective, x: Array, rows: Rows, training: bool) -> Meaning:
    """Scores may look like probabilities at the start, but not with any parameters whatever."""
    outputs = model.raw_outputs(x, rows, training)
    if meaning_of(outputs, model.class_axis) is Meaning.SCORES:
        return Meaning.SCORES
    shake = np.random.default_rng(0).standard_normal(len(x), x.dtype)
    other_outputs = []
    for distance in SHAKES:
        with suppress(Exception):  # A module may refuse what such parameters give.
            other_outputs.append(model.raw_outputs(x + distance * shake, rows, training).detach())
    return meaning_of(outputs, model.class_axis, other_outputs)


def _varied_rows(model: ModuleObjective, train: Samples) -> Array:
    """A loss may leave rows out by their labels, so these have the least and the greatest of each."""
    if model.record.dense:  # The outputs may be huge.
        return np.arange(len(train.labels))[:PROBED_ROWS]
    labels = train.labels.reshape(len(train.labels), -1)
    spaced = np.linspace(0, len(labels) - 1, SPACED_ROWS).astype(int)
    rows = dict.fromkeys([*labels.argmin(axis=0), *labels.argmax(axis=0), *spaced])
    return np.array(list(rows))[: max(model.chunk_rows, PROBED_ROWS)]


def try_out(model: ModuleObjective, x: Array, rows: Rows, labels: Array) -> list[str]:
    """Take gradients as training and scoring do, but change nothing. Learn what that shows, and return notes."""
    batch, labels = model.fetch(rows, labels)
    notes = _try_training(model, x, batch, labels) + _try_scoring(model, x, batch, labels)
    if model.batch_loss:
        return notes
    with torch.no_grad(), model.running(x, batch, mode=Mode.EVALUATION) as (module, inputs):
        _, note = main_output(module(inputs))
    return [*notes, note] if note else notes


def _try_training(model: ModuleObjective, x: Array, batch: Batch, labels: Array) -> list[str]:
    statistics = model.statistics
    trial_x = x.copy()
    working = model.working
    working.may_write = False
    notes = []
    with (
        refusing_changed_buffers(working),
        recording_types(working.module) as types,
        torch.enable_grad(),
        model.running(trial_x, batch, noise=0) as (module, inputs),
    ):
        loss, count = model.batch_mean(module, inputs, batch, labels)
        model.returns_count = count is not None
        working.needs_backward = has_reentrant_checkpoint(loss)
        if not model.began_earlier:
            notes += notes_on_reach(loss, model.module, working)
            notes += copy_gradient_hooks(model.module, working)
    model.statistics = statistics
    working.may_write = not np.array_equal(trial_x, x)
    model.coarsest_rounding = max((float(torch.finfo(dtype).eps) for dtype in types), default=0.0)
    return notes


def _try_scoring(model: ModuleObjective, x: Array, batch: Batch, labels: Array) -> list[str]:
    """A detector, for one, returns its losses only in training."""
    model.scoring_mode = Mode.EVALUATION
    try:
        model.differentiate(x, batch, labels, None)
    except MemoryError:
        raise
    except Exception as error:
        model.scoring_mode = Mode.STEADY
        model.differentiate(x, batch, labels, None)
        return [
            f"the loss or its gradient fails in eval() with {type(error).__name__}, so losses are scored in "
            "training mode, with only the layers for dropout and normalisation in eval()"
        ]
    return []


def _try_scores(model: ModuleObjective, x: Array, samples: Samples) -> None:
    """Else a run might not ask for them until it has trained."""
    if len(samples.labels):
        rows = samples.rows[:PROBED_ROWS]
        labels = samples.labels[:PROBED_ROWS]
        model.mean_loss(x, rows, labels)
        model.errors(x, rows, labels)


@contextmanager
def explaining_failures(model: ModuleObjective, rows: Rows) -> Iterator[None]:
    """Turn what the user's code raises into an error that all ranks report."""
    try:
        yield
    except (JobError, MemoryError):
        raise
    except Exception as error:
        raise TorchError(_explanation(error, model, rows)) from error


def _cause(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")


def _explanation(error: Exception, model: ModuleObjective, rows: Rows) -> str:
    if not isinstance(rows, Items):
        return f"the model cannot take these rows of {rows.shape[1]:,} features: {_cause(error)}."
    failure = f"failed in a trial with {type(error).__name__}: {_cause(error)}."
    if not (rows.reader.keeps_types or model.takes_indices):
        failure += " Arrays reach it as floats; a TensorDataset keeps whole numbers."
    if model.batch_loss:
        return f"batch_loss {failure}"
    remedy = "To call it in another way, give TorchModel a function batch_loss(module, batch)."
    return f"module(inputs) or its loss {failure} {remedy}"
