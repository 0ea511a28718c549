"""The stage that loads the rows under --columns. Each rank reads by itself, and the ranks compare only the schema."""

import sys
import zlib

import numpy as np

from ..arrays import stored_values
from ..data.agreement import DOING, Agreement
from ..data.frames import column_names, is_frame
from ..data.partition import Pool
from ..data.pooled import Pooled
from ..data.readers.base import ReadContext
from ..data.readers.detect import open_source
from ..data.schema import ITEMS
from ..data.shard import Shard
from ..errors import InputError, printable
from ..options import Options, flag
from ..progress import Reporter
from ..pytorch import are_items, read_declared_datasets
from ..rows.arguments import Arguments, Pools
from ..rows.declared.declaration import Declaration, skeleton
from ..rows.declared.reading import DeclaredReader
from ..rows.files import site_options
from ..rows.passed import first_entry, is_list_of_matrices, rank_rows
from ..rows.source import refuse_raw_file_options
from ..runtime.alone import Alone
from ..runtime.team import Team
from ..training.problem import USUAL_SIZES
from .opening import Job

REPLACED_OPTIONS = ("scale", "categorical", "image_size")
PASSED_OPTIONS = ("--label", "--missing", "--missing-value", "--subject", "--row-weight", "--test-fraction")


def load_declared(job: Job, passed: Arguments, pool: Pool, pools: Pools) -> tuple[Shard, Declaration]:
    team = job.team
    options = job.options
    declaration = team.each(DOING, lambda: _declaration(options, passed, pool))
    reader = DeclaredReader(declaration, options)
    shard = team.each(DOING, lambda: _read(job, reader, passed, pool, pools), slow=True)
    form = repr((declaration.checksum, shard.schema.description(), shard.train.labels.shape[1:]))
    if len(set(team.gather(zlib.crc32(form.encode()), int, DOING))) > 1:
        message = "the agents differ in the file of --columns, or in the form or the width of their rows."
        raise team.agreed(InputError(message))

    if shard.schema.classes:
        unsuited_task = "regression"
        wanted = "a range"
    else:
        unsuited_task = "classification"
        wanted = "categories or classes"
    if options.settled_task == unsuited_task:
        message = f"the task is {unsuited_task}, so {declaration.path} must give the labels {wanted}."
        raise team.agreed(InputError(message))

    _, *overview = Agreement(shard.schema, 0, 0, []).overview()
    for line in overview:
        if shard.schema.label or not line.startswith("label"):
            job.reporter.note(line)
    job.reporter.remark_all(reader.guesses)
    notes = list(dict.fromkeys(reader.notes))
    if not options.epsilon:
        job.reporter.remark_all(team.share_notes(notes, DOING))
    elif job.request.own_data or team.speaks:
        for note in notes + _notes_on_size(shard, declaration):
            # One write, so that other ranks' lines cannot split it.
            sys.stderr.write(f"note      {printable(note)} (told only here)\n")
    return shard, reader.declaration


def _declaration(options: Options, passed: Arguments, pool: Pool) -> Declaration:
    if not options.columns:
        raise InputError(
            "--epsilon needs --columns FILE, which describes the data from what is public, and not from the rows. "
            f"Fill this in:\n{skeleton(_column_names(options, passed, pool))}"
        )
    for name in REPLACED_OPTIONS:
        if getattr(options, name):
            raise InputError(f"--columns takes the place of {flag(name)}. Leave that out.")
    return Declaration.read(options.columns)


def _column_names(options: Options, passed: Arguments, pool: Pool) -> list[str]:
    if are_items(passed, options):
        return []
    if passed.arrays:
        rows, labels = passed.arrays
        if is_list_of_matrices(rows):
            rows = first_entry(rows)
            labels = first_entry(labels)
        return [*column_names(rows), str(getattr(labels, "name", None) or "label")] if is_frame(rows) else []
    own = site_options(options, pool.own[0])
    source = open_source(own.data, ReadContext(own, labelled=False))
    return source.layout if source.named else []


def _read(job: Job, reader: DeclaredReader, passed: Arguments, pool: Pool, pools: Pools) -> Shard:
    if are_items(passed, job.options):
        alone = job.set_up._replace(team=Team(Alone()), reporter=Reporter(), pooled=Pooled(), began=None)
        reader.declaration = reader.declaration.with_label(None)
        return read_declared_datasets(alone, passed, pool, pools, reader.declaration, reader.notes)
    if passed.arrays:
        refuse_raw_file_options(job.options, "rows that are passed", PASSED_OPTIONS)
        parts = rank_rows(job.team.own_name, passed.arrays, passed.test, passed.tags, list(pool.own))
        return reader.from_passed(parts, pools)
    return reader.from_files(pool, job.request.own_data)


def _notes_on_size(shard: Shard, declaration: Declaration) -> list[str]:
    """A private run cannot fit its steps to the features."""
    rows = shard.train.rows
    if declaration.columns or shard.schema.kind == ITEMS:
        return []
    values = stored_values(rows).reshape(-1)
    size = float(np.sqrt(values @ values / max(np.count_nonzero(values), 1)))
    if not size or USUAL_SIZES[0] <= size <= USUAL_SIZES[1]:
        return []
    return [
        f"the features are about {size:.2g} in size, and a private run suits 1. Give {declaration.path} their range"
    ]
