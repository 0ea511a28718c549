"""Making an agent of each group of rows."""

from collections import Counter
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from ..arrays import Array
from ..data.checks.suspects import FEW_ROWS
from ..data.tags import Tags
from ..errors import InputError, listing
from ..network.hosting import in_order
from ..rows.passed import UserData


def count_agents(groups_by_rank: list[list[Any] | None], asked: int | None) -> int | None:
    """The number of agents, given each rank's distinct groups. Refuses groups that the ranks cannot host."""
    given = [groups for groups in groups_by_rank if groups is not None]
    if not given:
        return asked
    if len(given) < len(groups_by_rank):
        raise InputError(f"rank {groups_by_rank.index(None)} passes no groups, but others do. Pass them on all ranks.")
    holders = Counter(group for groups in given for group in groups)
    shared = [group for group, ranks in holders.items() if ranks > 1]
    if shared:
        raise InputError(
            f"several ranks have rows of the groups {listing(shared)}, but an agent lives on one rank. "
            "Put each group's rows on one rank, or give each rank's groups names of their own."
        )
    agents = len(holders)
    if asked not in (None, agents):
        raise InputError(f"agents is {asked}, but there are {agents} groups, each of them an agent. Leave agents out.")
    held = [len(groups) for groups in given]
    hosted = np.bincount(in_order(agents, len(given))).tolist()
    if held != hosted:
        raise InputError(
            f"the ranks have {listing(held)} groups, but {agents} agents are hosted as {listing(hosted)}. "
            "Share the groups out so, or leave groups out to make each rank one agent."
        )
    return agents


def look_like_weights(groups: Array) -> bool:
    """Sites have names or whole numbers, and several rows each."""
    if groups.dtype.kind in "iu":
        return len(groups) >= FEW_ROWS and 2 * len(np.unique(groups)) > len(groups)
    return groups.dtype.kind == "f"


def split_by_group(rows: Any, labels: Array, tags: Tags, groups: Array) -> tuple[UserData, Tags]:
    """Lists of rows, of labels and of each tag, with an entry for each group, in sorted order."""
    _, sizes = np.unique(groups, return_counts=True)
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(sizes)[:-1])

    def split(values: Any) -> Any:
        return [rows_at(values, positions) for positions in members]

    return (split(rows), split(labels)), Tags(**{name: split(values) for name, values in tags.arrays().items()})


def rows_at(rows: Any, positions: Array) -> Any:
    if hasattr(type(rows), "column_names"):  # an Arrow table, which scikit-learn 1.6 cannot index
        return rows.take(positions)
    return _safe_indexing(rows, positions)
