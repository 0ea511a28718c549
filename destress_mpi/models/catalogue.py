"""From a model's name, or a user's object, to an `Objective`."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeGuard

from .. import limits
from ..errors import InputError
from ..importing import find, is_reference
from .base import Objective
from .custom import Custom
from .heads import BinaryCrossEntropy, CrossEntropy, Head, SquaredError
from .linear import Linear
from .mlp import Mlp

if TYPE_CHECKING:
    from .pytorch import TorchModel

BUILT_IN = ("logistic", "softmax", "least-squares", "mlp")


@dataclass(frozen=True)
class Blueprint:
    """All that is needed to build a model again. `classes` is 0 when the labels are plain numbers."""

    name: str
    features: int
    classes: int
    hidden: int = 64
    intercept: bool = True
    seed: int = 0
    outputs: int = 1  # labels in a row
    nonlinearity: str = "sigmoid"

    def build(self) -> Objective:
        if self.name not in BUILT_IN:
            return self._from_factory()
        head = self._head()
        model: Mlp | Linear
        if self.name == "mlp":
            model = Mlp(self.features, self.hidden, head, self.intercept, self.nonlinearity)
        else:
            model = Linear(self.features, head, self.intercept)
        if model.size > limits.PARAMETERS:
            remedy = "Use a linear model, or fewer --hidden units" if self.name == "mlp" else "Use fewer features"
            raise InputError(
                f"--model {self.name} would have {model.size:,} parameters; the limit is {limits.PARAMETERS:,}. "
                f"{remedy}."
            )
        return model

    def _head(self) -> Head:
        """The loss that suits the model's name and the labels."""
        if self.name == "least-squares" or (self.name == "mlp" and not self.classes):
            return SquaredError(self.outputs)
        if self.classes < 2:
            found = "only one class" if self.classes else "continuous values"
            raise InputError(
                f"--model {self.name} needs two or more classes, but the labels hold {found}. "
                "Check the label column and --task, or use --model least-squares."
            )
        if self.name != "logistic":
            return CrossEntropy(self.classes)
        if self.classes > 2:
            raise InputError(f"--model logistic needs two classes, but there are {self.classes}. Use --model softmax.")
        return BinaryCrossEntropy()

    def _from_factory(self) -> Objective:
        """Call the user's function that a name such as package.module:factory refers to."""
        if not is_reference(self.name):
            known = ", ".join(["auto", *BUILT_IN])
            raise InputError(f"unknown --model {self.name!r}. Use {known} or package.module:factory.")
        try:
            factory = find(self.name)
            if "torch" in sys.modules:  # A torch module draws its starting weights while it is built.
                sys.modules["torch"].manual_seed(self.seed)
            model = factory(self.features, self.classes)
        except InputError:
            raise
        except Exception as error:
            module, _, attribute = self.name.partition(":")
            raise InputError(
                f"--model {self.name}: calling {attribute}(features, classes) from {module} failed with "
                f"{type(error).__name__}: {error}"
            ) from error
        return as_objective(model)


def as_objective(model: object) -> Objective:
    """Wrap a user's `Model` or torch module."""
    if isinstance(model, Objective):
        return model
    if is_module(model):
        from .pytorch import TorchModel

        return TorchModel(model)
    return Custom(model)


def is_module(model: object) -> bool:
    """Importing torch is slow, and whoever made a torch module has imported it already."""
    return "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module)


def is_torch_model(model: object) -> TypeGuard["TorchModel"]:
    pytorch = sys.modules.get(f"{__package__}.pytorch")
    return pytorch is not None and isinstance(model, pytorch.TorchModel)
