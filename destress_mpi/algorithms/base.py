"""What a method may ask of its agent, and what the driver asks of a method."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

from ..arrays import Array

Values = dict[str, Any]
ONE_WAY_CAUTION = 0.25  # such graphs get no lazy weights, and with exact mixing DIGing's limit is 0.5


class Agent(Protocol):
    """An agent's means: its own rows, its own random numbers and its neighbours.

    Every array has a first axis for the agents that this rank hosts, so x is agents by parameters. A call with one
    vector returns one fresh array, and a call with several a list of them.
    """

    def mix(
        self, *vectors: Array, rounds: int | None = None, pushed: Sequence[Array] = (), channel: str | None = None
    ) -> Any:
        """The vectors after `rounds` (default: k_in) rounds of gossip, in each of which they share one message.

        The `pushed` ones follow in the result; their sum over the agents is kept on a directed graph too. Compression
        tells quantities apart by the place of the call; `channel` names one instead.
        """

    def mixing(self, *vectors: Array, rounds: int | None = None) -> AbstractContextManager[list[Array]]:
        """The same gossip, while the block of a `with` computes. After the block, its list holds the mixed vectors.

        The block may take gradients and directions, but it must neither communicate nor change these vectors.
        """

    def flux(self, *vectors: Array) -> Any:
        """One round: W h - h, where h is what the agents then know of each other's vector through compression."""

    def average(self, vector: Array) -> Array:
        """The mean over all agents in float64, by gossip to rounding error. It is counted as set-up."""

    def first_tracker(self, gradient: Array) -> Array:
        """Vectors with the same sum over the agents, as near to their mean as --averaging asks. It is set-up too."""

    def full_gradient(self, x: Array) -> Array:
        """grad f_i(x); with --large-batch, the gradient on that many new rows."""

    def batch_gradient(self, *points: Array) -> Any:
        """The gradient at each point, all on the same new mini-batch."""

    def gradient_difference(self, new: Array, old: Array, where: Array | None = None) -> Array:
        """The gradient at `new` minus that at `old`, on one new mini-batch; 0, and free, where `where` is false."""

    def part_gradient(self, x: Array, part: Array | int, parts: int) -> Array:
        """The gradient on one of `parts` fixed pieces of the shard, weighted so that their mean is grad f_i(x)."""

    def direction(self, estimate: Array, x: Array) -> Array:
        """What --step-rule makes of an estimate of the gradient at x. Call it once for each step."""

    def activated(self, probability: float) -> Array:
        """Each agent's own Bernoulli draw."""

    def draw(self, count: int) -> Array:
        """Each agent's own whole number below `count`."""

    def coin(self, probability: float) -> bool:
        """One Bernoulli draw that all agents share."""

    def visit(self, x: Array) -> None:
        """Enter x in the draw for --output uniform. Without such calls, each outer loop's x is entered."""


@dataclass(frozen=True)
class Facts:
    """What is known of a job when a method chooses its defaults."""

    agents: int
    rows: float  # m, the mean shard size
    smoothness: float  # L
    step: float  # what suits centralised descent with this step rule; about 1/L for the plain one
    alpha: float  # the mixing rate
    lowest: float | None  # W's smallest eigenvalue, if it is one symmetric matrix
    gap: float  # the share of a disagreement that one round is sure to remove
    share: float  # of a vector, that one message carries
    rounds_for: Callable[[float], int]  # the rounds that shrink any disagreement to this share
    given: Mapping[str, Any]  # the options and fields that are already settled
    cycle: int = 1  # the rounds after which a changing graph repeats
    gossip_step: float = 1.0  # the share of the way that a round goes; less with sparse messages
    random_coordinates: bool = False  # whether chance decides what a sparse message carries

    @property
    def one_way(self) -> bool:
        """Whether W is one matrix that is not symmetric. A disagreement then travels round the graph as it fades."""
        return self.lowest is None and self.cycle == 1

    @property
    def caution(self) -> float:
        """The share of `step` that is safe with one round of mixing for each step."""
        if self.one_way:
            # A tracker that lags a travelling disagreement feeds it, unless eta L < 2 gap^2 / |1 - lambda| or so.
            # On a directed ring, which is the worst case, |1 - lambda| is sqrt(2 gap). Sparse messages lag more.
            safe = min(ONE_WAY_CAUTION, self.gap * math.sqrt(1 - self.alpha))
            return safe if self.share == 1 else safe / 3
        if self.lowest is None:  # a changing graph
            return min(0.5, self.gap)
        return min(0.5, math.sqrt(self.gap))

    @property
    def correction_gain(self) -> float:
        """How fast a sum of disagreements may grow. Sparse messages bring news 1 / share rounds late, and a sum that
        grows within that time overshoots, whatever the step size."""
        return 1.0 if self.share == 1 else self.share / 4

    @property
    def batch_size(self) -> int:
        """The one that was given, or else 2 sqrt(m), and at most a whole shard."""
        usual = min(math.ceil(2 * math.sqrt(self.rows)), math.ceil(self.rows))
        return int(self.given.get("batch_size") or usual)


class Cost(NamedTuple):
    """What an outer loop, or the start, costs each agent."""

    rounds: int = 0  # exchanges with the neighbours
    passes: float = 0  # calls of full_gradient
    batches: float = 0  # gradients on a mini-batch; a difference is two
    rows: float = 0  # sample gradients besides
    vectors: int = 1  # like x, in the message of a round
    trackers: int = 0  # calls of first_tracker


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method is its parameters, `init` and `step`. The driver owns the loop.

    A field named like an option takes that option, and `--set` reaches any field. One that has no default, or 0,
    gets its value from `defaults`. A state is any NamedTuple of arrays and numbers that has an `x`. If it also has a
    `tracker`, the monitor takes that for an estimate of the global gradient.
    """

    step_size: float = 0.0  # eta
    batch_size: int = 0  # b
    inner_steps: int = 0  # S
    k_in: int = 0  # K_in

    # The most general network that it can use: one fixed symmetric W, any rounds that keep the mean, or any at all.
    network: ClassVar[Literal["symmetric", "balanced", "directed"]] = "balanced"
    takes_step_rule: ClassVar[bool] = False  # it steps along agent.direction(...)
    tracks_gradient: ClassVar[bool] = False  # what it passes there estimates the global gradient, not its own
    mixes_after_pass: ClassVar[bool] = False  # a mixing follows each full gradient at once, so a Hessian can join it
    lazy: ClassVar[bool] = False  # unless the user gives a step size, it wants (I + W)/2
    bears_long_gossip_steps: ClassVar[bool] = False  # --tune may go beyond the share that sparse messages carry
    corrects_local_steps: ClassVar[bool] = False  # on unlike shards too, so --tune may trade rounds for them
    momenta: ClassVar[tuple[str, ...]] = ()  # fields of its state that the guard sets to zero when it goes back
    start_cost: ClassVar[Cost] = Cost()  # of `init`
    usual_schedule: ClassVar[str] = "constant"
    ignores: ClassVar[tuple[str, ...]] = ()  # the fields above that it has no use for
    lasting: ClassVar[
        tuple[str, ...]
    ] = ()  # plain numbers of its state that stay as they are when agents leave or return

    def init(self, agent: Agent, x: Array) -> Any:
        """The state at the start, and whenever agents have left or returned. All agents hold the same x."""
        raise NotImplementedError

    def step(self, agent: Agent, state: Any) -> Any:
        """One outer loop."""
        raise NotImplementedError

    def cost(self) -> Cost | None:
        """The most that an outer loop can take, which keeps it within a budget. None: as much as any so far."""
        return None

    def vectors(self) -> int:
        """About how many arrays like x it holds at once, for the check on memory."""
        return 6

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        """Values for the fields that are left out, and perhaps a "schedule". This step size keeps tracking stable."""
        stable = min(facts.caution, (1 + (facts.lowest or 0)) ** 2 / 2)
        return {"step_size": facts.step * stable, "batch_size": facts.batch_size, "inner_steps": 1, "k_in": 1}

    @classmethod
    def preset(cls, facts: Facts) -> Values | None:
        """The values of --preset, if the method has one."""
        return None

    @classmethod
    def tuned(cls, rule: str) -> Values | None:
        """The options that --tune should take with this step rule; None if the rule does not suit the method."""
        return None if rule == "quasi-newton" else {}
