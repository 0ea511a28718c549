"""The rows and labels that a caller of the Python API passes: checking them, and making a shard of them."""

from collections.abc import Callable, Sequence, Sized
from datetime import date, time, timedelta
from operator import length_hint
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data.checks.bad_rows import (
    blank_columns,
    blank_notes,
    incomplete_rows,
    refuse_negative_counts,
    untagged_rows,
    without_weightless,
)
from ..data.frames import as_array, index_notes, is_frame
from ..data.labels import as_labels, is_absent, is_gap, is_text, rounded
from ..data.partition import Pool, share_out
from ..data.readers.base import Block, Description, row_numbers
from ..data.schema import Schema
from ..data.shard import Samples, Shard, check_finite, labels_for_run, share_sizes
from ..data.tags import NO_TAGS, Tags
from ..errors import InputError
from ..options import Earlier, Options
from .passed_tags import checked_tags, for_each_agent

# X and y as the caller has them: frames, anything that numpy or scipy takes, or lists with an entry for each agent.
UserData: TypeAlias = tuple[Any, Any]

DROP_REMEDY = "Add --missing drop to leave such rows out"
FILL_REMEDY = f"{DROP_REMEDY}, or --missing mean or --missing zero to fill them."


class Passed(NamedTuple):
    """One matrix or frame with its labels: a rank's, or one agent's."""

    prefix: str  # starts any error, as in "rank 0: test "
    rows: Any
    labels: Any
    tags: Tags = NO_TAGS

    @property
    def name(self) -> str:
        return f"{self.prefix}X"


class RankRows(NamedTuple):
    """All that one rank passed. Each list has one entry for all its agents, or one for each."""

    train: list[Passed]
    test: list[Passed]  # empty if it has no test rows

    @property
    def parts(self) -> list[Passed]:
        return self.train + self.test

    def map(self, change: Callable[[Passed], Passed]) -> "RankRows":
        return RankRows([change(part) for part in self.train], [change(part) for part in self.test])


def began_by_position(options: Options) -> bool:
    """Whether the run began in format 1 or 2, when frames were plain arrays."""
    return Earlier.FRAMES_BY_POSITION in options.earlier_reading


def first_entry(X: Any) -> Any:
    """Of a list, passing over the None of absent agents. None for anything else."""
    if not isinstance(X, list | tuple):
        return None
    return next((entry for entry in X if entry is not None), None)


def is_list_of_matrices(X: Any) -> bool:
    """As against one matrix, which may itself be a list of rows."""
    first = first_entry(X)
    return is_frame(first) or getattr(first, "ndim", 1) >= 2


def _parts(name: str, role: str, data: UserData, tags: Tags, own: Sequence[int]) -> list[Passed]:
    X, y = data
    if not is_list_of_matrices(X):
        return [_tagged(Passed(f"{name}: {role}", X, y), tags)]
    if not isinstance(y, list | tuple) or not len(X) == len(y) == len(own):
        raise InputError(
            f"{name} hosts {len(own)} agents, so lists of {role}rows and labels need {len(own)} entries each."
        )
    parts = [Passed(f"agent {agent}: {role}", rows, labels) for agent, rows, labels in zip(own, X, y, strict=True)]
    return list(map(_tagged, parts, for_each_agent(name, tags, len(own))))


def _tagged(part: Passed, given: Tags) -> Passed:
    if not given.arrays():
        return part
    count = part.rows.shape[0] if is_sparse(part.rows) else length_hint(part.rows)
    return part._replace(tags=checked_tags(part.prefix, given, part.rows, count))


def rank_rows(name: str, train_data: UserData, test_data: UserData | None, tags: Tags, own: Sequence[int]) -> RankRows:
    """Take apart the lists that have an entry for each of the `own` agents."""
    train = _parts(name, "", train_data, tags, own)
    if not test_data:
        return RankRows(train, [])
    return RankRows(train, _parts(name, "test ", test_data, NO_TAGS, own))


def _as_matrix(X: Any, dtype: str) -> Rows:
    with np.errstate(over="ignore"):  # What does not fit float32 becomes infinite, and is refused as that.
        if is_sparse(X):
            return X.tocsr().astype(dtype, copy=False)
        return np.ascontiguousarray(X, dtype)


def _with_plain_gaps(cells: Array) -> Array:
    """Objects with their gaps as labels have them: blank among texts, and NaN among numbers."""
    gaps = np.array([is_gap(cell) for cell in cells.flat], bool).reshape(cells.shape)
    filled = cells.copy()
    filled[gaps] = "" if is_text(cells) else np.nan
    return filled


def _named(cell: object) -> object:
    """A label that is no number, time or collection is a class under its text, as an interval of pandas.cut is."""
    if hasattr(cell, "__float__") or isinstance(cell, Sized | date | time | timedelta) or is_gap(cell):
        return cell
    has_name = type(cell).__repr__ is not object.__repr__  # that one shows an address
    return str(cell) if has_name else cell


def _as_label_array(y: Any, options: Options) -> Array:
    labels = as_array(y)
    if labels.dtype.kind in "Mm":
        raise TypeError("y holds dates or times.")
    if labels.dtype.kind == "U" and labels is not y:
        labels = np.asarray(y, object)  # numpy turns a NaN in a list of texts into "nan".
    if labels.dtype == object:
        cells = np.fromiter(map(_named, labels.flat), object).reshape(labels.shape)
        if not began_by_position(options):
            cells = _with_plain_gaps(cells)
        labels = np.array(cells.tolist())  # From a list, numpy works out whether the objects are numbers or texts.
    if labels.dtype.kind == "S":
        labels = labels.astype(str)
    return labels_for_run(as_labels(labels), options)


def _wrong_content(part: Passed, error: Exception) -> InputError:
    return InputError(f"{part.prefix}X must hold numbers, and y numbers or text: {error}")


def checked_labels(part: Passed, shape: tuple[int, ...], options: Options, notes: list[str]) -> Array:
    """The labels, in the form that training needs. `shape` is that of the rows."""
    try:
        labels = _as_label_array(part.labels, options)
    except (TypeError, ValueError) as error:
        raise _wrong_content(part, error) from error
    if len(shape) != 2 or not shape[1] or labels.shape[:1] != shape[:1] or labels.ndim > 2:
        remedy = " Only a torch module takes more axes; for other models, flatten each row." if len(shape) > 2 else ""
        raise InputError(
            f"{part.prefix}X and y have shapes {shape} and {labels.shape}; they need (m, d), and (m,) or (m, k)."
            + remedy
        )
    if not began_by_position(options):
        notes += index_notes(part.name, part.rows, part.labels)
    if labels.shape[1:] == (1,):
        return labels[:, 0]
    return labels


def complete_rows(source: Description, block: Block, options: Options, notes: list[str]) -> Block:
    """The block once --missing has been applied, as to a file. Zeros are filled in place, and means only later."""
    block = without_weightless(block)
    assert block.labels is not None
    if options.has_counts:
        refuse_negative_counts(source, block)
    blank = blank_columns(source, block)
    dropped = incomplete_rows(source, block, options.missing, FILL_REMEDY)
    notes += blank_notes(source.path, blank, options.missing)
    unlabelled = is_absent(block.labels)
    if unlabelled.ndim > 1:  # several texts for each row, which are refused later
        unlabelled = np.asarray(unlabelled.any(axis=1))
    if unlabelled.any() and options.missing == "refuse":
        raise InputError(f"{source.where(block.locations[unlabelled][0])}: the label is missing. {DROP_REMEDY}.")
    dropped |= unlabelled | untagged_rows(source, block, options.missing)
    if not dropped.any():
        return block
    notes.append(f"{source.path}: left out {dropped.sum():,} rows with missing values")
    return block[~dropped]


def as_arrays(part: Passed, dtype: str, options: Options, notes: list[str]) -> Passed:
    """As a matrix of this type and an array of labels. Only --missing mean leaves NaN in the matrix."""
    try:
        rows = _as_matrix(part.rows, dtype)
    except (TypeError, ValueError) as error:
        raise _wrong_content(part, error) from error
    labels = checked_labels(part, rows.shape, options, notes)
    if options.missing == "refuse":
        check_finite(part.name, rows, "Correct it; Options.missing drops or fills NaN.")
        check_finite(f"{part.prefix}y", rounded(labels), "Correct it; Options.missing drops rows without a label.")
    if began_by_position(options):
        return part._replace(rows=rows, labels=labels)
    if options.missing == "zero":
        rows = rows.copy()  # The caller's own array must stay as it is.
    block = Block(rows, [], labels, row_numbers(0, len(labels)), tags=part.tags)
    block = complete_rows(Description(part.name), block, options, notes)
    return Passed(part.prefix, block.numbers, block.labels, block.tags)


def check_rank(name: str, passed: RankRows) -> None:
    """Refuse arrays of one rank that do not go together."""
    for parts in (passed.train, passed.test):
        widths = {part.rows.shape[1] for part in parts}
        label_kinds = {(is_text(part.labels), part.labels.shape[1:]) for part in parts if len(part.labels)}
        if len(widths) > 1 or len(label_kinds) > 1:
            raise InputError(f"{name}: the agents' rows differ in their columns, or their labels in kind.")
    if not all(len(part.labels) for part in passed.train):
        for_whom = " for one of its agents" if len(passed.train) > 1 else ""
        if passed.train[0].tags.weights is not None:
            for_whom += " whose weight is above zero"
        raise InputError(f"{name} has no rows{for_whom}. Every agent needs at least one.")
    width = passed.train[0].rows.shape[1]
    for part in passed.test:
        if part.rows.shape[1] != width:
            raise InputError(f"{name}: the test rows have {part.rows.shape[1]} columns, the others {width}.")


def _samples(parts: list[Passed], pool: Pool, options: Options, training: bool) -> Samples:
    samples = [Samples.of_one_agent(part.rows, part.labels, part.tags) for part in parts]
    if len(parts) == pool.agents:
        return Samples.joined(samples)
    (whole,) = samples
    count = len(whole.labels)
    subjects = whole.tags.subjects
    if not training:
        return whole.picked(pool.test_shares(count, subjects))
    shares = share_out(options.partition, count, lambda: whole.labels, pool.own, pool.agents, options.seed, subjects)
    if np.array_equal(np.concatenate(shares), np.arange(count)):  # They are in order already, and need no copy.
        return whole._replace(sizes=share_sizes(shares))
    return whole.picked(shares)


def as_shard(passed: RankRows, schema: Schema, train_pool: Pool, test_pool: Pool, options: Options) -> Shard:
    """If the rank hosts several agents and has no matrix for each, they share its rows out."""
    train = _samples(passed.train, train_pool, options, training=True)
    if not passed.test:
        return Shard(train, train.emptied(), schema)
    parts = [part._replace(tags=part.tags.completed_like(train.tags, len(part.labels))) for part in passed.test]
    test = _samples(parts, test_pool, options, training=False)
    return Shard(train, test, schema, test_pool.own_test_sizes(len(parts[0].labels), parts[0].tags.subjects))
