"""Going on with other agents than a checkpoint had.

The sum that is minimised has become another, so all that a method, its step rule, compression and steering have
learned is out of date. What is left is the model. The agents agree on one, and the method starts anew from there.
"""

import math
from typing import Any

import numpy as np

from ...algorithms.base import Method, Values
from ...arrays import Array
from ...errors import InputError
from ...runtime.team import Team
from ...steps.catalogue import rule_name
from ...storage.checkpoints import Handover
from ..agents import Agents
from ..ledger import Ledger
from ..plan import Solver
from ..streams import fresh_state

DOING = "handing the model on to returning agents"


def take_over(agents: Agents, handover: Handover, seed: int) -> Array:
    """Give the agents the checkpoint's counts, streams and statistics, and return the x that all of them hold."""
    shared = handover.shared
    agents.ledger.take_over([values for values in handover.own if values], shared)
    agents.sampler.restore(_streams(agents, handover, seed), shared["coins"])
    agents.loss.model.learns_statistics = shared["learns_statistics"]

    x = agents.averager.result(_iterates(agents, handover), settled=False)
    agents.uniform_draw.rng.bit_generator.state = shared["output_stream"]
    agents.uniform_draw.x = x
    if agents.mixer.compressor:
        agents.mixer.compressor.start = x
    return x


def _streams(agents: Agents, handover: Handover, seed: int) -> list[Any]:
    team = agents.mixer.exchange.team
    kept = [values["stream"] for values in handover.own if values]
    like, *_ = team.gather_joined(kept[:1], int | dict[str, Any], DOING)
    outer = handover.shared["progress"]["outer"]
    return [
        values["stream"] if values else fresh_state(seed, agent, outer, like)
        for agent, values in zip(agents.network.agents.tolist(), handover.own, strict=True)
    ]


def _iterates(agents: Agents, handover: Handover) -> Array:
    """Each agent's own, or else a neighbour's. The model's statistics, if it has any, go with them."""
    has_model = np.array([values is not None for values in handover.own])
    statistics = agents.loss.model.statistics
    parameters = agents.start.shape[1]
    models = np.zeros_like(agents.start)
    if statistics is not None:
        models = np.zeros((len(has_model), parameters + len(statistics)))
    if has_model.any():
        models[has_model, :parameters] = handover.arrays["state.x"]
        if statistics is not None:
            models[has_model, parameters:] = handover.arrays["statistics"]
    _fill_from_neighbours(models, has_model, agents.ledger)
    if statistics is not None:
        agents.loss.statistics = list(models[:, parameters:].copy())
    return np.ascontiguousarray(models[:, :parameters], agents.start.dtype)


def _fill_from_neighbours(models: Array, has_model: Array, ledger: Ledger) -> None:
    """In each round, an agent that has no model takes that of its first neighbour with one. Both arrays change."""
    exchange = ledger.exact.exchange
    wirings = exchange.network.wirings
    own = len(models)
    rounds = 0
    while exchange.team.sum([int(np.count_nonzero(~has_model))], DOING)[0]:
        phase = rounds % len(wirings)
        wiring = wirings[phase]
        messages = np.empty((own + wiring.halo_size, models.shape[1] + 1), models.dtype)
        messages[:own, :-1] = models
        messages[:own, -1] = has_model
        exchange.swap(messages[:own], messages[own:], ledger.setup_traffic, phase)
        informs = (messages[wiring.columns, -1] == 1) & ~has_model[wiring.rows]
        receivers, first_arcs = np.unique(wiring.rows[informs], return_index=True)
        models[receivers] = messages[wiring.columns[informs][first_arcs], :-1]
        has_model[receivers] = True
        rounds += 1


def lasting_numbers(team: Team, method: Method, handover: Handover) -> Values:
    """The fields of the method's state that it does not want started anew."""
    for name in method.lasting:
        if name not in handover.numbers:
            raise team.agreed(
                InputError(f"{type(method).__name__}.lasting names {name!r}, which is no number in its state.")
            )
    return {name: handover.numbers[name].item() for name in method.lasting}


def solver_after(planned: Solver, shared: dict[str, Any]) -> Solver:
    """The plan's, but with a step that steering had shortened. What a line search has found is true of one point."""
    same_rule = not shared["rule"] or shared["rule"][0] == rule_name(planned.rule)
    if planned.rule.searches_line or not same_rule:
        return planned
    return planned.with_step_size(min(planned.method.step_size, shared["method"].get("step_size", math.inf)))
