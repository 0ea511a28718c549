"""The agents that one rank hosts, as methods see them: they own the random numbers, the memories and the counting."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Stream, generator, norm_sq
from ..models.block_loss import BlockLoss, Picks
from ..network.mixing import Mixer
from ..options import Options
from ..steps.base import Memory
from ..storage.checkpoints import Snapshot, prefixed, with_prefix
from . import contract
from .channels import Channels, call_site
from .contract import MistakeError, described
from .ledger import Ledger
from .plan import Solver
from .streams import new_streams, restored_streams
from .trace import Trace


def model_of(snapshot: Snapshot) -> Snapshot:
    """The part of a snapshot that makes a model: the iterates `x`, and the `statistics` if there are any."""
    model = {"x": snapshot["state.x"]}
    if "statistics" in snapshot:
        model["statistics"] = snapshot["statistics"]
    return model


class Agents:
    """Implements `algorithms.base.Agent`. All start from the rows of `start`, which are equal."""

    def __init__(
        self,
        loss: BlockLoss,
        mixer: Mixer,
        ledger: Ledger,
        solver: Solver,
        options: Options,
        start: Array,
        largest_shard: int,
    ) -> None:
        self.loss, self.mixer, self.ledger, self.network, self.solver = loss, mixer, ledger, mixer.network, solver
        self.start, self._options = start, options
        self._streams = new_streams(options.seed, self.network.agents.tolist(), self.network.agent_count)
        self._output_rng, self._coins = generator(options.seed, Stream.OUTPUT), 0  # the same on all ranks
        self.drawn, self.visits = start, 0
        self._rule_memory: Memory = {}
        self._channels = Channels()
        self._one_channel = not mixer.compressor and len(self.network.wirings) == 1
        self._everyone = np.ones(len(start), bool)
        self._largest, self._sized = int(loss.sizes.max()), (0, self._everyone, loss.sizes)  # the last batch size
        self._scored: tuple[Array, Array, Array] | None = None
        self._copies = contract.is_foreign(solver.method)
        self.large_batch = options.large_batch or 0
        self.steps = 0  # calls of `direction`
        self._largest_anywhere = largest_shard
        self.trace = Trace()  # of the present outer loop
        self.notes: Snapshot = {}  # steering's arrays, which belong to the agents like their state

    def _point(self, x: Any, call: str) -> Array:
        if getattr(x, "shape", None) != self.start.shape:
            raise MistakeError(f"agent.{call} got {described(x)}, but needs {self.start.shape}: agents by parameters")
        return x.astype(self.start.dtype, copy=False)

    def _flat(self, vectors: Sequence[Any], call: str) -> list[Array]:
        if not self._copies and vectors[0].ndim == vectors[-1].ndim == 2:
            return list(vectors)
        for vector in vectors or [None]:
            if not isinstance(vector, np.ndarray) or vector.shape[:1] != self.start.shape[:1] or not vector.size:
                raise MistakeError(
                    f"agent.{call} got {described(vector)}, but needs arrays with a first axis for the rank's "
                    f"{len(self.start)} agents, like x with {self.start.shape}"
                )
        flat = [vector.reshape(len(vector), -1) for vector in vectors]
        return [vector if vector.dtype.kind == "f" else vector.astype(self.start.dtype) for vector in flat]

    def _channel(self, name: str | None) -> str:
        """A number for each place in the method's code that sends, where the mixer needs to tell them apart."""
        if self._one_channel:
            return ""
        return self._channels.number(call_site(skipped=2) if name is None else name)

    def mix(
        self, *vectors: Array, rounds: int | None = None, pushed: Sequence[Array] = (), channel: str | None = None
    ) -> Any:
        given, rounds = [*vectors, *pushed], self.solver.method.k_in if rounds is None else rounds
        flat = self._flat(given, "mix")
        if not isinstance(rounds, int | np.integer) or rounds < 1:
            raise MistakeError(f"agent.mix got rounds={rounds!r}, but needs a whole number above 0")
        if pushed and self.network.kind == "directed":
            mixed = self.mixer.push_and_pull(flat[: len(vectors)], flat[len(vectors) :], rounds)
        else:
            mixed = self.mixer.mix(flat, rounds, self._channel(channel))
        self.trace.add_mixing(flat, mixed)
        return mixed[0] if len(given) == 1 and given[0].ndim == 2 else _like(mixed, given)

    def flux(self, *vectors: Array) -> Any:
        return _like(self.mixer.flux(self._flat(vectors, "flux"), self._channel(None)), vectors)

    def average(self, vector: Array) -> Array:
        return self.ledger.exact.average(self._flat([vector], "average")[0]).reshape(vector.shape)

    def _batch(self, size: int, active: Array) -> Picks | None:
        """Distinct rows; None if every agent takes all of its own."""
        sizes = self.loss.sizes
        if self._sized[0] != size:
            self._sized = size, sizes > size, np.minimum(sizes, size)
        _, drawing, counts = self._sized
        if active is not self._everyone:
            drawing, counts = drawing & active, counts * active
        elif size >= self._largest:
            return None
        return Picks(self._streams.distinct(sizes, min(size, self._largest), drawing), counts)

    def _noise(self, active: Array) -> list[int] | None:
        return self._streams.below(2**62, active).tolist() if self.loss.model.stochastic else None

    def _count(self, picks: Picks | None, times: int = 1) -> None:
        self.ledger.gradients += times * (self.loss.sizes if picks is None else picks.counts)

    def _gradient(self, x: Array, picks: Picks | None, noise: list[int] | None) -> tuple[Array, Array]:
        self._count(picks)
        losses, gradient = self.loss.loss_and_gradient(x, picks, noise)
        self.trace.losses.append(float(losses.sum()))
        return losses, gradient

    def _note_sampling(self, rows: float) -> None:
        """That the loop's losses come from at most so many rows an agent. All ranks come to the same answer."""
        if rows < self._largest_anywhere or self.loss.model.stochastic:
            self.trace.sampled = True

    def full_gradient(self, x: Array) -> Array:
        x, rows = self._point(x, "full_gradient"), self.large_batch
        picks = self._batch(rows, self._everyone) if rows else None
        self._note_sampling(rows or self._largest_anywhere)
        losses, gradient = self._gradient(x, picks, self._noise(self._everyone))
        self._scored = (x.copy(), losses, gradient.copy()) if self._copies else (x, losses, gradient)
        return gradient

    def batch_gradient(self, *points: Array) -> Any:
        picks, noise = self._batch(self.solver.method.batch_size, self._everyone), self._noise(self._everyone)
        self._note_sampling(self.solver.method.batch_size)
        return _like([self._gradient(self._point(x, "batch_gradient"), picks, noise)[1] for x in points], points)

    def gradient_difference(self, new: Array, old: Array, where: Array | None = None) -> Array:
        new, old = self._point(new, "gradient_difference"), self._point(old, "gradient_difference")
        active = self._everyone if where is None else np.broadcast_to(np.ravel(where), len(new)).astype(bool)
        self._count(picks := self._batch(self.solver.method.batch_size, active), times=2)
        return self.loss.gradient_difference(new, old, picks, self._noise(active))

    def part_gradient(self, x: Array, part: Array | int, parts: int) -> Array:
        sizes, part = self.loss.sizes, np.ravel(part)
        counts = (sizes - part + parts - 1) // parts  # piece j is the rows j, j + parts, ...
        picks = Picks(np.broadcast_to(part[:, None] + parts * np.arange(counts.max()), (len(x), counts.max())), counts)
        self._note_sampling(self._largest_anywhere / parts)
        gradient = self._gradient(self._point(x, "part_gradient"), picks, self._noise(self._everyone))[1]
        return gradient * (parts * counts / sizes).astype(gradient.dtype)[:, None]

    def direction(self, estimate: Array, x: Array) -> Array:
        self.steps += 1
        estimate, x = self._point(estimate, "direction"), self._point(x, "direction")
        direction, self._rule_memory = self.solver.rule.direction(
            self._rule_memory, estimate.copy() if self._copies else estimate, x
        )
        if self.trace.detailed:
            self.trace.direction_norms_sq.append(norm_sq(self.solver.rule.scaled_point(direction)))
        return direction.copy() if self._copies else direction

    def activated(self, probability: float) -> Array:
        return (self._everyone.copy() if probability == 1 else self._streams.uniform() < probability)[:, None]

    def draw(self, count: int) -> Array:
        return self._streams.below(count, self._everyone)

    def coin(self, probability: float) -> bool:
        self._coins += 1
        return bool(generator(self._options.seed, Stream.COIN, self._coins).random() < probability)

    def visit(self, x: Array) -> None:
        """Reservoir sampling: the draw is uniform wherever the run stops."""
        x = self._point(x, "visit")
        self.trace.last_visited = x.copy() if self._copies else x
        if self._options.output == "uniform":
            self.visits += 1
            if self._output_rng.integers(self.visits) == 0:
                self.drawn = x.copy()

    def has_scored(self, x: Array) -> bool:
        return bool(self._scored and (self._scored[0] is x or (self._copies and np.array_equal(self._scored[0], x))))

    def score(self, x: Array) -> tuple[Array, Array]:
        """f_i(x) and its gradient, for an observer: uncounted, and free if the method just made that pass."""
        return self._scored[1:] if self._scored and self.has_scored(x) else self.loss.loss_and_gradient(x)

    def snapshot(self, state: Any) -> Snapshot:
        """The arrays that a run can return to. None is copied, since none is ever changed."""
        arrays = with_prefix("rule.", self._rule_memory) | with_prefix("notes.", self.notes)
        for name, value in state._asdict().items():
            if value is not None:
                arrays[f"{'state' if isinstance(value, np.ndarray | np.generic) else 'number'}.{name}"] = np.asarray(
                    value
                )
        if self._options.output == "uniform":
            arrays |= {"drawn": self.drawn, "visits": np.asarray(self.visits)}
        if self.loss.model.statistics is not None:
            arrays["statistics"] = np.array(self.loss.statistics)
        return arrays | with_prefix("sent.", self.mixer.compressor.memory if self.mixer.compressor else {})

    def return_to(self, arrays: Snapshot, like: Any) -> Any:
        """The snapshot's state, of the type of `like`."""
        if self._options.output == "uniform":
            self.drawn, self.visits = arrays["drawn"], int(arrays["visits"])
        if self.mixer.compressor:
            self.mixer.compressor.memory = prefixed("sent.", arrays)
        if "statistics" in arrays:
            self.loss.statistics = list(arrays["statistics"])
        self._rule_memory, self.notes = prefixed("rule.", arrays), prefixed("notes.", arrays)
        parts = {name: array if array.ndim else array[()] for name, array in prefixed("state.", arrays).items()}
        parts |= {name: array.item() for name, array in prefixed("number.", arrays).items()}
        return like._make(parts.get(name) for name in like._fields)

    def own_values(self) -> list[dict[str, Any]]:
        """What a checkpoint holds for each agent, besides arrays."""
        return [
            counts | {"stream": state} for counts, state in zip(self.ledger.own(), self._streams.states(), strict=True)
        ]

    def shared_values(self) -> dict[str, Any]:
        return self.ledger.shared() | {
            "output_stream": self._output_rng.bit_generator.state, "coins": self._coins,
            "channels": self._channels.numbers, "phases": self.mixer.phases,
        }  # fmt: skip

    def restore(self, own: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        self.ledger.restore(own, shared)
        self._streams = restored_streams(self.network.agents.tolist(), [values["stream"] for values in own])
        self._output_rng.bit_generator.state, self._coins = shared["output_stream"], shared["coins"]
        self._channels = Channels(shared["channels"])
        self.mixer.phases = shared["phases"]


def _like(results: list[Array], given: Sequence[Array]) -> Any:
    shaped = [
        new if new.shape == old.shape else new.reshape(old.shape) for new, old in zip(results, given, strict=True)
    ]
    return shaped[0] if len(shaped) == 1 else shaped
