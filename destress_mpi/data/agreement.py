"""How all sites come to one schema, whatever their source. They pool descriptions and statistics, never rows."""

import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

from ..errors import listing
from ..formats.spelling import fold
from ..options import Reading
from ..runtime.team import Team
from . import scaling
from .discretion import told_description, told_profile
from .index_base import PROFILED
from .pooled import Pooled
from .profile import Hints, SiteProfile
from .readers.base import Description, explaining_errors
from .scaling import Moments
from .schema import Schema
from .shared_schema import SharedSchema, share_schema

DOING = "loading the data"


class SiteResult(NamedTuple):
    """What a site has to tell the user once its rows are ready."""

    notes: list[str]
    rows: int = 0
    test_rows: int = 0


class Sites(ABC):
    """The sites of one rank. `agree` calls these methods in their order, and each gives an entry for each site.

    None of them communicates. Rows that are features already need only `describe`.
    """

    reading: Reading
    # Where the agreement is kept for the sites that stay, if it depends on all. Without that it is made anew.
    pooled: Pooled | None = None
    takes_long = True  # over the steps other than `describe`; the ranks then keep in touch, which has its price

    def preview(self) -> list[Description]:
        """What can be told of the columns at a glance. One site may settle what another leaves open."""
        return []

    @abstractmethod
    def describe(self, hints: Hints) -> list[SiteProfile]: ...

    def encode(self, shared: SharedSchema) -> list[Moments]:
        """Give the rows the shared columns. Returns the moments of the training rows, if the scaling needs any."""
        return []

    def squared_norms(self, schema: Schema) -> list[float]:
        """|X|_2^2 of the training rows, with their gaps filled."""
        return []

    def finish(self, schema: Schema) -> list[SiteResult]:
        """Scale the rows."""
        return []


@dataclass(frozen=True)
class Agreement:
    """What was found, over all sites, for the user to check."""

    schema: Schema
    rows: int
    test_rows: int
    notes: list[str]

    def overview(self) -> list[str]:
        """A line each on the rows, features, label, classes and scaling."""
        schema = self.schema
        form = "sparse" if schema.kind == "sparse" else "numeric"
        features = [f"{schema.width:,} {form}"]
        features += [f"{len(values)} one-hot from {name!r}" for name, values in schema.categories.items()]
        if schema.classes:
            classes = f"{len(schema.classes)} ({listing(schema.classes, 12)})"
        else:
            classes = "none: the labels are values to regress on"
        return [
            f"rows      {self.rows:,} train, {self.test_rows:,} test",
            f"features  {schema.features:,} ({', '.join(features)})",
            f"label     {schema.label}",
            f"classes   {classes}",
            f"scaling   {schema.scaling}",
        ]

    def lines(self) -> list[str]:
        """The overview, and then the notes."""
        return self.overview() + [f"note      {note}" for note in self.notes]


def agree(team: Team, sites: Sites) -> Agreement:
    """All ranks call this together."""
    pooled = sites.pooled or Pooled()
    slow = sites.takes_long
    previews = team.collect(DOING, lambda: _previews(team, sites), Description, slow)
    hints = Hints(*pooled.get("hints", lambda: _hints(previews, pooled)))
    own = team.each(DOING, lambda: _describe(team, sites, hints), slow=True)
    profiles = _all_profiles(team, own.told)
    shared = team.each(DOING, lambda: _compared(profiles, sites.reading, hints, pooled), slow)
    schema = shared.schema
    own_bases = {path: shared.index_bases[name] for path, name in own.file_names.items()}
    own_moments = team.each(DOING, lambda: sites.encode(replace(shared, index_bases=own_bases)), slow)
    site_moments = _all_moments(team, own_moments, schema)
    if site_moments and not shared.is_fitted:
        _fit_scaling(team, sites, schema, reduce(operator.add, site_moments))
    results = team.each(DOING, lambda: sites.finish(schema), slow)
    rows, test_rows = team.sum([sum(each.rows for each in results), sum(each.test_rows for each in results)], DOING)
    notes = team.share_notes([note for result in results for note in result.notes], DOING)
    pooled.keep("schema", schema)
    pooled.keep("index_bases", shared.index_bases)
    return Agreement(schema, int(rows), int(test_rows), list(dict.fromkeys(notes)))


def _previews(team: Team, sites: Sites) -> list[Description]:
    previews = sites.preview()
    return [told_description(own, team.own_name, sites.reading) for own in previews] if team.is_sites else previews


class _Described(NamedTuple):
    """A rank's sites."""

    told: list[SiteProfile]
    file_names: dict[str, str]  # under which the others know its LIBSVM files, by their paths


def _describe(team: Team, sites: Sites, hints: Hints) -> _Described:
    own = told = sites.describe(hints)
    if team.is_sites:
        told = [told_profile(each, team.own_name, sites.reading) for each in own]
    paths = [use.path for profile in own for use in profile.index_uses]
    names = [use.path for profile in told for use in profile.index_uses]
    return _Described(told, dict(zip(paths, names, strict=True)))


def _all_profiles(team: Team, own: list[SiteProfile]) -> list[SiteProfile]:
    by_rank = team.gather(own, list[SiteProfile], DOING)
    counts = [[use.counts for profile in profiles for use in profile.index_uses] for profiles in by_rank]
    team.check_shapes(counts, (PROFILED + 1,), DOING)
    return [profile for profiles in by_rank for profile in profiles]


def _all_moments(team: Team, own: list[Moments], schema: Schema) -> list[Moments]:
    by_rank = team.gather(own, list[Moments], DOING)
    arrays = [[array for each in moments for array in each.arrays()] for moments in by_rank]
    team.check_shapes(arrays, (schema.features,), DOING)
    return [each for moments in by_rank for each in moments]


def _hints(previews: list[Description], pooled: Pooled) -> Hints:
    """Of frames, format version 4 at first kept only the columns of text."""
    hints = Hints.of(previews)
    if "text_columns" in pooled:
        return hints._replace(text_columns=list(map(fold, pooled.stored("text_columns"))))
    return hints


def _compared(profiles: list[SiteProfile], reading: Reading, hints: Hints, pooled: Pooled) -> SharedSchema:
    """The only sites of a run that are present may have arrays where the others had frames, and then no profile."""
    first = profiles[0].source if profiles else Description("the data")
    with explaining_errors(first.path, first.advice):
        shared = share_schema(profiles, reading, hints.decimal, settled=pooled.stored("schema"))
    return replace(shared, index_bases=shared.index_bases | (pooled.stored("index_bases") or {}))


def _fit_scaling(team: Team, sites: Sites, schema: Schema, moments: Moments) -> None:
    scaling.fit(schema, moments)
    if schema.scaling == "smooth":
        # Over sites, the sum of the squared norms bounds the pooled one, so the loss is at most 1-smooth.
        norms = team.collect(DOING, lambda: sites.squared_norms(schema), float, slow=True)
        scaling.fit_smooth(schema, sum(norms), moments.rows)
