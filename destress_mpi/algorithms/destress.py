"""DESTRESS: Algorithm 1 of Li, Li and Chi, arXiv:2110.01165."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..network.polynomial import CONTRACTION
from .base import Agent, Cost, Facts, Method, Values

# With overlap: how much of its own gradient's last change an agent heeds before that is mixed. On unlike shards, with
# 2 to 20 agents, both none and all of it cost up to half as many steps again.
UNMIXED_SHARE = 1 / 3
OVERLAP_VECTORS = 4  # that an overlapped step holds besides: `unsent`, the two that arrive, and the move


class State(NamedTuple):
    """What one outer loop hands to the next."""

    x: Array
    tracker: Array  # estimates the global gradient; its mean over the agents is that of `gradient`
    gradient: Array  # grad f_i(x)
    anchor: Array | None = None  # where that gradient was taken, if not at x
    unsent: Array | None = None  # with overlap, the tracker before its mixing; `tracker` is then a mixing behind


class _Steps(NamedTuple):
    """What an agent did while its vectors travelled."""

    move: Array
    corrections: Array  # their sum
    anchor: Array  # where it took its last gradient
    gradient: Array | None  # grad f_i there, if the loop has ended


@dataclass(frozen=True, kw_only=True)
class Destress(Method):
    """From u = x and v = s, take S steps of

        u <- W_in (u - eta v)
        v <- W_in (v + lambda/p (grad l(u_new; Z) - grad l(u_old; Z))),    lambda ~ Bernoulli(p),

    then track the global gradient: s <- W_out (s + grad f_i(u) - grad f_i(x)), and x <- u.

    The listing tracks at the top of a loop, where its first update changes nothing. Tracking at the bottom gives
    the same iterates, and a gradient estimate for each one.
    """

    k_out: int = 0  # K_out
    activation: float = 1.0  # p
    local_steps: int = 1  # steps from one mixing to the next; a loop's last step always mixes
    one_message: bool = False
    overlap: bool = False

    takes_step_rule = True
    tracks_gradient = True
    mixes_after_pass = True
    bears_long_gossip_steps = True
    corrects_local_steps = True
    start_cost = Cost(passes=1, trackers=1)

    def init(self, agent: Agent, x: Array) -> State:
        gradient = agent.full_gradient(x)
        tracker = agent.first_tracker(gradient)
        if self.overlap:
            return State(x, tracker, gradient, anchor=x, unsent=tracker)
        return State(x, tracker, gradient, x if self.one_message else None)

    def step(self, agent: Agent, state: State) -> State:
        if self.overlap:
            return self._overlapped_step(agent, state)
        if self.one_message:
            return self._step_in_one_message(agent, state)
        u = state.x
        v = state.tracker.astype(u.dtype, copy=False)
        for s in range(1, self.inner_steps + 1):
            agent.visit(u)
            mixes = s % self.local_steps == 0 or s == self.inner_steps
            previous = u
            u = u - self.step_size * agent.direction(v, u)
            if mixes:
                u = agent.mix(u)
            if s == self.inner_steps:
                break  # the last v is never read
            v = v + self._correction(agent, u, previous)
            if mixes:
                v = agent.mix(v)
        gradient = agent.full_gradient(u)
        tracker = agent.mix(state.tracker + gradient - state.gradient, rounds=self.k_out)
        return State(u, tracker, gradient)

    def _step_in_one_message(self, agent: Agent, state: State) -> State:
        """Take each gradient before mixing, so that u and v can travel together. The next difference starts from
        that unmixed point, so the sum still telescopes."""
        assert state.anchor is not None
        u = state.x
        v = state.tracker.astype(u.dtype, copy=False)
        anchor = state.anchor
        for s in range(1, self.inner_steps + 1):
            agent.visit(u)
            u = u + agent.direction(v, u) * -self.step_size  # in this order, numpy needs no further copy
            if s == self.inner_steps:
                break
            v = v + self._correction(agent, u, anchor)
            anchor = u
            if s % self.local_steps == 0:
                u, v = agent.mix(u, v)
        del v, anchor  # a large model needs their room
        gradient = agent.full_gradient(u)
        x, tracker = agent.mix(u, state.tracker + gradient - state.gradient, rounds=self.k_out)
        return State(x, tracker, gradient, u)

    def _overlapped_step(self, agent: Agent, state: State) -> State:
        """From one mixing to the next, while u and `unsent` travel, the agent takes its steps from u. Then

            u <- W u + the steps' move
            v <- W unsent
            unsent <- v + the steps' corrections

        The first `unsent` of a loop is the tracker, so that of the next is W unsent + grad f_i(new) - grad f_i(old).
        Every sum is kept, and so the method still rests only at a stationary point.
        """
        assert state.anchor is not None and state.unsent is not None
        u = state.x
        v = state.tracker
        anchor = state.anchor
        unsent = state.unsent
        for steps_before in range(0, self.inner_steps, self.local_steps):
            mixes_tracker = steps_before == 0
            with agent.mixing(u, unsent, rounds=self.k_out if mixes_tracker else self.k_in) as mixed:
                estimate = (v + (unsent - v) * UNMIXED_SHARE).astype(u.dtype, copy=False)
                steps = self._steps_meanwhile(agent, u, estimate, anchor, steps_before)
            mixed_u, v = mixed
            if mixes_tracker:
                mixed_tracker = v
            u = mixed_u + steps.move
            unsent = v + steps.corrections
            anchor = steps.anchor
        assert steps.gradient is not None
        return State(u, v, steps.gradient, anchor, unsent=mixed_tracker + steps.gradient - state.gradient)

    def _steps_meanwhile(self, agent: Agent, start: Array, estimate: Array, anchor: Array, before: int) -> _Steps:
        """So many steps came `before` them. Their gradients act one mixing late, so each is taken a step ahead."""
        u = start
        corrections = np.zeros((), u.dtype)
        gradient = None
        for s in range(before + 1, min(before + self.local_steps, self.inner_steps) + 1):
            agent.visit(u)
            move = agent.direction(estimate + corrections, u) * -self.step_size
            u = u + move
            previous = anchor
            anchor = u + move
            if s < self.inner_steps:
                corrections = corrections + self._correction(agent, anchor, previous)
            else:
                gradient = agent.full_gradient(anchor)
        return _Steps(u - start, corrections, anchor, gradient)

    def vectors(self) -> int:
        return super().vectors() + (OVERLAP_VECTORS if self.overlap else 0)

    def _correction(self, agent: Agent, new: Array, old: Array) -> Array:
        """lambda/p (grad l(new; Z) - grad l(old; Z))"""
        if self.activation == 1:
            return agent.gradient_difference(new, old)
        return agent.gradient_difference(new, old, agent.activated(self.activation)) * (1 / self.activation)

    def cost(self) -> Cost:
        inner = (self.inner_steps - 1) // self.local_steps
        sends_both = self.one_message or self.overlap
        mixings = inner if sends_both else 2 * inner + 1
        return Cost(
            rounds=mixings * self.k_in + self.k_out,
            passes=1,
            batches=2 * (self.inner_steps - 1),
            vectors=2 if sends_both else 1,
        )

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        activation = facts.given.get("activation", 1.0)
        rounds = facts.given.get("k_in") or facts.rounds_for(min(CONTRACTION, activation))
        # The recursive estimate drifts with the distance travelled, so momentum needs short loops.
        steps = 10 if facts.given.get("momentum") else max(10, math.ceil(math.sqrt(facts.rows) / 2))
        step_size = facts.step * math.sqrt(activation)
        if facts.given.get("overlap"):
            step_size /= 2  # The neighbours' models arrive a step late.
        return {
            "step_size": step_size,
            "batch_size": facts.batch_size,
            "inner_steps": steps,
            "k_in": rounds,
            "k_out": rounds,
        }

    @classmethod
    def preset(cls, facts: Facts) -> Values:
        """Corollary 1."""
        batch_size = math.ceil(math.sqrt(facts.rows / facts.agents))
        activation = math.sqrt(facts.rows / facts.agents) / batch_size
        root_gap = math.sqrt(1 - facts.alpha)
        return {
            "inner_steps": math.ceil(math.sqrt(facts.rows * facts.agents)),
            "batch_size": batch_size,
            "activation": activation,
            "k_out": math.ceil(math.log(math.sqrt(facts.agents * activation * batch_size) + 1) / root_gap),
            "k_in": math.ceil(math.log(2 / activation) / root_gap),
            "step_size": 1 / (640 * facts.smoothness),
        }

    @classmethod
    def tuned(cls, rule: str) -> Values:
        return {"one_message": rule != "quasi-newton"}
