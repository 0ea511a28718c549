"""Decentralized optimization with DESTRESS, one MPI rank per agent.

Names load on first use, so that importing the package neither starts MPI nor fixes the BLAS thread count.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import train
    from .errors import InputError, RunError
    from .models.check import check_gradient
    from .models.custom import Model
    from .models.pytorch import TorchModel
    from .options import Options
    from .training.metrics import Progress
    from .training.result import Run, load_run

__version__ = "0.1.0"
__all__ = [
    "InputError", "Model", "Options", "Progress", "Run", "RunError", "TorchModel",
    "check_gradient", "load_run", "train",
]  # fmt: skip

_HOMES = {
    "InputError": "errors",
    "Model": "models.custom",
    "Options": "options",
    "Progress": "training.metrics",
    "Run": "training.result",
    "RunError": "errors",
    "TorchModel": "models.pytorch",
    "check_gradient": "models.check",
    "load_run": "training.result",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
