"""The step rules by name."""

from .adam import Adam
from .base import StepRule
from .newton import Newton
from .orthogonal import Orthogonal
from .plain import Plain
from .quasi_newton import QuasiNewton

RULES: dict[str, type[StepRule]] = {
    "plain": Plain,
    "adam": Adam,
    "orthogonal": Orthogonal,
    "quasi-newton": QuasiNewton,
    "newton": Newton,
}


def rule_name(rule: StepRule) -> str:
    return next(name for name, kind in RULES.items() if type(rule) is kind)
