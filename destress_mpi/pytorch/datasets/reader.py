"""Reading a rank's Datasets by row number, so that what is random in an item depends only on a seed and that row."""

from collections.abc import Callable, Iterable, Sequence
from itertools import starmap
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset, default_collate

from ...arrays import Array, Stream, generator
from ...errors import InputError, JobError
from ..generators import SEEDS, seed_all, seeded
from .arrays import Arrays
from .workers import Order, Workers

Collate = Callable[[list[Any]], Any]
ROW_STRIDE = 0x9E3779B1  # between the seeds of neighbouring rows; it is odd, so no two rows of a batch share one


class ItemReader:
    """The items of some Datasets, numbered one Dataset after the other.

    `noise` is a batch's seed, as for an `Objective`. None always gives a row the same item, as scoring needs.
    """

    def __init__(self, datasets: Sequence[Any], seed: int) -> None:
        self.datasets = [_as_arrays_if_plain(dataset) for dataset in datasets]
        self.starts = np.cumsum([0, *map(len, self.datasets)])
        self._seed = seed
        self._workers: Workers | None = None

    @property
    def keeps_types(self) -> bool:
        """Whether whole-number inputs reach the module as they are."""
        return all(not isinstance(dataset, Arrays) or dataset.keeps_types for dataset in self.datasets)

    def numbers(self, dataset: int) -> Array:
        """Those of one Dataset's items, in the smallest type that holds them."""
        dtype = np.int32 if self.starts[-1] < 2**31 else np.int64
        return np.arange(self.starts[dataset], self.starts[dataset + 1], dtype=dtype)

    def start_workers(self, count: int) -> None:
        if count and not all(isinstance(dataset, Arrays) for dataset in self.datasets):
            self._workers = Workers(count, self._read)

    def close(self) -> None:
        if self._workers:
            self._workers.close()
            self._workers = None

    def items(self, numbers: Array, noise: int | None = None) -> list[Any]:
        if self._workers:
            return self._workers.read(self._order(numbers, noise))
        return self._read(numbers, self._batch_seed(noise))

    @property
    def has_workers(self) -> bool:
        return self._workers is not None

    def expect(self, batches: Iterable[tuple[Array, int | None]]) -> None:
        """The numbers and the noise of the next calls of `items`."""
        if self._workers:
            self._workers.expect(starmap(self._order, batches))

    def _order(self, numbers: Array, noise: int | None) -> Order:
        return Order(tuple(numbers.tolist()), self._batch_seed(noise))

    def batch(self, numbers: Array, noise: int | None = None, collate: Collate | None = None) -> Any:
        """The items, collated."""
        arrays, rows = self._within_arrays(numbers)
        if arrays is not None and not collate:
            return [_as_tensor_if_numbers(part) for part in arrays[rows]]
        items = self.items(numbers, noise)
        try:
            with seeded(self._batch_seed(noise) + SEEDS // 2):  # apart from the seed of the first row
                return (collate or default_collate)(items)
        except JobError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            if collate:
                raise InputError(f"`collate` failed with {cause}") from error
            raise InputError(
                f"the items cannot be stacked to a batch ({cause}). Give TorchModel a function `collate` that does it."
            ) from error

    def stacked_labels(self, numbers: Array) -> Any:
        """The labels without reading the inputs; None unless the items are all in one pair of arrays."""
        arrays, rows = self._within_arrays(numbers)
        if arrays is None or arrays.labels is None:
            return None
        return arrays.labels[rows]

    def _within_arrays(self, numbers: Array) -> tuple[Arrays | None, Array]:
        """The arrays that hold all these items, if there are such, and the items' rows in them."""
        first, last = self._owners(np.array([numbers.min(), numbers.max()]))
        dataset = self.datasets[first]
        if first != last or not isinstance(dataset, Arrays):
            return None, numbers
        return dataset, numbers - self.starts[first]

    def _owners(self, numbers: Array) -> Array:
        return np.searchsorted(self.starts, numbers, "right") - 1

    def _batch_seed(self, noise: int | None) -> int:
        draw = () if noise is None else (1, noise)
        return int(generator(self._seed, Stream.ITEMS, *draw).integers(SEEDS))

    def _read(self, numbers: Array, seed: int) -> list[Any]:
        owners = self._owners(numbers)
        rows = numbers - self.starts[owners]
        items = []
        with seeded(seed):
            for owner, row in zip(owners.tolist(), rows.tolist(), strict=True):
                seed_all((seed + ROW_STRIDE * row) % SEEDS)
                items.append(_item(self.datasets[owner], row))
        return items


def _item(dataset: Any, row: int) -> Any:
    try:
        item = dataset[row]
    except JobError:
        raise
    except Exception as error:
        raise InputError(
            f"reading item {row} of {type(dataset).__name__} failed with {type(error).__name__}: {error}"
        ) from error
    if isinstance(dataset, Arrays):
        return tuple(map(_as_tensor_if_numbers, item))
    return item


def _as_arrays_if_plain(dataset: Any) -> Any:
    """A TensorDataset of inputs and labels has nothing random, and can give a whole batch at once."""
    if type(dataset) is TensorDataset and len(dataset.tensors) == 2:
        inputs, labels = dataset.tensors
        return Arrays(inputs, labels, keeps_types=True)
    return dataset


def _as_tensor_if_numbers(values: Any) -> Any:
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "biuf":
        return torch.from_numpy(np.array(values))  # The copy is writable, as torch wants it.
    return values
