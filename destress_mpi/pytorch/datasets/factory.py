"""The Datasets that a name such as package.module:factory stands for."""

from typing import Any

from ...errors import InputError
from ...importing import find


def call_factory(name: str, agent: int, agents: int, seed: int) -> tuple[Any, Any]:
    """That agent's training Dataset, and its test one or None.

    Every call gets the same random numbers, so that a split or a shuffle in it is the same for all agents.
    """
    module, _, attribute = name.partition(":")
    try:
        factory = find(name)
        from ..generators import seeded

        with seeded(seed):
            result = factory(agent, agents)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is no file, and calling {attribute}(agent, agents) from {module} failed with "
            f"{type(error).__name__}: {error}"
        ) from error
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if is_pair and not isinstance(result[0], tuple | dict):  # else it is a list of two items
        train, test = result
        if hasattr(train, "__array__"):
            raise InputError(f"{name} returned arrays, but must return a Dataset, such as TensorDataset(X, y).")
        return train, test
    return result, None
