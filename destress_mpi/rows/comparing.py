"""Comparing the sites' rows once they are loaded, whatever their source.

A site shares a checksum, and each column's count, mean and deviation. It then judges its own columns by the others'.
"""

import zlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data.checks.leaks import RowPrints
from ..data.checks.suspects import FEW_ROWS
from ..data.checks.unit_changes import CODES, ROUNDING, Shape, Spread, in_other_units, typical_sites
from ..data.readers.base import column_phrase
from ..data.readers.columns import numbered
from ..data.schema import Schema
from ..data.shard import Samples
from ..errors import listing, to_digits
from ..runtime.team import Team

DOING = "comparing the sites"
WIDEST_TABLE = 256  # columns; more are pixels or embeddings, which have no units of their own
MOST_NOTES = 5  # on columns, so that they drown no other note


class Site(NamedTuple):
    """What the other sites learn of one."""

    name: str
    digest: int | None  # equal for sites with the same rows; None if it is not known
    spread: Spread | None = None  # None unless its columns are to be compared


class OwnSite(NamedTuple):
    """One of this rank's sites."""

    shared: Site
    shape: Shape | None = None

    @classmethod
    def of(cls, name: str, train: Samples, drawn_test: Samples, schema: Schema) -> "OwnSite":
        """`drawn_test` has the rows that --test-fraction took from the site's file."""
        if len(train.labels) < FEW_ROWS:  # The figures of so few would tell of single rows.
            return cls(Site(name, None))
        prints = RowPrints.joined([RowPrints.of(part.rows, part.labels) for part in (train, drawn_test)])
        digest = zlib.crc32(np.sort(prints.features + prints.labels).data)  # the same for any order
        if schema.kind in ("sparse", "image") or is_sparse(train.rows) or schema.width > WIDEST_TABLE:
            return cls(Site(name, digest))
        values = _raw_values(train.rows, schema)
        if not schema.classes and train.labels.ndim == 1:
            values = np.column_stack([values, train.labels])
        count = np.count_nonzero(~np.isnan(values), axis=0)
        count[count < FEW_ROWS] = 0
        values[:, count == 0] = np.nan
        mean = np.nansum(values, axis=0) / count
        squares = np.square(values - mean)
        variance = np.nansum(squares, axis=0) / count
        kurtosis = np.nansum(np.square(squares / variance), axis=0) / count
        has_fractions = (np.abs(values - np.rint(values)) > ROUNDING).any(axis=0)
        return cls(Site(name, digest, Spread(count, mean, np.sqrt(variance))), Shape(kurtosis, ~has_fractions))


def _raw_values(rows: Rows, schema: Schema) -> Array:
    """The numeric columns as the site has them, with NaN where a gap may have been filled."""
    values, _ = schema.decode(rows)
    if schema.missing in ("mean", "zero"):
        gap = np.nan if schema.missing == "mean" else 0.0
        filled = schema.rescale(np.full((1, schema.features), gap)).astype(rows.dtype)
        values[(rows == filled)[:, : schema.width]] = np.nan
    return np.asarray(values)


def comparison_notes(team: Team, own: list[OwnSite], schema: Schema) -> list[str]:
    """All ranks call this together, and get the same."""
    if team.is_sites:
        own = [site._replace(shared=site.shared._replace(name=team.own_name)) for site in own]
    by_rank = team.gather([site.shared for site in own], list[Site], DOING)
    sites = [site for rank_sites in by_rank for site in rank_sites]
    notes = _notes_on_copies(sites)
    spreads = {site.name: site.spread for site in sites if site.spread}
    if len(spreads) < 2:
        return notes
    arrays = [[array for site in rank_sites for array in site.spread or ()] for rank_sites in by_rank]
    team.check_shapes(arrays, next(iter(spreads.values())).mean.shape, DOING)
    names = [column_phrase(name) for name in schema.numeric or numbered(schema.width)] + ["the label"]
    on_columns = _notes_on_codes(spreads, names)
    on_columns += team.gather_joined(_notes_on_units(own, spreads, names), str, DOING)
    if len(on_columns) > MOST_NOTES:
        on_columns[MOST_NOTES:] = [f"and {len(on_columns) - MOST_NOTES:,} more differences of that kind"]
    return notes + on_columns


def _notes_on_copies(sites: list[Site]) -> list[str]:
    holders = defaultdict(list)
    for site in sites:
        if site.digest is not None:
            holders[site.digest].append(site.name)
    return [
        f"{listing(names)} seem to have the same training rows, which then count {len(names)} times. Give each its own"
        for names in holders.values()
        if len(names) > 1
    ]


def _notes_on_codes(spreads: dict[str, Spread], names: list[str]) -> list[str]:
    """For columns that hold a yes and a no at every site where they vary."""
    notes = []
    is_measured = np.any([spread.is_measured() for spread in spreads.values()], axis=0)
    codes = np.array([spread.codes() for spread in spreads.values()])
    for column in np.flatnonzero(~is_measured):
        users = defaultdict(list)
        for site, code in zip(spreads, codes[:, column].tolist(), strict=True):
            if code >= 0:
                users[CODES[code]].append(site)
        if len(users) > 1:
            uses = "; ".join(f"{low} and {high} at {listing(sites, 3)}" for (low, high), sites in users.items())
            notes.append(f"{names[column]} is coded differently: {uses}. Code it alike")
    return notes


def _notes_on_units(own: list[OwnSite], spreads: dict[str, Spread], names: list[str]) -> list[str]:
    site_names = list(spreads)
    places = typical_sites(list(spreads.values()))
    by_site = np.array(list(spreads.values()))
    typical = Spread(*by_site[places, :, np.arange(len(places))].T)
    comparisons = max(int(typical.is_measured().sum()), 1) * (len(spreads) - 1)
    notes = []
    for (name, _, spread), shape in own:
        if spread is None or shape is None:
            continue
        for column in np.flatnonzero(in_other_units(spread, shape, typical, comparisons)).tolist():
            others = site_names[places[column]] if len(spreads) == 2 else "another site"
            found, usual = (_figures(one, column) for one in (spread, typical))
            notes.append(
                f"{names[column]} may be in other units at {name}: its mean is {found}, against {usual} at {others}. "
                "If so, convert it"
            )
    return notes


def _figures(spread: Spread, column: int) -> str:
    return f"{to_digits(spread.mean[column], 3)} (deviation {to_digits(spread.deviation[column], 2)})"
