"""What an outer loop tells steering: the losses that came with its gradients, and the lengths of a few vectors."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ...arrays import Array, norm_sq
from ...storage.checkpoints import Snapshot
from ..agents import Agents
from ..contract import State, point_of_last_pass
from ..plan import Solver
from ..saving.snapshots import Snapshots
from ..trace import Mixing

SUM_ROUNDING = 30  # units in the last place, that a mean loss may be off by
RESIDUAL_ROUNDING = 4  # likewise for a residual, which is the small difference of a score and a label
SPARING_STRIDE = 17  # of a large model's coordinates, each so-manyth tells the direction of a move well enough


class Loop(NamedTuple):
    """An outer loop that has just ended."""

    number: int
    solver: Solver
    step_size: float  # after the schedule
    state: State
    start: Snapshot  # what it began from
    is_last: bool  # that the budget holds


class Signals(NamedTuple):
    """Of one outer loop, in means over the agents."""

    loss: float  # each agent's on its own rows; NaN if the loop computed none
    at_end: bool  # whether that is the last iterate's, and not a mean along the way
    noisy: bool  # whether it is an estimate
    overflowed: bool
    rounding: float  # how far rounding may have moved the loss
    consensus_bias: float  # and the agents' disagreement; known only for a line search
    safe_decrease: (
        float  # the decrease that one safe plain step would give; NaN where that says nothing of what is left
    )
    loss_left: float  # above the minimum, if the step rule can tell
    predicted_decrease: float  # the decrease that the gradient predicts for one more loop
    disagreement: float  # before mixing, as a share of a step
    relative_step: float  # the step's length, as a share of the point that it began from; 0 from the origin
    cosine: float  # between this loop's move and the one before


def local_sums(agents: Agents, snapshots: Snapshots, loop: Loop) -> dict[str, float]:
    """This rank's parts of the signals."""
    trace = agents.trace
    x = loop.state.x
    tracker = getattr(loop.state, "tracker", None)
    sums = _loss_sums(agents, loop) | {
        "gradient_sq": _gradient_norm_sq(agents, loop),
        "loss_left": math.nan if tracker is None else loop.solver.rule.loss_left(agents.rule_memory, tracker),
    }
    if trace.detailed:
        stride = SPARING_STRIDE if snapshots.spares_memory else 1
        move = x[:, ::stride] - loop.start["state.x"][:, ::stride]
        if stride > 1:
            move *= math.sqrt(stride)  # so that its length estimates that of the whole
        sums |= _move_sums(snapshots, move) | _mixing_sums(agents, loop, move)
    return sums


def _judged_point(loop: Loop) -> Array:
    """Where a pass tells the loop's loss. A line search needs that so much that it takes one from before a mixing."""
    method, rule = loop.solver
    return point_of_last_pass(loop.state) if rule.searches_line and method.mixes_after_pass else loop.state.x


def _loss_sums(agents: Agents, loop: Loop) -> dict[str, float]:
    x = loop.state.x
    point = _judged_point(loop)
    last_pass = agents.last_pass.at(point)
    if not last_pass:
        return {"loop_loss": agents.trace.mean_loss, "at_end": 0, "extrapolated": 0}
    by_mixing = np.zeros(len(x)) if point is x else np.vecdot(last_pass.gradients, x - point)  # to first order
    losses = last_pass.losses + by_mixing
    return {"loop_loss": losses.sum(), "at_end": len(x), "extrapolated": np.abs(by_mixing).sum()}


def _gradient_norm_sq(agents: Agents, loop: Loop) -> float:
    """By the tracker, or else by the last step. Either vanishes when the method comes to rest."""
    tracker = getattr(loop.state, "tracker", None)
    if tracker is not None:
        return norm_sq(tracker)
    if agents.trace.sampled or agents.trace.last_visited is None or not _comes_to_rest(agents, loop):
        return math.nan
    return norm_sq((loop.state.x - agents.trace.last_visited) / loop.step_size)


def _comes_to_rest(agents: Agents, loop: Loop) -> bool:
    """Agents that follow their own gradients keep moving for ever, unless every step mixes in the same way."""
    method = loop.solver.method
    mixer = agents.mixer
    same_rounds = len(agents.network.wirings) == 1 and not (mixer.failures or mixer.compressor)
    return method.tracks_gradient or (same_rounds and getattr(method, "local_steps", 1) == 1)


def _move_sums(snapshots: Snapshots, move: Array) -> dict[str, float]:
    """The last move is kept with the snapshots, so that going back restores it."""
    earlier = snapshots.notes.get("move", np.zeros_like(move))
    snapshots.notes = {"move": move}
    return {"move_sq": norm_sq(move), "earlier_move_sq": norm_sq(earlier), "moves": float(np.vdot(move, earlier))}


def _mixing_sums(agents: Agents, loop: Loop, move: Array) -> dict[str, float]:
    """Lengths are taken in the coordinates that the step rule works in."""
    trace = agents.trace
    rule = loop.solver.rule
    if trace.direction_norms_sq:
        step_sq = fmean(trace.direction_norms_sq) * loop.step_size**2
    else:
        step_sq = norm_sq(move)
    sums = {"step_sq": step_sq, "x_mixed_sq": trace.first_mixed_sq or 0.0}
    sums |= dict.fromkeys(("start_sq", "own_gradient_sq", "tracker_sq", "tracker_mixed_sq"), 0.0)
    if rule.searches_line:
        sums["start_sq"] = norm_sq(rule.scaled_point(loop.start["state.x"]))
    last_pass = agents.last_pass.at(_judged_point(loop))
    if rule.searches_line and last_pass:
        sums["own_gradient_sq"] = norm_sq(rule.scaled_gradient(last_pass.gradients))
    tracker = getattr(loop.state, "tracker", None)
    if rule.searches_line and tracker is not None:
        sums["tracker_sq"] = norm_sq(rule.scaled_gradient(tracker))
        sums["tracker_mixed_sq"] = norm_sq(rule.scaled_gradient(_change(trace.last_mixing, loop)))
    return sums


def _change(mixing: Mixing | None, loop: Loop) -> Array:
    if mixing is None or mixing.before.shape != loop.state.x.shape:
        return np.zeros_like(loop.state.x)
    return mixing.after - mixing.before


def _safe_decrease(agents: Agents, loop: Loop, means: Mapping[str, float]) -> float:
    """Where columns are badly scaled, only a rule that makes up for that can tell a small gradient from a large one."""
    setting = loop.solver.rule.setting
    if loop.solver.rule.searches_line and means.get("tracker_sq"):
        smoothness = setting.standardising.smoothness if setting.standardising else setting.smoothness
        return means["tracker_sq"] / smoothness
    if setting.standardising or not (agents.loss.model.convex or loop.solver.rule.searches_line):
        return math.nan
    return means["gradient_sq"] / setting.smoothness


def read_signals(agents: Agents, loop: Loop, means: Mapping[str, float], first_loss: float) -> Signals:
    """From the means over all agents of `local_sums`, and of the driver's `x_sq`."""
    loss = means["loop_loss"]
    method = loop.solver.method
    epsilon = float(np.finfo(loop.state.x.dtype).eps)
    signals = Signals(
        loss=loss,
        at_end=means["at_end"] == 1,
        noisy=agents.trace.sampled,
        overflowed=not math.isfinite(means["x_sq"]) or (bool(agents.trace.losses) and not math.isfinite(loss)),
        rounding=epsilon * (SUM_ROUNDING * abs(loss) + RESIDUAL_ROUNDING * math.sqrt(abs(loss * first_loss))),
        consensus_bias=0.0,
        safe_decrease=_safe_decrease(agents, loop, means),
        loss_left=means["loss_left"],
        predicted_decrease=loop.step_size * method.inner_steps * means["gradient_sq"],
        disagreement=math.nan,
        relative_step=math.nan,
        cosine=math.nan,
    )
    if not agents.trace.detailed:
        return signals
    # To first order, an agent's own loss is off by its gradient times its distance from the mean.
    left_by_mixing = agents.mixer.polynomial.contraction(method.k_in)
    consensus_bias = left_by_mixing * math.sqrt(means["own_gradient_sq"] * means["x_mixed_sq"])
    x_share = np.divide(means["x_mixed_sq"], means["step_sq"])
    tracker_share = np.divide(means["tracker_mixed_sq"], means["tracker_sq"])
    return signals._replace(
        consensus_bias=consensus_bias + means["extrapolated"],
        disagreement=math.sqrt(np.fmax(x_share, tracker_share)),
        relative_step=math.sqrt(means["step_sq"] / means["start_sq"]) if means["start_sq"] else 0.0,
        cosine=float(np.divide(means["moves"], math.sqrt(means["move_sq"] * means["earlier_move_sq"]))),
    )
