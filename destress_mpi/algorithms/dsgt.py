"""DSGT (Pu and Nedić, arXiv:1805.11454)."""

from dataclasses import dataclass

from .diging import Diging
from .tracking import Order


@dataclass(frozen=True, kw_only=True)
class Dsgt(Diging):
    """x <- W (x - eta y);    y <- W y + v_new - v,    where v is the gradient on a new mini-batch."""

    order = Order.STEP_THEN_MIX
