"""The rows of a block that cannot be used as they are: with gaps, infinities, or a bad weight, subject or count."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Rows, first_not_finite, is_sparse, stored_values
from ...errors import InputError, listing
from ..labels import is_text
from ..readers.base import Block, Description, column_phrase, row_numbers
from ..readers.columns import numbered
from ..tags import NO_SUBJECT, Tags


class _Gaps(NamedTuple):
    """Rows with a missing value, and the column that the first of them lacks."""

    rows: Array
    column: int | str


def _find_cells(numbers: Rows, test: np.ufunc) -> tuple[Array, Array]:
    """The rows and the columns of the values that pass the test."""
    found = test(stored_values(numbers))
    if not found.any():
        return np.empty(0, int), np.empty(0, int)
    if not is_sparse(numbers):
        return found.nonzero()
    entries = np.flatnonzero(found)
    return np.searchsorted(numbers.indptr, entries, "right") - 1, numbers.indices[entries]


def _refuse_infinities(source: Description, block: Block) -> None:
    rows, columns = _find_cells(block.numbers, np.isinf)
    if len(rows):
        where = source.where(block.locations[rows[0]], columns[0])
        raise InputError(f"{where}: the value is infinite. Correct or remove it.")


def _find_gaps(source: Description, block: Block) -> list[_Gaps]:
    gaps = []
    rows, columns = _find_cells(block.numbers, np.isnan)
    if len(rows):
        gaps.append(_Gaps(rows, int(columns[0])))
    for name, texts in zip(source.text, block.texts, strict=True):
        rows = np.flatnonzero(texts == "")
        if len(rows):
            gaps.append(_Gaps(rows, name))
    return gaps


def refuse_negative_counts(source: Description, block: Block) -> None:
    assert block.labels is not None
    if is_text(block.labels):  # which regression refuses in any case
        return
    rows, *_ = np.nonzero(block.labels < 0)
    if len(rows):
        raise InputError(
            f"{source.where(block.locations[rows[0]])}: the label is negative, and --model poisson needs counts. "
            "Correct it, or use --model least-squares."
        )


def incomplete_rows(source: Description, block: Block, missing: str, remedy: str) -> Array:
    """Apply a --missing choice to the features: refuse, fill with zero, or mark the rows that `drop` would lose."""
    incomplete = np.zeros(len(block), bool)
    if not block.texts and first_not_finite(stored_values(block.numbers)) is None:
        return incomplete
    _refuse_infinities(source, block)
    gaps = _find_gaps(source, block)
    if not gaps:
        return incomplete
    if missing == "refuse":
        first = min(gaps, key=lambda gap: gap.rows[0])
        where = source.where(block.locations[first.rows[0]], first.column)
        raise InputError(f"{where}: the value is missing. {source.gap_cause(first.column)}{remedy}")
    if missing == "zero":
        np.nan_to_num(stored_values(block.numbers), copy=False)
    elif missing == "drop":
        for gap in gaps:
            incomplete[gap.rows] = True
    return incomplete


def blank_columns(source: Description, block: Block) -> set[str]:
    """Those that have no value in the block, as messages name them."""
    if is_sparse(block.numbers) or not len(block):
        return set()
    numeric = source.numeric or numbered(block.numbers.shape[1])
    candidates = np.flatnonzero(np.isnan(block.numbers[0]))
    blank = [numeric[column] for column in candidates if np.isnan(block.numbers[:, column]).all()]
    blank += [name for name, texts in zip(source.text, block.texts, strict=True) if not texts.any()]
    return set(map(column_phrase, blank))


def blank_notes(site: str, blank: set[str], missing: str) -> list[str]:
    """For the columns that are blank in all of a site's rows. If that leaves it no row, it is an error."""
    if not blank:
        return []
    found = f"{site} has no value at all in {listing(sorted(blank))}"
    if missing == "drop":
        raise InputError(f"{found}, and so no rows without a missing value. Use --drop for it, or --missing mean.")
    return [f"{found}; all its rows there were filled in"]


def untagged_rows(source: Description, block: Block, missing: str | None) -> Array:
    """The rows that --missing drop loses for lack of a weight or a subject. Neither is ever filled in."""

    def refuse(is_bad: Array, column: str | None, complaint: str) -> None:
        if is_bad.any():
            raise InputError(f"{source.where(block.locations[is_bad][0], column)}: {complaint}")

    weights = block.tags.weights_or_ones(len(block))
    refuse(weights < 0, source.row_weight, "the weight is negative. Correct it; 0 leaves the row out.")
    refuse(np.isinf(weights), source.row_weight, "the weight is infinite. Correct it.")
    lacks_weight = np.isnan(weights)
    lacks_subject = np.zeros(len(block), bool)
    if block.tags.subjects is not None:
        lacks_subject = block.tags.subjects == NO_SUBJECT
    if missing != "drop":
        remedy = "Fill it in, or add --missing drop to leave such rows out." if missing else "Fill it in."
        refuse(lacks_weight, source.row_weight, f"the weight is missing. {remedy}")
        refuse(lacks_subject, source.subject, f"the subject is missing. {remedy}")
    return lacks_weight | lacks_subject


def refuse_bad_tags(name: str, tags: Tags, count: int) -> None:
    """For rows that are no block, and cannot be left out."""
    untagged_rows(Description(name), Block(None, [], None, row_numbers(0, count), tags=tags), missing=None)


def without_weightless(block: Block) -> Block:
    """A row of the weight 0 is as good as none: it adds no class or category, and may have gaps."""
    weights = block.tags.weights
    if weights is None or weights.all():
        return block
    return block[weights != 0]
