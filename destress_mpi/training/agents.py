"""The agents that one rank hosts, as a method sees them: its gradients, its neighbours and its random numbers."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, norm_sq
from ..errors import InputError
from ..models.block_loss import BlockLoss, Picks
from ..network.mixing import Mixer
from ..steps.base import Memory
from ..steps.newton import Newton, hessian_cost
from . import contract
from .averaging import Averager
from .channels import Channels, call_site
from .contract import MistakeError, described
from .last_pass import Evaluation, LastPass
from .ledger import Ledger
from .plan import Plan
from .sampling import Sampler, UniformDraw
from .trace import Trace


class OutOfBytes(InputError):
    """A method's call would pass --max-bytes. It is raised on all ranks, before anything is sent."""


class Agents:
    """Implements `algorithms.base.Agent`, which documents the calls, and counts what each one spends.

    All agents start from the rows of `start`, which are equal. `largest_shard` is that of any rank.
    """

    def __init__(
        self,
        loss: BlockLoss,
        mixer: Mixer,
        ledger: Ledger,
        plan: Plan,
        start: Array,
        largest_shard: int,
    ) -> None:
        options = plan.options
        solver = plan.solver
        self.loss = loss
        self.mixer = mixer
        self.network = mixer.network
        self.ledger = ledger
        self.averager = Averager(plan.averaging, ledger)
        self.start = start
        self.slowness = 1.0 if plan.batch_shares is None else 1 / plan.batch_shares.min()  # of the slowest agent
        self.sampler = Sampler(options.seed, self.network, loss.sizes, plan.batch_shares)
        self.uniform_draw = UniformDraw(options.seed, start)
        self.draws_output = options.output == "uniform"
        self.channels = Channels()
        self.rule_memory: Memory = {}
        self._unsent_hessians: list[Array] = []  # for Newton steps; at most one array, which joins the next message
        self.keeps_byte_budget = bool(options.max_bytes)
        self.steps = 0  # calls of `direction`
        self._largest_shard = largest_shard
        self._batch_sizes: deque[int] = deque(maxlen=max(solver.method.inner_steps, 1))  # of the last loop
        self._spares_memory = plan.spares_memory
        self._needs_channels = mixer.compressor is not None or len(self.network.wirings) > 1
        self._is_users = contract.is_user_method(solver.method)  # its arguments are checked, and what we keep is copied
        self.last_pass = LastPass(copies=self._is_users)

        # The driver sets these for each outer loop.
        self.solver = solver
        self.large_batch = options.large_batch or 0
        self.trace = Trace()

    def mix(
        self, *vectors: Array, rounds: int | None = None, pushed: Sequence[Array] = (), channel: str | None = None
    ) -> Any:
        given = [*vectors, *pushed]
        flat = self._flat(given, "mix")
        rounds = self._rounds(rounds, "mix")
        if pushed and self.network.kind == "directed":
            self._pay_for_rounds(flat, rounds)
            mixed = self.mixer.push_and_pull(flat[: len(vectors)], flat[len(vectors) :], rounds)
        else:
            mixed = self._mix_with_hessians(flat, rounds, self._channel(channel))
        self.trace.add_mixing(flat, mixed, self.solver.rule, like=self.start)
        return _shaped_like(mixed, given)

    def mixing(self, *vectors: Array, rounds: int | None = None) -> AbstractContextManager[list[Array]]:
        return self._mixing(vectors, self._rounds(rounds, "mixing"), self._channel(None))

    @contextmanager
    def _mixing(self, vectors: Sequence[Array], rounds: int, channel: str) -> Iterator[list[Array]]:
        rule = self.solver.rule
        if rule.searches_line:  # Such steps communicate themselves.
            raise MistakeError("agent.mixing does not work with Newton or quasi-Newton steps")
        flat = [self._unshared(vector) for vector in self._flat(vectors, "mixing")]
        self._pay_for_rounds(flat, rounds)
        with self.mixer.exchange.in_background(partial(self.mixer.mix, flat, rounds, channel)) as mixed:
            yield mixed
        self.trace.add_mixing(flat, mixed, rule, like=self.start)
        mixed[:] = _each_shaped_like(mixed, vectors)

    def _rounds(self, rounds: int | None, call: str) -> int:
        if rounds is None:
            rounds = self.solver.method.k_in
        if not isinstance(rounds, int | np.integer) or rounds < 1:
            raise MistakeError(f"agent.{call} got rounds={rounds!r}, but needs a whole number above 0")
        return rounds

    def flux(self, *vectors: Array) -> Any:
        flat = self._flat(vectors, "flux")
        self._pay_for_rounds(flat, 1)
        return _shaped_like(self.mixer.flux(flat, self._channel(None)), vectors)

    def average(self, vector: Array) -> Array:
        (flat,) = self._flat([vector], "average")
        self._pay(self.averager.plan.mean_bytes(flat.shape[1]))
        return self.averager.exact.average(flat).reshape(vector.shape)

    def first_tracker(self, gradient: Array) -> Array:
        (flat,) = self._flat([gradient], "first_tracker")
        width = flat.shape[1]
        if self._unsent_hessians:
            flat = np.hstack([flat, *self._unsent_hessians])
        self._pay(self.averager.plan.tracker_bytes(flat.shape[1]))
        mixed = self.averager.tracker(flat)
        self._receive_hessians(mixed[:, width:])
        return mixed[:, :width].reshape(gradient.shape)

    def full_gradient(self, x: Array) -> Array:
        x = self._point(x, "full_gradient")
        picks, noise = self._draw_batch(self.large_batch or self._largest_shard)
        self._note_sampling(self.large_batch or self._largest_shard)
        losses, gradients = self._evaluate(x, picks, noise)
        self.last_pass.remember(x, losses, gradients)
        if isinstance(self.solver.rule, Newton) and self.solver.method.mixes_after_pass:
            self._take_hessians(self.solver.rule, x)
        return gradients

    def batch_gradient(self, *points: Array) -> Any:
        picks, noise = self._draw_batch(self.solver.method.batch_size)
        self._note_sampling(self.solver.method.batch_size)
        gradients = [self._evaluate(self._point(x, "batch_gradient"), picks, noise).gradients for x in points]
        return _shaped_like(gradients, points)

    def gradient_difference(self, new: Array, old: Array, where: Array | None = None) -> Array:
        new = self._point(new, "gradient_difference")
        old = self._point(old, "gradient_difference")
        active = None
        if where is not None:
            active = np.broadcast_to(np.ravel(where), len(new)).astype(bool)
        picks, noise = self._draw_batch(self.solver.method.batch_size, active)
        self.ledger.gradients += 2 * self._row_counts(picks)
        return self.loss.gradient_difference(new, old, picks, noise)

    def part_gradient(self, x: Array, part: Array | int, parts: int) -> Array:
        """Part j of a shard is its rows j, j + parts, j + 2 parts, ..."""
        sizes = self.loss.sizes
        first_rows = np.ravel(part)
        counts = (sizes - first_rows + parts - 1) // parts
        rows = first_rows[:, None] + parts * np.arange(counts.max())
        picks = Picks(np.broadcast_to(rows, (len(x), counts.max())), counts)
        self._note_sampling(self._largest_shard / parts)
        gradients = self._evaluate(self._point(x, "part_gradient"), picks, self._noise()).gradients
        weights = parts * counts / sizes  # parts differ in size by a row
        return gradients * weights.astype(gradients.dtype)[:, None]

    def direction(self, estimate: Array, x: Array) -> Array:
        self.steps += 1
        estimate = self._point(estimate, "direction")
        x = self._point(x, "direction")
        rule = self.solver.rule
        if isinstance(rule, Newton) and not self.solver.method.mixes_after_pass:
            self._take_hessians(rule, x)
            (estimate,) = self._mix_with_hessians([estimate], self.solver.method.k_in, self._channel("newton"))
        direction, self.rule_memory = rule.direction(self.rule_memory, self._unshared(estimate), x)
        if self.trace.detailed:
            self.trace.direction_norms_sq.append(norm_sq(rule.scaled_point(direction)))
        return self._unshared(direction)

    def activated(self, probability: float) -> Array:
        return self.sampler.bernoulli(probability)[:, None]

    def draw(self, count: int) -> Array:
        return self.sampler.below(count)

    def coin(self, probability: float) -> bool:
        return self.sampler.coin(probability)

    def visit(self, x: Array) -> None:
        x = self._point(x, "visit")
        self.trace.visited = True
        if not (self.trace.sampled or self._spares_memory):
            self.trace.last_visited = self._unshared(x)
        if self.draws_output:
            self.uniform_draw.visit(x)

    def _take_hessians(self, rule: Newton, x: Array) -> None:
        self.ledger.gradients += hessian_cost(x.shape[1]) * self.loss.sizes
        messages = [rule.message(part.hessian(point)) for part, point in zip(self.loss.parts, x, strict=True)]
        self._unsent_hessians = [np.array(messages)]

    def _mix_with_hessians(self, vectors: list[Array], rounds: int, channel: str) -> list[Array]:
        message = [*vectors, *self._unsent_hessians]
        self._pay_for_rounds(message, rounds)
        mixed = self.mixer.mix(message, rounds, channel)
        self._receive_hessians(mixed[-1])
        return mixed[: len(vectors)]

    def _receive_hessians(self, mixed: Array) -> None:
        """If the last message had any."""
        if self._unsent_hessians and isinstance(self.solver.rule, Newton):
            self.rule_memory = self.solver.rule.remember(mixed)
        self._unsent_hessians = []

    def _pay_for_rounds(self, vectors: list[Array], rounds: int) -> None:
        if not self.keeps_byte_budget:
            return
        message = sum(vector.shape[1] for vector in vectors) * self.mixer.dtype.itemsize
        if self.mixer.compressor:
            message = self.mixer.compressor.message_bytes(vectors)
        self._pay(rounds * message * self.network.mean_degree)

    def _pay(self, bytes_more: float) -> None:
        """Whatever a method has said of its cost, it sends only what leaves room for the result."""
        if self.keeps_byte_budget and not self.averager.affords(bytes_more):
            message = "--max-bytes is less than the method's start, one outer loop and the final averaging. Raise it."
            raise self.mixer.exchange.team.agreed(OutOfBytes(message))

    def _draw_batch(self, size: int, active: Array | None = None) -> tuple[Picks | None, list[int] | None]:
        """Its rows and its noise. The next is guessed to be as large as the one that came a loop before it."""
        batch = (self.sampler.batch(size, active), self._noise(active))
        if self.loss.reads_ahead:
            self._batch_sizes.append(size)
            with self.sampler.peeking():
                self.loss.read_ahead(batch, (self.sampler.batch(self._batch_sizes[0]), self._noise()))
        return batch

    def _evaluate(self, x: Array, picks: Picks | None, noise: list[int] | None) -> Evaluation:
        self.ledger.gradients += self._row_counts(picks)
        losses, gradients = self.loss.loss_and_gradient(x, picks, noise)
        self.trace.losses.append(float(losses.sum()))
        return Evaluation(losses, gradients)

    def _row_counts(self, picks: Picks | None) -> Array:
        return self.loss.sizes if picks is None else picks.counts

    def _noise(self, active: Array | None = None) -> list[int] | None:
        return self.sampler.noise(active) if self.loss.model.stochastic else None

    def _note_sampling(self, rows: float) -> None:
        """Record that a loss comes from at most so many rows an agent. All ranks come to the same answer."""
        if rows < self._largest_shard or self.loss.model.stochastic:
            self.trace.sampled = True
            self.trace.last_visited = None

    def _channel(self, name: str | None) -> str:
        if not self._needs_channels:
            return ""
        if name is None:
            name = call_site(skipped=2)  # this function, and the call that the method made
        return self.channels.number(name)

    def _unshared(self, array: Array) -> Array:
        """A copy, if the method might change the array in place."""
        return array.copy() if self._is_users else array

    def _point(self, x: Any, call: str) -> Array:
        """An argument that must be like the iterate, in the job's dtype."""
        if getattr(x, "shape", None) != self.start.shape:
            raise MistakeError(f"agent.{call} got {described(x)}, but needs {self.start.shape}: agents by parameters")
        return x.astype(self.start.dtype, copy=False)

    def _flat(self, vectors: Sequence[Any], call: str) -> list[Array]:
        """Arguments that are to be sent, as floats with one row for each agent."""
        if not self._is_users:  # a built-in method sends nothing else
            return list(vectors)
        if self.mixer.exchange.is_in_background:
            raise MistakeError(f"agent.{call} cannot be called within the block of agent.mixing")
        for vector in vectors or [None]:
            if not isinstance(vector, np.ndarray) or vector.shape[:1] != self.start.shape[:1] or not vector.size:
                raise MistakeError(
                    f"agent.{call} got {described(vector)}, but needs arrays with a first axis for the rank's "
                    f"{len(self.start)} agents, like x with {self.start.shape}"
                )
        flat = [vector.reshape(len(vector), -1) for vector in vectors]
        return [vector if vector.dtype.kind == "f" else vector.astype(self.start.dtype) for vector in flat]


def _shaped_like(results: list[Array], given: Sequence[Array]) -> Array | list[Array]:
    """One array for one argument, and a list for several."""
    if len(results) == 1 and results[0].shape == given[0].shape:
        return results[0]
    shaped = _each_shaped_like(results, given)
    return shaped[0] if len(shaped) == 1 else shaped


def _each_shaped_like(results: list[Array], given: Sequence[Array]) -> list[Array]:
    pairs = zip(results, given, strict=True)
    return [result if result.shape == argument.shape else result.reshape(argument.shape) for result, argument in pairs]
