"""The agent that methods run on: it owns the buffers, the random numbers and the counters."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..algorithms.base import State
from ..arrays import Array, Stream, generator
from ..models.local_loss import LocalLoss
from ..network.exchange import Exchange, Traffic
from ..network.mixing import Mixer
from ..network.neighbourhood import Neighbourhood
from ..network.polynomial import Polynomial
from ..options import Options

Snapshot = dict[str, Array]


class RankAgent:
    """Implements `algorithms.base.Agent` on one rank."""

    def __init__(
        self, rank: int, loss: LocalLoss, exchange: Exchange, place: Neighbourhood, size: int, options: Options
    ) -> None:
        self.rank, self.loss, self.exchange, self.place = rank, loss, exchange, place
        self._size, self._options = size, options
        self.traffic, self.setup_traffic, self.monitor_traffic = Traffic(), Traffic(), Traffic()
        self.gradients = self.setup_gradients = 0
        self.polynomial = Polynomial.choose(place.spectrum, options.mixing)
        self._mixer = Mixer(exchange, place, self.polynomial, size, options.dtype, self.traffic, options.compress)
        self._scored: tuple[Array, float, Array] | None = None

    def start(self, x: Array) -> None:
        """Begin a run from x, which all agents hold. The counters go on."""
        self.rng = generator(self._options.seed, Stream.BATCHES, self.rank)
        self._output_rng = generator(self._options.seed, Stream.OUTPUT)  # the same on all ranks
        self.drawn, self._visits = x, 0
        if self._mixer.compressor:
            self._mixer.compressor.start(x)

    def mix(self, vector: Array, rounds: int, channel: str, plus: Array | None = None, times: float = 1.0) -> Array:
        return self._mixer.mix(vector, rounds, channel, plus, times)

    def exact_mixer(self, traffic: Traffic | None = None) -> Mixer:
        """Uncompressed float64 gossip with the tightest polynomial; counted as set-up unless told otherwise."""
        polynomial = Polynomial.choose(self.place.spectrum, "shifted")
        traffic = traffic or self.setup_traffic
        return Mixer(self.exchange, self.place, polynomial, self._size, float, traffic, beside=self._mixer)

    def average(self, vector: Array) -> Array:
        return self.exact_mixer().average(vector)

    def _noise(self) -> int | None:
        return int(self.rng.integers(2**62)) if self.loss.model.stochastic else None

    def _batch(self, size: int) -> Array | None:
        """Distinct rows; None for all of them."""
        rows = len(self.loss.labels)
        return self.rng.choice(rows, size, replace=False, shuffle=False) if size < rows else None

    def _count(self, batch: Array | None, times: int = 1) -> None:
        self.gradients += times * len(self.loss.labels if batch is None else batch)

    def full_gradient(self, x: Array) -> Array:
        self._scored = (x, *self.loss.loss_and_gradient(x, None, self._noise()))
        self._count(None)
        return self._scored[2]

    def batch_gradient(self, x: Array, batch_size: int) -> Array:
        self._count(batch := self._batch(batch_size))
        return self.loss.loss_and_gradient(x, batch, self._noise())[1]

    def gradient_difference(self, new: Array, old: Array, batch_size: int) -> Array:
        self._count(batch := self._batch(batch_size), times=2)
        return self.loss.gradient_difference(new, old, batch, self._noise())

    def activated(self, probability: float) -> bool:
        return probability == 1 or self.rng.random() < probability

    def visit(self, x: Array) -> None:
        """Reservoir sampling: the draw is uniform wherever the run stops."""
        if self._options.output == "uniform":
            self._visits += 1
            if self._output_rng.integers(self._visits) == 0:
                self.drawn = x

    def score(self, x: Array) -> tuple[float, Array]:
        """f_i(x) and its gradient, for an observer: uncounted, and free if the method just made that pass."""
        if self._scored and self._scored[0] is x:
            return self._scored[1:]
        return self.loss.loss_and_gradient(x)

    def snapshot(self, state: State) -> Snapshot:
        """The arrays that a run can return to. None is copied, since none is ever changed."""
        arrays = {f"state.{name}": np.asarray(value) for name, value in state._asdict().items() if value is not None}
        if self._options.output == "uniform":
            arrays |= {"drawn": self.drawn, "visits": np.asarray(self._visits)}
        if self._mixer.compressor:
            arrays |= {f"sent.{name}": array for name, array in self._mixer.compressor.memory.items()}
        return arrays

    def return_to(self, arrays: Snapshot) -> State:
        if self._options.output == "uniform":
            self.drawn, self._visits = arrays["drawn"], int(arrays["visits"])
        if self._mixer.compressor:
            self._mixer.compressor.memory = prefixed("sent.", arrays)
        parts: dict[str, Any] = prefixed("state.", arrays)
        return State(**parts | {"steps": int(parts["steps"])})

    def counters(self) -> dict[str, Any]:
        """What a checkpoint holds besides arrays."""
        return {
            "gradients": [self.gradients, self.setup_gradients],
            "traffic": [asdict(traffic) for traffic in (self.traffic, self.setup_traffic, self.monitor_traffic)],
            "generators": [rng.bit_generator.state for rng in (self.rng, self._output_rng)],
        }

    def set_counters(self, saved: dict[str, Any]) -> None:
        self.gradients, self.setup_gradients = saved["gradients"]
        for traffic, values in zip(
            (self.traffic, self.setup_traffic, self.monitor_traffic), saved["traffic"], strict=True
        ):
            vars(traffic).update(values)
        self.rng.bit_generator.state, self._output_rng.bit_generator.state = saved["generators"]


def prefixed(prefix: str, arrays: Snapshot) -> Snapshot:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
