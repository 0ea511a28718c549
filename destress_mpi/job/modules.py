"""Set-up of a torch module: the run's own copy of it, its precision, its labels, and whether all ranks have one."""

from dataclasses import replace
from typing import NamedTuple

from ..arrays import Array, Stream, generator
from ..data.shard import Shard
from ..errors import InputError, listing
from ..models.item_arrays import Arrays
from ..models.item_classes import REMEDY
from ..models.item_reader import ItemReader
from ..models.items import Items
from ..models.module_record import ModuleRecord
from ..models.pytorch import TorchModel
from ..models.torch_frozen import frozen_names, notes_on_modes
from ..options import Earlier
from ..rows import classes
from ..runtime.team import Team
from . import item_loading, item_survey, module_labels
from .module_counts import with_counts
from .module_trial import TorchError, explaining_failures, try_module
from .opening import Job

DOING = "trying the module"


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
    shard = _in_its_form(job, model, shard)
    is_column = team.each(DOING, lambda: _has_label_column(model, shard))
    model.reads_labels = not shard.has_labels
    model.has_label_column = any(team.gather(is_column, bool, DOING))
    fitted = team.each(DOING, lambda: _fit_in_some_precision(job, model, shard, notes), slow=True)
    record = model.record
    form = repr((fitted.start.dtype, record.class_axis, record.shapes, record.conversions, model.returns_count))
    if len(set(team.gather(form, str, DOING))) > 1:
        raise team.agreed(InputError("the ranks' modules differ in their precision, their outputs or their loss."))
    if model.batch_loss:
        fitted = fitted._replace(shard=with_counts(job, model, fitted.start, fitted.shard, notes))
    job.reporter.remark_all(team.gather_joined(notes, str, DOING))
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
    first = team.broadcast(record, ModuleRecord, DOING)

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


def _in_its_form(job: Job, model: TorchModel, shard: Shard) -> Shard:
    """Flat rows become items, and items lose their array of labels, where the model needs that."""
    if not isinstance(shard.train.rows, Items):
        if model.collate:
            raise job.team.agreed(
                InputError("`collate` is for a Dataset or dense arrays, and not for files or frames.")
            )
        if not (model.batch_loss or (model.wants_classes and shard.train.labels.ndim > 1)):
            return shard
        shard = _as_items(classes.as_values(shard), job.options.seed)
    elif shard.train.rows.named_because and (model.collate or model.batch_loss):
        cause = shard.train.rows.named_because
        raise job.team.agreed(InputError(f"{cause}. batch_loss and collate get the numbers as they are. {REMEDY}."))
    elif model.collate and not model.batch_loss:
        shard = item_loading.with_labels(job.set_up, item_loading.without_labels(shard), model.collate)
        shard = classes.agree(job.set_up, shard, own_data=True)
    if model.batch_loss or (model.wants_classes and shard.train.labels.ndim > 1):
        return item_loading.without_labels(shard)
    return shard


def _has_label_column(model: TorchModel, shard: Shard) -> bool:
    rows = shard.train.rows
    if model.batch_loss:
        return False
    if not isinstance(rows, Items):
        return shard.has_label_column
    labels = next(item_survey.label_blocks(rows[: module_labels.PROBED_ROWS], model.collate))
    return labels is not None and labels.shape[1:] == (1,)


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
        except TorchError:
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
    with explaining_failures(model, shard.train.rows):
        labelled = _with_its_labels(job, model, start, shard, own_notes)
    own_notes += try_module(model, start, labelled, is_resumed=job.earlier is not None)
    notes += own_notes
    return Fitted(model, labelled, start)


def _with_its_labels(job: Job, model: TorchModel, x: Array, shard: Shard, notes: list[str]) -> Shard:
    rows = shard.train.rows
    if isinstance(rows, Items):
        input_shape = item_survey.input_shape(rows)
        model.record = replace(model.record, input_shape=input_shape, named_labels=bool(rows.named_because))
        model.record = replace(model.record, class_numbers=rows.class_numbers)
    model.expect(len(shard.schema.classes or ()))
    if model.collate and item_survey.is_random(model.collate, rows):
        notes.append("`collate` draws random numbers, and scores and predictions go through it too")
    if model.batch_loss:
        return shard
    if not shard.has_labels:
        return module_labels.with_dense_labels(model, x, shard, notes)
    if not _began_earlier(job):
        shard = module_labels.with_places(model, x, shard, notes)
        model.expect(len(shard.schema.classes or ()))
    shard = classes.with_labels_for(model, shard)
    if isinstance(rows, Items):
        return module_labels.with_relabelling(model, shard)
    return shard
