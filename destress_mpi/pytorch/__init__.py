"""All of torch. The rest of the package comes here only through this file, which loads it only when needed."""

import sys
from typing import TYPE_CHECKING, Any

from ..arrays import Array, Rows
from ..data.frames import is_dataset, is_frame
from ..data.partition import Pool
from ..data.schema import ITEMS, Schema
from ..data.shard import Shard
from ..models.base import Trainable
from ..models.set_up import SetUp
from ..rows.arguments import Arguments, Pools
from ..rows.source import RowSource
from .recognition import are_items, is_list_of_items, is_module

if TYPE_CHECKING:
    from ..rows.declared.declaration import Declaration

__all__ = ["are_items", "is_list_of_items"]


def seed(number: int) -> None:
    """A module draws its starting weights while it is built."""
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(number)


def wrapped(model: object) -> Trainable | None:
    """None unless it is a bare module."""
    if not is_module(model):
        return None
    from .model import TorchModel

    return TorchModel(model)


def open_datasets(set_up: SetUp, passed: Arguments, pool: Pool, pools: Pools) -> RowSource:
    """For rows that `are_items`."""
    from .datasets.source import Datasets

    return Datasets(set_up, passed, pool, pools)


def read_declared_datasets(
    set_up: SetUp, passed: Arguments, pool: Pool, pools: Pools, declaration: "Declaration", notes: list[str]
) -> Shard:
    """Likewise under --columns, with a team of one."""
    from .datasets.declared import DeclaredDatasets

    return DeclaredDatasets(set_up, passed, pool, pools, declaration).read(notes)


def made_up_items(like: Rows, labels: Array) -> Rows:
    from .datasets import declared

    return declared.made_up_items(like, labels)


def rows_to_predict(rows: Any, schema: Schema, seed: int) -> Rows:
    """Items, for a model that was trained on such; and else a matrix, if the rows are a Dataset."""
    if schema.kind != ITEMS and (is_frame(rows) or not is_dataset(rows)):
        return rows
    from .datasets.predicting import as_items, as_matrix

    return as_items(rows, seed) if schema.kind == ITEMS else as_matrix(rows, seed)


def datasets_of(factory: str, seed: int) -> tuple[Any, Any]:
    """The training Dataset that the factory gives to one agent of one, and its test one or None."""
    from .datasets.factory import call_factory

    return call_factory(factory, agent=0, agents=1, seed=seed)
