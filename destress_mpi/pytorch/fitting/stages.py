"""Set-up of a torch module: the run's own copy of it, its precision, its labels, and whether all ranks have one."""

from dataclasses import replace

from ...arrays import Array, Stream, generator
from ...data.shard import Shard
from ...errors import InputError, listing
from ...models.base import Fitted
from ...models.module_record import ModuleRecord
from ...models.set_up import SetUp
from ...options import Earlier
from ...rows import classes
from ...runtime.team import Team
from ..datasets.arrays import Arrays
from ..datasets.items import Items
from ..datasets.numbering import REMEDY
from ..datasets.reader import ItemReader
from ..datasets.source import with_labels, without_labels
from ..datasets.survey import input_shape, is_random, label_blocks
from ..frozen import frozen_names, notes_on_modes
from ..objective import Given, ModuleObjective
from .channels import choose_memory_format
from .counts import with_counts
from .labels import PROBED_ROWS, with_dense_labels, with_places, with_relabelling
from .trial import TorchError, explaining_failures, try_module

DOING = "trying the module"


def fit_module(set_up: SetUp, given: Given, shard: Shard) -> Fitted:
    """All ranks call this together."""
    team = set_up.team
    notes: list[str] = []
    model = team.each(DOING, lambda: _own_copy(set_up, given, notes), slow=True)
    _check_same_module(team, model.record)
    shard = _in_its_form(set_up, model, shard)
    is_column = team.each(DOING, lambda: _has_label_column(model, shard))
    model.reads_rows = isinstance(shard.train.rows, Items)
    model.reads_labels = not shard.has_labels
    model.has_label_column = any(team.gather(is_column, bool, DOING))
    fitted = team.each(DOING, lambda: _fit_in_some_precision(set_up, model, shard, notes), slow=True)
    record = model.record
    form = repr((fitted.start.dtype, record.class_axis, record.shapes, record.conversions, model.returns_count))
    if len(set(team.gather(form, str, DOING))) > 1:
        raise team.agreed(InputError("the ranks' modules differ in their precision, their outputs or their loss."))
    if model.batch_loss:
        fitted = fitted._replace(shard=with_counts(set_up, model, fitted.start, fitted.shard, notes))
    choose_memory_format(set_up, model, fitted)
    set_up.reporter.remark_all(team.share_notes(notes, DOING))
    return fitted


def _began_earlier(set_up: SetUp) -> bool:
    return Earlier.WHOLE_MODULE_TRAINS in set_up.options.earlier_reading


def _own_copy(set_up: SetUp, given: Given, notes: list[str]) -> ModuleObjective:
    recorded = set_up.began.module if set_up.began else None
    if recorded or _began_earlier(set_up):
        if recorded:
            _check_unchanged(given, recorded)
        model = ModuleObjective.recorded(given, recorded)
    else:
        model = ModuleObjective.new(given)
        notes += notes_on_modes(given.module)
    model.began_earlier = _began_earlier(set_up)
    return model


def _check_unchanged(given: Given, recorded: ModuleRecord) -> None:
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


def _in_its_form(set_up: SetUp, model: ModuleObjective, shard: Shard) -> Shard:
    """Flat rows become items, and items lose their array of labels, where the model needs that."""
    if not isinstance(shard.train.rows, Items):
        if model.collate:
            raise set_up.team.agreed(
                InputError("`collate` is for a Dataset or dense arrays, and not for files or frames.")
            )
        if not (model.batch_loss or (model.wants_classes and shard.train.labels.ndim > 1)):
            return shard
        shard = _as_items(shard.with_label_values(), set_up.options.seed)
    elif shard.train.rows.named_because and (model.collate or model.batch_loss):
        cause = shard.train.rows.named_because
        raise set_up.team.agreed(InputError(f"{cause}. batch_loss and collate get the numbers as they are. {REMEDY}."))
    elif model.collate and not model.batch_loss:
        shard = with_labels(set_up, without_labels(shard), model.collate)
        shard = classes.number_classes(set_up, shard, [set_up.team.own_name])
    if model.batch_loss or (model.wants_classes and shard.train.labels.ndim > 1):
        return without_labels(shard)
    return shard


def _has_label_column(model: ModuleObjective, shard: Shard) -> bool:
    rows = shard.train.rows
    if model.batch_loss:
        return False
    if not isinstance(rows, Items):
        return shard.has_label_column
    labels = next(label_blocks(rows[:PROBED_ROWS], model.collate))
    return labels is not None and labels.shape[1:] == (1,)


def _as_items(shard: Shard, seed: int) -> Shard:
    parts = (shard.train, shard.test)
    reader = ItemReader([Arrays(part.rows, part.labels) for part in parts], seed)
    width = shard.train.rows.shape[1]
    train, test = (part._replace(rows=Items(reader, reader.numbers(at), width)) for at, part in enumerate(parts))
    return shard._replace(train=train, test=test)


def _fit_in_some_precision(set_up: SetUp, model: ModuleObjective, shard: Shard, notes: list[str]) -> Fitted:
    """Flat rows go through the module in the precision of --dtype, unless it cannot work in that."""
    if set_up.began:  # The model has the run's record, which says whether it keeps its own.
        return _fit(set_up, model, shard, set_up.began.dtype, notes)
    dtype = set_up.options.dtype
    if not _keeps_own_precision(set_up, model, shard):
        try:
            return _fit(set_up, model, shard, dtype, notes)
        except TorchError:
            if model.own_dtype != dtype:
                notes.append(f"the module does not work in {dtype}, so the run is in {model.own_dtype}")
    model.keep_own_precision()
    return _fit(set_up, model, shard, model.own_dtype, notes)


def _keeps_own_precision(set_up: SetUp, model: ModuleObjective, shard: Shard) -> bool:
    if "dtype" in set_up.given and set_up.options.dtype != model.own_dtype:
        return False
    return isinstance(shard.train.rows, Items) or model.has_bfloat16


def _fit(set_up: SetUp, model: ModuleObjective, shard: Shard, dtype: str, notes: list[str]) -> Fitted:
    start = model.initial(generator(set_up.options.seed, Stream.START)).astype(dtype, copy=False)
    own_notes: list[str] = []
    with explaining_failures(model, shard.train.rows):
        labelled = _with_its_labels(set_up, model, start, shard, own_notes)
    own_notes += try_module(model, start, labelled, is_resumed=set_up.began is not None)
    notes += own_notes
    return Fitted(model, labelled, start)


def _with_its_labels(set_up: SetUp, model: ModuleObjective, x: Array, shard: Shard, notes: list[str]) -> Shard:
    rows = shard.train.rows
    if isinstance(rows, Items):
        named = bool(rows.named_because)
        model.record = replace(model.record, named_labels=named, class_numbers=rows.class_numbers)
        model.record = replace(model.record, input_shape=input_shape(rows))
    model.expect(len(shard.schema.classes or ()))
    if model.collate and is_random(model.collate, rows):
        notes.append("`collate` draws random numbers, and scores and predictions go through it too")
    if model.batch_loss:
        return shard
    if not shard.has_labels:
        return with_dense_labels(model, x, shard, notes)
    if not _began_earlier(set_up):
        shard = with_places(model, x, shard, notes)
        model.expect(len(shard.schema.classes or ()))
    shard = model.with_its_labels(shard)
    if isinstance(rows, Items):
        return with_relabelling(model, shard)
    return shard
