"""One agent's view of the network."""

from typing import NamedTuple

from ..arrays import Array
from .polynomial import Spectrum


class Neighbourhood(NamedTuple):
    ranks: list[int]  # the neighbours, ascending
    weights: Array  # w_ij for each of them; the agent's own weight is what is left to 1
    spectrum: Spectrum
    parent: int | None  # where in `ranks` the next agent on the way to rank 0 is
    depth: int  # hops from rank 0 to the farthest agent
