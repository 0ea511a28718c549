"""The global generators of torch, numpy and `random`, from which a user's module and Dataset draw."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

SEEDS = 2**32  # that numpy's global generator takes
# torch and numpy share an algorithm, and would give related numbers for one seed. Any large number keeps them apart.
NUMPY_OFFSET = 0x5BD1E995


def seed_all(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed((seed + NUMPY_OFFSET) % SEEDS)  # noqa: NPY002
    random.seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Meanwhile all draws follow the seed, also on this device. The program's own numbers then go on as they were."""
    torch_state = torch.default_generator.get_state()
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    seed_all(seed)
    try:
        with _seeded_device(seed, device):
            yield
    finally:
        torch.default_generator.set_state(torch_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)


@contextmanager
def _seeded_device(seed: int, device: torch.device | None) -> Iterator[None]:
    """An accelerator has a generator of its own, which a module such as `torch.cuda` reads and sets."""
    backend = getattr(torch, device.type, None) if device else None
    if backend is None or not hasattr(backend, "get_rng_state"):
        yield
        return
    state = backend.get_rng_state(device)
    backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
    try:
        yield
    finally:
        backend.set_rng_state(state, device)
