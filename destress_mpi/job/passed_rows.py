"""Loading the arrays and frames that `train` was passed. Ranks pool names, categories and statistics, never rows."""

import operator
from dataclasses import replace
from functools import reduce

from ..arrays import Rows, is_sparse
from ..data import scaling
from ..data.frames import column_names, is_frame
from ..data.in_memory import Passed, RankRows, as_arrays, as_shard, began_by_position, check_rank, rank_rows
from ..data.scaling import Moments
from ..data.schema import Schema
from ..data.shard import Shard, check_finite
from ..errors import InputError, listing
from ..models.items import is_dataset
from ..options import Options
from ..runtime.team import Team
from .loading_checks import DOING, check_widths, refuse_raw_file_options
from .opening import Job
from .passed_pools import Pools

ARRAY_OPTIONS = ("--scale", "--missing")
FRAME_OPTIONS = (*ARRAY_OPTIONS, "--drop", "--categorical", "--missing-value")


def load_passed_rows(job: Job, own: list[int], pools: Pools) -> Shard:
    """The rows of the `own` agents. All ranks call this together."""
    team = job.team
    request = job.request
    options = request.options
    arrays = request.arrays
    assert arrays is not None
    name = f"rank {team.rank}"
    notes: list[str] = []

    team.each(DOING, lambda: _refuse_test_dataset(request.test))
    passed = team.each(DOING, lambda: rank_rows(name, arrays, request.test, own))
    settled = job.pooled.stored("schema")
    schema = None
    if _goes_by_names(team, passed, options, notes) or (settled and settled.layout):
        passed, schema = _encode_frames(job, passed, notes)

    # Frames always get their means, so that `predict --missing mean` works as it does after a file.
    needs_statistics = schema is not None or options.missing == "mean" or _scaling(options, "matrix") != "none"
    dtype = "float64" if needs_statistics else options.dtype
    passed = team.each(DOING, lambda: passed.map(lambda part: as_arrays(part, dtype, options, notes)))
    team.each(DOING, lambda: check_rank(name, passed))
    width = passed.train[0].rows.shape[1]
    check_widths(team, {name: width})

    if settled:
        schema = replace(settled, classes=None)
        check_widths(team, {"the run's data": schema.features, name: width})
    elif schema is None:
        sparse = any(team.gather(any(is_sparse(part.rows) for part in passed.train), bool, DOING))
        schema = Schema("sparse" if sparse else "matrix", width, missing=options.missing)
    schema.scaling = _scaling(options, schema.kind)
    if needs_statistics:
        passed = _scaled(team, passed, schema, options.dtype, is_fitted=bool(settled))
    job.pooled.keep("schema", replace(schema))

    job.reporter.remark_all(team.gather_joined(notes, str, DOING))
    return team.each(DOING, lambda: as_shard(passed, schema, *pools, options))


def _refuse_test_dataset(test: object) -> None:
    if test is not None and (is_dataset(test) or (isinstance(test, list) and any(map(is_dataset, test)))):
        raise InputError(
            "`test` is a Dataset, which needs a torch module and dense training rows. Pass (rows, labels)."
        )


def _goes_by_names(team: Team, passed: RankRows, options: Options, notes: list[str]) -> bool:
    """Whether any rank trains on a frame. Also refuses the options that do not suit what was passed."""
    are_frames = team.gather_joined([is_frame(part.rows) for part in passed.train], bool, DOING)
    if all(are_frames):
        team.each(DOING, lambda: refuse_raw_file_options(options, "frames", FRAME_OPTIONS))
    else:
        team.each(DOING, lambda: refuse_raw_file_options(options, "arrays", ARRAY_OPTIONS))
    if began_by_position(options):
        if any(are_frames):
            notes.append("this run began when the columns of frames were taken by position, so they still are")
        return False
    _check_label_columns(team, passed)
    return any(are_frames)


def _check_label_columns(team: Team, passed: RankRows) -> None:
    """Several labels for each row go by position, so frames of them must not have them in different orders."""
    own_names = [column_names(part.labels) for part in passed.parts if is_frame(part.labels)]
    all_names = team.gather_joined(own_names, list[str], DOING)
    for names in all_names:
        first = all_names[0]
        if names != first and sorted(names) == sorted(first):
            message = f"the labels have the columns {listing(first)}, and also {listing(names)}. Give all one order."
            raise team.agreed(InputError(message))


def _encode_frames(job: Job, passed: RankRows, notes: list[str]) -> tuple[RankRows, Schema]:
    """The rows as matrices whose columns mean the same on all ranks, and the schema of those columns."""
    from ..data.frame_encoding import FrameEncoding  # It loads pyarrow, which arrays do not need.
    from ..data.parsing import SiteProfile

    team = job.team
    encoding = FrameEncoding(passed, job.options, notes)
    text_columns = team.collect(DOING, encoding.open, str, slow=True)
    settled = job.pooled.stored("schema")
    if settled:
        settled = replace(settled, classes=job.pooled.stored("classes"))
    text_columns = job.pooled.get("text_columns", lambda: sorted(set(text_columns)))
    profiles = team.collect(DOING, lambda: encoding.parse(text_columns), SiteProfile, slow=True)
    return team.each(DOING, lambda: encoding.encode(profiles, settled), slow=True)


def _scaling(options: Options, kind: str) -> str:
    if options.scale:
        return options.scale
    if options.model == "auto":
        return scaling.default_scaling(kind)
    return "none"


def _own_copy(part: Passed, schema: Schema) -> Passed:
    """With rows that can be scaled in place. Sparse ones get one entry a cell, or go dense if all others are."""
    rows = part.rows
    if is_sparse(rows) and schema.kind != "sparse":
        return part._replace(rows=rows.toarray())
    rows = rows.copy()
    if is_sparse(rows):
        rows.sum_duplicates()
    return part._replace(rows=rows)


def _fit_scaling(team: Team, train: list[Rows], schema: Schema) -> None:
    """Fit the schema's means and scaling to the training rows of all ranks."""
    moments = reduce(operator.add, team.gather_joined([Moments.of(rows) for rows in train], Moments, DOING))
    scaling.fit(schema, moments)

    def norm_squared(rows: Rows) -> float:
        filled = schema.rescale(rows)  # There is no scale yet, so this only fills the gaps.
        return scaling.norm_squared(lambda: [filled], schema.features)

    if schema.scaling == "smooth":
        norms = team.collect(DOING, lambda: [norm_squared(rows) for rows in train], float, slow=True)
        # As for the files of sites, the sum of the squared norms bounds the pooled one.
        scaling.fit_smooth(schema, sum(norms), moments.rows)


def _scaled(team: Team, passed: RankRows, schema: Schema, dtype: str, is_fitted: bool) -> RankRows:
    """Copies of the rows, with the schema's means and scaling applied."""
    copies = team.each(DOING, lambda: passed.map(lambda part: _own_copy(part, schema)))
    if not is_fitted:
        _fit_scaling(team, [part.rows for part in copies.train], schema)

    def rescaled(part: Passed) -> Passed:
        rows = schema.rescale(part.rows).astype(dtype, copy=False)
        check_finite(part.name, rows, "Correct it.")
        return part._replace(rows=rows)

    return team.each(DOING, lambda: copies.map(rescaled))
