"""The gossip outside a method's own rounds: to start its tracker, to judge an outer loop, and to form the result.

All of it counts as set-up. --averaging says how near to the agents' mean it goes. A tracker needs only the right sum,
which any rounds keep. A result needs only to be one model: all agents take agent 0's, and it is scored as it is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, norm_sq, triangle_size
from ..kernels import dequantise
from ..models.information import most_numbers
from ..network.codecs import Quantiser
from ..network.compression import Compressor
from ..network.local import LocalNetwork
from ..network.mixing import ROUNDING, Mixer
from ..network.polynomial import Polynomial
from ..options import Options
from .ledger import Ledger
from .measuring.projections import MOST_SUMS, projections
from .sums import sum_named


class Precision(NamedTuple):
    """The shares of the agents' disagreement that may be left."""

    start: float
    judging: float
    result: float
    # In place of the last two, for a calm run whose step has fallen to nothing. Its agents all but agree already.
    settled_judging: float
    settled_result: float


PRECISIONS = {
    "exact": Precision(start=ROUNDING, judging=1e-4, result=ROUNDING, settled_judging=1e-4, settled_result=ROUNDING),
    # For quasi-Newton steps, which magnify disagreement.
    "close": Precision(start=0.005, judging=0.01, result=0.01, settled_judging=0.01, settled_result=0.01),
    # Steps of a fixed length stir up more than this leaves.
    "rough": Precision(start=0.35, judging=0.1, result=0.05, settled_judging=0.35, settled_result=0.35),
}
STATISTICS_PRECISION = 1e-4  # a model's statistics describe each agent's own rows, however long it has trained
NORM_PRECISION = 1e-4  # of the gradient's norm; its square, which is reported, is then right to 8 digits
INFORMATION_PRECISION = 1e-8  # of the sums behind standard errors
# With --compress. A model must keep more digits than a gradient, since nothing corrects it afterwards.
GRADIENT_BITS = 8
MODEL_BITS = 16
FLOAT64_BYTES = 8
NORM_SHARE = 0.1  # the most of --max-bytes that is kept back for a small model's true gradient norm


@dataclass(frozen=True)
class Averaging:
    """What the averaging of one run consists of, and the most bytes that each part costs an agent in the mean."""

    network: LocalNetwork
    options: Options
    parameters: int
    statistics: int  # how many the model has
    exact_small_norms: bool = True  # see `RunRecord`

    @property
    def kind(self) -> str:
        if self.network.kind == "directed" or self.options.output == "uniform":
            return "exact"  # the mean is then one of vectors that are weighted very unequally
        return self.options.averaging or "exact"

    @property
    def precision(self) -> Precision:
        return PRECISIONS[self.kind]

    @property
    def tracker_bits(self) -> int | None:
        return GRADIENT_BITS if self.options.compress and self.kind != "exact" else None

    @property
    def model_bits(self) -> int | None:
        return MODEL_BITS if self.options.compress and self.kind == "rough" else None

    @property
    def estimates_gradient_norm(self) -> bool:
        """The true one takes some 25 rounds of whole vectors.

        A small model's are no longer than the estimate's sums, and it has too few coordinates for a sound estimate.
        """
        options = self.options
        if self.kind == "exact" or options.tol or options.standard_errors:
            return False
        is_small = self.exact_small_norms and self.parameters <= MOST_SUMS
        if is_small and self._norm_bytes <= NORM_SHARE * (options.max_bytes or math.inf):
            return False
        return self.kind == "rough" or bool(options.compress or options.max_rounds or options.max_bytes)

    @property
    def polynomial(self) -> Polynomial:
        return Polynomial.choose(self.network.spectrum, "fitted" if self.options.mixing == "fitted" else "shifted")

    def rounds(self, precision: float) -> int:
        return self.polynomial.rounds_for(precision) + self.network.lead_in

    @property
    def starting_rounds(self) -> int:
        """Steps that count on fitted mixing get a first tracker that is just as well mixed."""
        if self.kind == "close" and self.options.mixing == "fitted" and self.options.k_out:
            return self.options.k_out
        return self.rounds(self.precision.start)

    @property
    def hessian_width(self) -> int:
        """The numbers that join a message for the step rule."""
        return triangle_size(self.parameters) if self.options.step_rule == "newton" else 0

    @property
    def starting_bytes(self) -> float:
        return self.tracker_bytes(self.parameters + self.hessian_width)

    def tracker_bytes(self, width: int) -> float:
        message = self._message_bytes(width, self.tracker_bits)
        return self.starting_rounds * message * self.network.mean_degree

    @property
    def judging_bytes(self) -> float:
        return self._model_bytes(self.precision.judging, more_rounds=0)

    @property
    def finishing_bytes(self) -> float:
        total = self._model_bytes(self.precision.result, more_rounds=self.network.tree.depth)
        if not self.estimates_gradient_norm:
            total += self._norm_bytes
        return total

    @property
    def _norm_bytes(self) -> float:
        along = most_numbers(self.parameters) if self.options.standard_errors else 0
        return self.mean_bytes(self.parameters + along)

    def mean_bytes(self, width: int) -> float:
        """For the agents' mean of vectors of this width, to rounding error."""
        return self.rounds(ROUNDING) * FLOAT64_BYTES * width * self.network.mean_degree

    @property
    def statistics_precision(self) -> float:
        return min(self.precision.result, STATISTICS_PRECISION)

    @property
    def pooling_bytes(self) -> float:
        """For the agents to agree on the model's statistics."""
        rounds = self.rounds(self.statistics_precision) + self.network.tree.depth
        return rounds * FLOAT64_BYTES * self.statistics * self.network.mean_degree

    def _model_bytes(self, precision: float, more_rounds: int) -> float:
        message = self._message_bytes(self.parameters, self.model_bits)
        return (self.rounds(precision) + more_rounds) * message * self.network.mean_degree + self.pooling_bytes

    def _message_bytes(self, width: int, bits: int | None) -> int:
        if bits:
            return Quantiser(bits).layout(width).itemsize
        if self.kind == "exact":
            return FLOAT64_BYTES * width
        return np.dtype(self.options.dtype).itemsize * width


class Averager:
    """Carries out an `Averaging`. Vectors have a row for each of the rank's agents."""

    def __init__(self, plan: Averaging, ledger: Ledger) -> None:
        self.plan = plan
        self._ledger = ledger
        self.exact = Mixer(ledger.exact.exchange, plan.polynomial, float, ledger.setup_traffic)
        self._dtype = np.dtype(plan.options.dtype)

    def tracker(self, gradients: Array) -> Array:
        """Vectors near the agents' mean, with the same sum.

        They are float64, since a tracker adds up its rounding errors for the whole run. Rough steps never notice those.
        """
        if self.plan.kind == "exact":
            return self.exact.average(gradients)
        if self.plan.kind == "close" or self.plan.options.tol:
            gradients = gradients.astype(float, copy=False)
        return self._mixed(gradients, self.plan.starting_rounds, self.plan.tracker_bits)

    def near_mean(self, x: Array, settled: bool = False) -> Array:
        """Iterates that are near enough to their mean for their losses to be trusted."""
        precision = self.plan.precision
        x = self._model_near_mean(x, precision.settled_judging if settled else precision.judging)
        return x.astype(self._dtype, copy=False)

    def result(self, x: Array, settled: bool) -> Array:
        """One model, with the same bits on all agents."""
        precision = self.plan.precision
        x = self._model_near_mean(x, precision.settled_result if settled else precision.result)
        if not self.plan.model_bits:
            return self.exact.hand_on(x).astype(self._dtype, copy=False)
        codec = Quantiser(MODEL_BITS)
        layout = codec.layout(x.shape[1])
        raw = np.empty((len(x), layout.itemsize), np.uint8)
        codec.encode(x, np.zeros_like(x), raw.view(layout)[:, 0], 0)
        received = self.exact.hand_on(raw).view(layout)[:, 0]
        return dequantise(received["levels"], received["scales"], self._dtype)

    def statistics_near_mean(self, statistics: Array) -> Array:
        return self.exact.average(statistics, STATISTICS_PRECISION)

    def agreed_statistics(self, statistics: Array) -> Array:
        """With the same bits on all agents."""
        return self.exact.broadcast(self.exact.average(statistics, self.plan.statistics_precision))

    def gradient_norm_sq(self, gradients: Array, along: Array | None = None) -> tuple[float, Array]:
        """Of the agents' mean. What gossip leaves of their disagreement can only add to it, so --tol is safe.

        The vectors `along` share its messages. Besides the norm, it gives that mean with theirs behind it.
        """
        team = self.exact.exchange.team
        doing = "measuring the gradient"
        agent_count = self.plan.network.agent_count
        precision = ROUNDING
        if self.plan.kind != "exact":
            mine = {"projections": projections(gradients).sum(axis=0), "own_sq": norm_sq(gradients)}
            totals = sum_named(team, doing, mine)
            estimate = norm_sq(totals["projections"] / agent_count)
            if self.plan.estimates_gradient_norm:
                return estimate, np.empty(0)
            if 0 < totals["own_sq"] < math.inf:
                precision = max(ROUNDING, NORM_PRECISION * math.sqrt(estimate * agent_count / totals["own_sq"]))
        if along is None:
            means = self.exact.average(gradients, precision)
        else:
            means = self.exact.average(np.hstack([gradients, along]), min(precision, INFORMATION_PRECISION))
        (total,) = team.sum([norm_sq(means[:, : gradients.shape[1]]) / agent_count], doing)
        return float(total), means[0]

    def affords(self, bytes_more: float) -> bool:
        """Whether --max-bytes holds these, and then still the forming of a result."""
        most = self.plan.options.max_bytes or math.inf
        return self._ledger.mean_bytes_sent + bytes_more + self.plan.finishing_bytes <= most

    def _model_near_mean(self, x: Array, precision: float) -> Array:
        if self.plan.kind == "exact":
            return self.exact.average(x, precision)
        return self._mixed(x, self.plan.rounds(precision), self.plan.model_bits)

    def _mixed(self, vectors: Array, rounds: int, bits: int | None) -> Array:
        """Unlike the method's rounds these have the tightest polynomial, and their links never fail."""
        exchange = self.exact.exchange
        compressor = Compressor(exchange, Quantiser(bits), start=None) if bits else None
        mixer = Mixer(exchange, self.exact.polynomial, self._dtype, self._ledger.setup_traffic, compressor)
        (mixed,) = mixer.mix([vectors], rounds)
        return mixed
