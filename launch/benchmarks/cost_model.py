"""A model of an outer loop's time, fitted to measured runs:

    seconds = sharing * (agents * parameters * (gradients / compute rate + steps / step rate)
                         + rounds * (latency + received * bytes / bandwidth))

`sharing` is the ranks on a core, at least 1, and `agents` those on a rank. `received` is how many vectors a rank gets
in a round; scaling.csv has it as mean_guests and max_guests. The graph's mixing rate sets the rounds. Ranks that share
a core also pay for switching between each other in every round, which is fitted as a latency of its own.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from destress_mpi.algorithms.destress import Destress
from destress_mpi.arrays import Array
from destress_mpi.network.polynomial import CONTRACTION, Polynomial

Point = dict[str, Any]  # a row of scaling.csv
MESSAGE_BYTES = 16  # for each parameter: the iterate and the estimate, in float64


class _Work(NamedTuple):
    """How much of each kind of work a rank does in a loop, in the order of the prices in `CostModel`."""

    products: float
    steps: float
    rounds: float
    bytes_received: float
    switches: float


def _work_of_a_core(point: Point) -> list[float]:
    """A rank's work, times the ranks that share its core."""
    sharing = max(1.0, point["ranks_per_core"])
    rounds = point["rounds"] if point["max_guests"] > 0 else 0  # A lone rank sends no message.
    if sharing > 1:
        received = point["mean_guests"]
        switches = rounds
    else:
        received = point["max_guests"]  # With a core each, all wait for the busiest.
        switches = 0
    hosted_parameters = point["agents_per_rank"] * point["parameters"]
    work = _Work(
        products=hosted_parameters * point["gradients"],
        steps=hosted_parameters * point["steps"],
        rounds=rounds,
        bytes_received=rounds * received * MESSAGE_BYTES * point["parameters"],
        switches=switches,
    )
    return [sharing * amount for amount in work]


@dataclass(frozen=True)
class CostModel:
    """The seconds that each kind of work takes."""

    seconds_per_product: float  # for one parameter in one sample gradient: 1 / compute rate
    seconds_per_step: float  # for one parameter, under the step rule: 1 / step rate
    latency: float
    seconds_per_byte: float  # 1 / bandwidth
    switching: float = 0.0  # for each round, where ranks share a core

    @classmethod
    def fit(cls, points: Sequence[Point]) -> "CostModel":
        """Least squares on the relative error, with no negative cost."""
        work = np.array([_work_of_a_core(point) for point in points])
        measured = np.array([point["loop_seconds"] for point in points])
        matrix = work / measured[:, None]
        # The columns differ by many orders of magnitude, so each is scaled to 1. One may be all zeros.
        scale = np.maximum(matrix.max(axis=0), 1e-300)
        scaled_prices, _ = nnls(matrix / scale, np.ones(len(points)))
        return cls(*(scaled_prices / scale).tolist())

    def seconds(self, point: Point) -> float:
        """The predicted time of an outer loop."""
        return float(np.dot(_work_of_a_core(point), astuple(self)))


def laplacian_spectrum(topology: str, agents: int) -> tuple[Array, int]:
    """The eigenvalues and the largest degree, in closed form. A grid is the nearest square one."""
    if topology == "grid":
        # A grid is the product of two paths, so its eigenvalues are the sums of theirs.
        side = round(agents**0.5)
        of_path = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
        return np.add.outer(of_path, of_path).ravel(), 4

    # The others are circulant, so the Fourier transform of one row of the adjacency matrix gives its eigenvalues.
    powers_of_two = {"ring": 1, "exponential": (agents - 1).bit_length()}[topology]
    offsets = 2 ** np.arange(powers_of_two)
    row = np.zeros(agents)
    row[offsets] = 1
    row[-offsets] = 1
    degree = int(row.sum())
    return degree - np.fft.fft(row).real, degree


def extrapolate(topology: str, agents: int, like: Point) -> Point:
    """A run like a measured one, with an agent on each core, and the best constant edge weight (FDLA is no worse)."""
    eigenvalues, degree = laplacian_spectrum(topology, agents)
    second_smallest = np.partition(eigenvalues, 1)[1]
    largest = eigenvalues.max()
    alpha = float((largest - second_smallest) / (largest + second_smallest))
    k = Polynomial(alpha).rounds_for(CONTRACTION)
    method = Destress(inner_steps=like["steps"], k_in=k, k_out=k, one_message=True)
    return like | {
        "ranks_per_core": 1,
        "agents_per_rank": 1,
        "mean_guests": degree,
        "max_guests": degree,
        "alpha": alpha,
        "rounds": method.cost().rounds,
    }
