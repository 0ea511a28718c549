"""Processes that read the items of a batch side by side, for --workers.

They are forked, as a DataLoader's are on Linux, so a Dataset need not be pickled. They never call MPI.
"""

import io
import multiprocessing
import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from ...arrays import Array
from ...errors import InputError, RunError
from ...runtime.signals import ignore_stop_signals

Read = Callable[[Array, int], list[Any]]  # from the items' numbers and a seed

READ_AHEAD = 2  # batches, so that the workers need not wait while the rank takes one

_read: Read  # set in each worker


class Order(NamedTuple):
    """A batch to read. Its items depend on nothing else."""

    numbers: tuple[int, ...]
    seed: int


class Workers:
    """Each takes an equal share of a batch. While the rank computes, they read those that it expects to need next."""

    def __init__(self, count: int, read: Read) -> None:
        self._count = count
        self._pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start, (read,))
        self._pool.submit(int).result()  # This forks them now, before the rank's memory has grown.
        self._begun: dict[Order, list[Future[bytes]]] = {}
        self.expect(())

    def expect(self, orders: Iterable[Order]) -> None:
        """In place of those that were expected so far. A wrong guess costs only the workers' time."""
        self._expected = iter(orders)
        self._next = deque(islice(self._expected, READ_AHEAD))
        for order in self._begun.keys() - set(self._next):
            for share in self._begun.pop(order):
                share.cancel()

    def read(self, order: Order) -> list[Any]:
        try:
            shares = self._begun.pop(order, None) or self._begin(order)
            if self._next and self._next[0] == order:
                self._next.popleft()
                self._next.extend(islice(self._expected, 1))
            for later in self._next:
                if later not in self._begun:
                    self._begun[later] = self._begin(later)
            return [item for share in shares for item in pickle.loads(share.result())]
        except BrokenProcessPool as error:
            raise RunError("a worker ended while it read the Dataset. It may have run out of memory.") from error

    def _begin(self, order: Order) -> list[Future[bytes]]:
        shares = np.array_split(order.numbers, min(self._count, len(order.numbers)))
        return [self._pool.submit(_read_pickled, share, order.seed) for share in shares]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _start(read: Read) -> None:
    global _read
    _read = read
    torch.set_num_threads(1)  # The rank's threads do not survive the fork, and waiting for them would hang.
    ignore_stop_signals()  # A scheduler signals every process, and the rank needs its workers to end the loop.
    threading.Thread(target=_end_with_the_rank, daemon=True).start()


def _end_with_the_rank() -> None:
    """A worker that outlived a killed rank would hold on to the run folder's lock."""
    rank = multiprocessing.parent_process()
    assert rank is not None
    rank.join()
    os._exit(0)


class _ItemPickler(pickle.Pickler):
    """torch pickles the whole storage of a tensor that is a view, such as a window of a long text."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not torch.Tensor or value.layout != torch.strided:
            return NotImplemented
        if value.dtype == torch.bfloat16:  # numpy has no such type
            return torch.Tensor.bfloat16, (value.float(),)
        return torch.from_numpy, (value.detach().numpy().copy(),)


def _read_pickled(numbers: Array, seed: int) -> bytes:
    items = _read(numbers, seed)
    content = io.BytesIO()
    try:
        _ItemPickler(content).dump(items)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"a worker cannot send the Dataset's items: {error}. Leave out --workers.") from error
    return content.getvalue()
