"""Arrays and frames in the form that a file's reader has."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import is_sparse
from ...data import store
from ...data.encoder import pieces
from ...data.frames import is_frame
from ...data.readers.base import Block, Description, ReadContext, row_numbers
from ...data.schema import Schema
from ...data.tags import Tags
from ...errors import InputError
from ...options import Options
from ..passed import Passed, checked_labels


class Opened(NamedTuple):
    """One file, array or frame."""

    source: Description
    blocks: Callable[[], Iterator[Block]]  # whose numbers may be changed


def open_passed(part: Passed, table: Schema | None, options: Options, notes: list[str]) -> Opened:
    """`table` is the schema, if its columns have names."""
    if is_frame(part.rows) and table:
        from ...data.readers.arrow.frame import Frame, FrameSource  # It loads pyarrow, which arrays do not need.

        frame = FrameSource(Frame(part.name, part.rows), ReadContext(options, table, labelled=False))
        source: Description = frame
        whole = frame.whole()
        shape = (len(whole), len(frame.layout))
    else:
        source = Description(part.name, "sparse" if is_sparse(part.rows) else "matrix", named=is_frame(part.rows))
        whole = _as_block(part)
        shape = whole.numbers.shape
    labels = checked_labels(part, shape, options, notes)
    whole = replace(whole, labels=labels, tags=Tags(**whole.tags.arrays(), **part.tags.arrays()))

    def blocks() -> Iterator[Block]:
        for piece in pieces(whole, store.BLOCK_CELLS // shape[1] + 1):
            yield replace(piece, numbers=piece.numbers.astype(float))

    return Opened(source, blocks)


def _as_block(part: Passed) -> Block:
    try:
        numbers = part.rows.tocsr() if is_sparse(part.rows) else np.atleast_1d(part.rows)
        if numbers.dtype.kind not in "biuf":
            numbers = numbers.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{part.name} must hold numbers, or be a frame with declared columns.") from error
    return Block(numbers, [], None, row_numbers(0, numbers.shape[0]))
