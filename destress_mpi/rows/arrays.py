"""The arrays that `train` was passed."""

from dataclasses import replace

from ..arrays import Rows, is_sparse
from ..data import scaling
from ..data.agreement import DOING, Agreement, SiteResult
from ..data.checks.leaks import RowPrints, leak_notes
from ..data.profile import Hints, SiteProfile
from ..data.scaling import Moments
from ..data.schema import Schema
from ..data.shard import Shard, check_finite
from ..data.shared_schema import SharedSchema
from ..data.tags import Tags
from ..errors import InputError
from ..models.set_up import SetUp
from .arguments import Pools
from .passed import Passed, RankRows, as_arrays, as_shard, check_rank
from .source import RowSource


class PassedArrays(RowSource):
    """They are copied only if they are to be scaled or filled. Whatever the user should check is added to `notes`."""

    def __init__(self, set_up: SetUp, passed: RankRows, pools: Pools) -> None:
        super().__init__(set_up)
        options = set_up.options
        if not options.scale and options.model != "auto":
            self.reading = replace(options, scale="none")
        self.pooled = set_up.pooled
        self.needs_statistics = options.missing == "mean" or self.reading.scale != "none"
        self.passed = passed
        self.notes: list[str] = []
        self._name = set_up.team.own_name
        self._pools = pools
        self._has_label_column = tuple(getattr(passed.train[0].labels, "shape", ()))[1:] == (1,)

    def describe(self, hints: Hints) -> list[SiteProfile]:
        self.make_arrays(self.notes)
        sparse = any(is_sparse(part.rows) for part in self.passed.train)
        return [SiteProfile.of_features(self._name, self.passed.train[0].rows.shape[1], sparse)]

    def site_names(self) -> list[str]:
        return [part.prefix.removesuffix(": ") for part in self.passed.train]

    def make_arrays(self, notes: list[str]) -> None:
        dtype = "float64" if self.needs_statistics else self.options.dtype
        self.passed = self.passed.map(lambda part: as_arrays(part, dtype, self.options, notes))
        check_rank(self._name, self.passed)

    def encode(self, shared: SharedSchema) -> list[Moments]:
        width = self.passed.train[0].rows.shape[1]
        if width != shared.schema.features:
            raise InputError(f"{self._name} has {width} features, but the run's data has {shared.schema.features}.")
        if not self.needs_statistics:
            return []
        self.passed = self.passed.map(lambda part: _own_copy(part, shared.schema))
        return [Moments.of(part.rows, part.tags.weights) for part in self.passed.train]

    def squared_norms(self, schema: Schema) -> list[float]:
        def squared_norm(rows: Rows) -> float:
            filled = schema.rescale(rows)  # There is no scale yet, so this only fills the gaps.
            return scaling.norm_squared(lambda: [filled], schema.features)

        return [squared_norm(part.rows) for part in self.passed.train]

    def finish(self, schema: Schema) -> list[SiteResult]:
        def rescaled(part: Passed) -> Passed:
            rows = schema.rescale(part.rows).astype(self.options.dtype, copy=False)
            check_finite(part.name, rows, "Correct it.")
            return part._replace(rows=rows)

        if self.needs_statistics:
            self.passed = self.passed.map(rescaled)
        if self.passed.test or self.options.validation_fraction or self.options.model == "auto":
            self.notes += _leak_notes(self._name, self.passed)
        return [SiteResult(self.notes)]

    def load(self, agreement: Agreement) -> Shard:
        schema = replace(agreement.schema, classes=None)  # the labels are still as they came
        shard = self.set_up.team.each(DOING, lambda: as_shard(self.passed, schema, *self._pools, self.options))
        return shard._replace(has_label_column=self._has_label_column)


def _leak_notes(name: str, passed: RankRows) -> list[str]:
    train, test = (RowPrints.joined([RowPrints.of(part.rows, part.labels) for part in parts]) for parts in passed)
    train_tags, test_tags = (Tags.joined([part.tags for part in parts]) for parts in passed)
    notes = leak_notes(name, train, test, train_tags, test_tags)
    if passed.test and train_tags.subjects is not None and test_tags.subjects is None:
        notes.append("the test rows have no subjects, so each counts as a subject of its own in the scores' margins")
    return notes


def _own_copy(part: Passed, schema: Schema) -> Passed:
    """With rows that can be scaled in place. Sparse ones get one entry a cell, or go dense if all others are."""
    rows = part.rows
    if is_sparse(rows) and schema.kind != "sparse":
        return part._replace(rows=rows.toarray())
    rows = rows.copy()
    if is_sparse(rows):
        rows.sum_duplicates()
    return part._replace(rows=rows)
