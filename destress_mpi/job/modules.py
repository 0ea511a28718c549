"""Set-up of a torch module: the run's own copy of it, its precision, its labels, and whether all ranks have one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..arrays import Array, Rows, Stream, generator
from ..data.shard import Samples, Shard
from ..errors import InputError, JobError, listing
from ..models.item_arrays import Arrays
from ..models.item_reader import ItemReader
from ..models.items import Items
from ..models.module_record import ModuleRecord
from ..models.pytorch import TorchModel
from ..models.torch_frozen import frozen_names, notes_on_modes
from ..options import Earlier
from ..runtime.team import Team
from . import classes, item_loading, item_survey, module_labels
from .module_labels import PROBED_ROWS
from .opening import Job

DOING = "trying the module"


class _TorchError(InputError):
    """torch could not run the module, as against a refusal by one of our own checks."""


class Fitted(NamedTuple):
    """A module that has been tried on some rows."""

    model: TorchModel
    shard: Shard  # with the labels as it takes them
    start: Array


def fit_module(job: Job, given: TorchModel, shard: Shard) -> Fitted:
    """All ranks call this together."""
    team = job.team
    notes: list[str] = []
    model = team.each(DOING, lambda: _own_copy(job, given, notes), slow=True)
    _check_same_module(team, model.record)
    shard = _in_its_form(job, model, shard, notes)
    fitted = team.each(DOING, lambda: _fit_in_some_precision(job, model, shard, notes), slow=True)
    forms = set(team.gather((fitted.start.dtype.name, model.record.class_axis), DOING))
    if len(forms) > 1:
        raise team.agreed(InputError("the ranks' modules differ in their precision, or in the shape of their outputs."))
    for note in dict.fromkeys(team.gather_joined(notes, DOING)):
        job.reporter.remark(note)
    return fitted


def _began_earlier(job: Job) -> bool:
    return Earlier.WHOLE_MODULE_TRAINS in job.options.earlier_reading


def _own_copy(job: Job, given: TorchModel, notes: list[str]) -> TorchModel:
    recorded = job.earlier.module if job.earlier else None
    if recorded or _began_earlier(job):
        if recorded:
            _check_unchanged(given, recorded)
        model = given.as_recorded(recorded)
    else:
        model = given.as_it_is_now()
        notes += notes_on_modes(given.module)
    model.began_earlier = _began_earlier(job)
    return model


def _check_unchanged(given: TorchModel, recorded: ModuleRecord) -> None:
    """A resumed run trains the parameters that it began with, by the loss that it began with."""
    remedy = "To go on otherwise, write the run into the module with TorchModel(module).load(run), and start a new one."
    were_frozen = {name for name, _ in given.module.named_parameters() if name in recorded.fixed}
    changed = sorted(were_frozen ^ frozen_names(given.module))
    if changed:
        raise InputError(f"cannot resume: {listing(changed, 4)} have been frozen or unfrozen since. {remedy}")
    if recorded.loss not in (None, given.loss_name):
        raise InputError(f"cannot resume: the loss was {recorded.loss}, and is now {given.loss_name}. {remedy}")


def _check_same_module(team: Team, record: ModuleRecord) -> None:
    """Only the trainable parameters are handed on from agent 0, so all the rest must be the same already."""
    first = team.broadcast(record, DOING)

    def check() -> None:
        different = first.differences(record.fixed) or record.differences(first.fixed)
        if different:
            raise InputError(
                f"ranks 0 and {team.rank} differ in the module's frozen weights or buffers: {different}. Load the same "
                "pretrained weights on every rank, or call torch.manual_seed with one seed before building it."
            )
        if first.held != record.held:
            raise InputError(f"ranks 0 and {team.rank} differ in which of the module's layers are in eval().")

    team.each(DOING, check)


def _in_its_form(job: Job, model: TorchModel, shard: Shard, notes: list[str]) -> Shard:
    """Flat rows become items, and items lose their array of labels, where the model needs that."""
    if not isinstance(shard.train.rows, Items):
        if model.collate:
            raise job.team.agreed(
                InputError("`collate` is for a Dataset or dense arrays, and not for files or frames.")
            )
        if not (model.batch_loss or (model.wants_classes and shard.train.labels.ndim > 1)):
            return shard
        shard = _as_items(classes.as_values(shard), job.options.seed)
    elif model.collate and not model.batch_loss:
        shard = item_loading.with_labels(job, item_loading.without_labels(shard), model.collate)
        if shard.train.rows.has_labels:
            shard = classes.agree(job, shard, own_data=True, notes=notes)
    if model.batch_loss or (model.wants_classes and shard.train.labels.ndim > 1):
        return item_loading.without_labels(shard)
    return shard


def _as_items(shard: Shard, seed: int) -> Shard:
    parts = (shard.train, shard.test)
    reader = ItemReader([Arrays(part.rows, part.labels) for part in parts], seed)
    width = shard.train.rows.shape[1]
    train, test = (part._replace(rows=Items(reader, reader.numbers(at), width)) for at, part in enumerate(parts))
    return shard._replace(train=train, test=test)


def _fit_in_some_precision(job: Job, model: TorchModel, shard: Shard, notes: list[str]) -> Fitted:
    """Flat rows go through the module in the precision of --dtype, unless it cannot work in that."""
    if job.earlier:  # The model has the run's record, which says whether it keeps its own.
        return _fit(job, model, shard, job.earlier.resolved.dtype, notes)
    dtype = job.options.dtype
    if not _keeps_own_precision(job, model, shard):
        try:
            return _fit(job, model, shard, dtype, notes)
        except _TorchError:
            if model.own_dtype != dtype:
                notes.append(f"the module does not work in {dtype}, so the run is in {model.own_dtype}")
    model.keep_own_precision()
    return _fit(job, model, shard, model.own_dtype, notes)


def _keeps_own_precision(job: Job, model: TorchModel, shard: Shard) -> bool:
    if "dtype" in job.request.given and job.options.dtype != model.own_dtype:
        return False
    return isinstance(shard.train.rows, Items) or model.has_bfloat16


def _fit(job: Job, model: TorchModel, shard: Shard, dtype: str, notes: list[str]) -> Fitted:
    start = model.initial(generator(job.options.seed, Stream.START)).astype(dtype, copy=False)
    own_notes: list[str] = []

    def attempt() -> Shard:
        labelled = _with_its_labels(job, model, start, shard, own_notes)
        train = labelled.train
        own_notes.extend(model.try_out(start, train.rows[:PROBED_ROWS], train.labels[:PROBED_ROWS]))
        return labelled

    labelled = _explaining_failures(attempt, model, shard.train)
    _try_test_rows(model, start, labelled.test)
    notes += own_notes
    return Fitted(model, labelled, start)


def _try_test_rows(model: TorchModel, x: Array, test: Samples) -> None:
    """Else the run might not see them until it has trained."""
    if not (isinstance(test.rows, Items) and len(test.labels)):
        return
    try:
        model.mean_loss(x, test.rows[:PROBED_ROWS], test.labels[:PROBED_ROWS])
    except (JobError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"the module takes the training rows, but fails on the test rows: {cause}.") from error


def _with_its_labels(job: Job, model: TorchModel, x: Array, shard: Shard, notes: list[str]) -> Shard:
    rows = shard.train.rows
    if isinstance(rows, Items):
        model.record = replace(model.record, input_shape=item_survey.input_shape(rows))
    model.expect(len(shard.schema.classes or ()))
    if model.collate and item_survey.is_random(model.collate, rows):
        notes.append("`collate` draws random numbers, and scores and predictions go through it too")
    if model.batch_loss:
        return module_labels.with_counted_labels(model, shard, notes)
    if isinstance(rows, Items) and not rows.has_labels:
        return module_labels.with_dense_labels(model, x, shard, notes)
    if not _began_earlier(job):
        shard = module_labels.with_places(model, x, shard, notes)
        model.expect(len(shard.schema.classes or ()))
    shard = classes.with_labels_for(model, shard)
    if isinstance(rows, Items):
        return module_labels.with_relabelling(model, shard)
    return shard


def _explaining_failures(attempt: Callable[[], Shard], model: TorchModel, train: Samples) -> Shard:
    """A module that does not fit the rows is to fail now, before there is any output."""
    try:
        return attempt()
    except (JobError, MemoryError):
        raise
    except Exception as error:
        raise _TorchError(_explanation(error, model, train.rows)) from error


def _explanation(error: Exception, model: TorchModel, rows: Rows) -> str:
    cause = " ".join(str(error).split()).rstrip(".")
    if not isinstance(rows, Items):
        return f"the model cannot take these rows of {rows.shape[1]:,} features: {cause}."
    failure = f"failed on the first rows with {type(error).__name__}: {cause}."
    if not (rows.reader.keeps_types or model.takes_indices):
        failure += " Arrays reach it as floats; a TensorDataset keeps whole numbers."
    if model.batch_loss:
        return f"batch_loss {failure}"
    remedy = "To call it in another way, give TorchModel a function batch_loss(module, batch)."
    return f"module(inputs) or its loss {failure} {remedy}"
