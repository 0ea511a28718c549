"""What `train` was passed, and which of its rows are whose when some of the rank's agents are absent.

The same call works with and without them: a list may keep their entries, and one set of rows is shared out as before.
"""

from typing import Any, NamedTuple

from ..data.frames import is_dataset
from ..data.partition import Pool
from ..data.tags import Tags
from .passed import UserData, first_entry, is_list_of_matrices


class Arguments(NamedTuple):
    """What the Python API can pass in place of files and of a model's name."""

    arrays: UserData | None
    test: Any  # rows and labels, or Datasets
    model: object  # a `Model` or a torch module
    tags: Tags  # of the training rows, as they came


class Pools(NamedTuple):
    """Who shares the rank's training rows and its test rows, unless each agent has an entry of its own."""

    train: Pool
    test: Pool


def for_present_agents(passed: Arguments, own: list[int], absent_here: list[int]) -> tuple[Arguments, Pools]:
    """The arguments without the absent agents' entries, which are never looked at and may be None."""
    separate = Pool.all_here(len(own))
    if not (passed.arrays and absent_here):
        return passed, Pools(separate, separate)
    place_of = {agent: place for place, agent in enumerate(sorted(own + absent_here))}
    pool = Pool([place_of[agent] for agent in own], len(place_of), [place_of[agent] for agent in absent_here])

    def present_part(rows: Any, labels: Any) -> tuple[Any, Any, Pool]:
        if not _has_an_entry_for_each(rows, labels):
            return rows, labels, pool
        return _own_entries(rows, pool), _own_entries(labels, pool), separate

    rows, labels, train_pool = present_part(*passed.arrays)
    tags = passed.tags
    if train_pool is separate:
        tags = Tags(**{name: _own_entries(entries, pool) for name, entries in tags.arrays().items()})
    test = passed.test
    is_pair = isinstance(test, list | tuple) and len(test) == 2 and not any(map(is_dataset, test))
    if is_pair:
        test_rows, test_labels, test_pool = present_part(*test)
        test = (test_rows, test_labels) if isinstance(test, tuple) else [test_rows, test_labels]
    else:
        test, _, test_pool = present_part(test, None)
    return passed._replace(arrays=(rows, labels), test=test, tags=tags), Pools(train_pool, test_pool)


def _has_an_entry_for_each(rows: Any, labels: Any) -> bool:
    if labels is None:  # any other list is itself a Dataset
        return is_dataset(first_entry(rows))
    return is_list_of_matrices(rows)


def _own_entries(entries: Any, pool: Pool) -> Any:
    if isinstance(entries, list | tuple) and len(entries) == pool.agents:
        return [entries[place] for place in pool.own]
    return entries
