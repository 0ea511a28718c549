"""The built-in models by name."""

from dataclasses import dataclass

from .. import limits
from ..errors import InputError
from .heads import BinaryCrossEntropy, CrossEntropy, Head, PoissonDeviance, SquaredError
from .linear import Linear
from .mlp import Mlp

OBJECT = "object"  # the name of a model that was passed to `train`
BUILT_IN = ("logistic", "softmax", "least-squares", "poisson", "mlp")
LINEAR_CLASSIFIERS = ("logistic", "softmax")
LINEAR = (*LINEAR_CLASSIFIERS, "least-squares", "poisson")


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

    def built_in(self) -> Mlp | Linear:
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
        if self.name == "poisson":
            return PoissonDeviance(self.outputs)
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
