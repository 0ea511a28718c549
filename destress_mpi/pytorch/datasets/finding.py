"""Finding the Datasets in what `train` was passed, or what a factory gives."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.tags import NO_TAGS
from ...errors import InputError
from ...options import Options
from ...rows.arguments import Arguments
from ...rows.passed import UserData, rank_rows
from ..recognition import holds_datasets, may_be_torch
from .arrays import Arrays
from .factory import call_factory
from .items import refuse_streams


class Source(NamedTuple):
    """One Dataset: a rank's, or one agent's."""

    name: str  # starts any error, as in "rank 0: test "
    dataset: Any


class Sources(NamedTuple):
    """Each list has one entry for all the rank's agents, or one for each."""

    train: list[Source]
    test: list[Source]  # empty if there are no test rows


def find_sources(passed: Arguments, options: Options, holder: str, own: Sequence[int], agents: int) -> Sources:
    """`holder` is what messages call this rank."""
    if not may_be_torch(passed, options):
        raise InputError(
            "a Dataset needs a torch module. Pass one as `model`, or name its factory in --model package.module:name."
        )
    sources = _from_arguments(passed, holder, own) if passed.arrays else _from_factory(options, own, agents)
    for name, dataset in sources.train + sources.test:
        refuse_streams(dataset)
        if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
            raise InputError(f"{name}{type(dataset).__name__} is no map-style Dataset, with __len__ and __getitem__.")
    for name, dataset in sources.train:
        if not len(dataset):
            raise InputError(f"{name}the Dataset has no rows. Every agent needs at least one.")
    return sources


def _from_factory(options: Options, own: Sequence[int], agents: int) -> Sources:
    sources = Sources([], [])
    for agent in own:
        train, test = call_factory(options.data, agent, agents, options.seed)
        sources.train.append(Source(f"agent {agent}: ", train))
        sources.test.append(Source(f"agent {agent}: test ", [] if test is None else test))
    return sources


def _from_arguments(passed: Arguments, holder: str, own: Sequence[int]) -> Sources:
    assert passed.arrays
    rows, labels = passed.arrays
    if labels is not None and holds_datasets(rows):
        raise InputError("a Dataset holds its own labels. Leave out `labels`.")
    train = _sources(holder, "", rows, labels, own)
    test = passed.test
    if test is None:
        return Sources(train, [])
    if _is_pair_of_arrays(test):
        return Sources(train, _sources(holder, "test ", test[0], test[1], own))
    return Sources(train, _sources(holder, "test ", test, None, own))


def _is_pair_of_arrays(test: Any) -> bool:
    if not isinstance(test, list | tuple) or len(test) != 2 or holds_datasets(test):
        return False
    return isinstance(test, tuple) or hasattr(test[0], "shape")


def _sources(holder: str, role: str, rows: Any, labels: Any, own: Sequence[int]) -> list[Source]:
    if labels is not None:
        return _array_sources(holder, role, (rows, labels), own)
    if hasattr(rows, "__array__"):
        return [Source(f"{holder}: {role}", Arrays(rows))]
    if not (isinstance(rows, list | tuple) and holds_datasets(rows)):
        return [Source(f"{holder}: {role}", rows)]
    if len(rows) != len(own):
        raise InputError(f"{holder} hosts {len(own)} agents, so a list of {role}Datasets needs {len(own)} entries.")
    return [Source(f"agent {agent}: {role}", dataset) for agent, dataset in zip(own, rows, strict=True)]


def _array_sources(holder: str, role: str, data: UserData, own: Sequence[int]) -> list[Source]:
    sources = []
    for part in rank_rows(holder, data, None, NO_TAGS, own).train:
        name = part.prefix + role
        rows = _indexable(part.rows)
        labels = _indexable(part.labels)
        if not rows.ndim or labels.shape[:1] != rows.shape[:1]:
            shapes = f"{tuple(rows.shape)} and {tuple(labels.shape)}"
            raise InputError(f"{name}X and y have shapes {shapes}; the first axis of both must be the rows.")
        sources.append(Source(name, Arrays(rows, labels)))
    return sources


def _indexable(values: Any) -> Any:
    """An array or a tensor as it is, and anything else as an array."""
    if "torch" in sys.modules and isinstance(values, sys.modules["torch"].Tensor):
        return values.detach()
    try:
        array = np.asarray(values)
        return np.array(array.tolist()) if array.dtype == object else array
    except ValueError as error:
        raise InputError(f"the rows differ in shape: {error} Pass a Dataset, and a function `collate`.") from error
