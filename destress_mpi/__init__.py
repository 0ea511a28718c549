"""Decentralized optimization with DESTRESS, on MPI ranks.

Names load on first use, so that importing the package neither starts MPI nor fixes the BLAS thread count.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algorithms.base import Cost, Method
    from .api import train
    from .building.check import check_gradient
    from .errors import InputError, RunError
    from .estimators.classifier import DestressClassifier
    from .estimators.regressor import DestressRegressor
    from .inference.result import Run, load_run
    from .models.custom import Model
    from .options import Options
    from .progress import Progress
    from .pytorch.devices import local_device
    from .pytorch.model import TorchModel

__version__ = "0.1.0"
__all__ = [
    "Cost",
    "DestressClassifier",
    "DestressRegressor",
    "InputError",
    "Method",
    "Model",
    "Options",
    "Progress",
    "Run",
    "RunError",
    "TorchModel",
    "check_gradient",
    "load_run",
    "local_device",
    "train",
]

# The module that defines each public name.
_MODULES = {
    "Cost": "algorithms.base",
    "DestressClassifier": "estimators.classifier",
    "DestressRegressor": "estimators.regressor",
    "InputError": "errors",
    "Method": "algorithms.base",
    "Model": "models.custom",
    "Options": "options",
    "Progress": "progress",
    "Run": "inference.result",
    "RunError": "errors",
    "TorchModel": "pytorch.model",
    "check_gradient": "building.check",
    "load_run": "inference.result",
    "local_device": "pytorch.devices",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = import_module(f".{_MODULES[name]}", __name__)
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        message = f"{name} needs PyTorch. Run `pip install torch`."
        raise ModuleNotFoundError(message, name="torch") from error
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
