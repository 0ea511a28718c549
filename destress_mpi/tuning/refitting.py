"""The method's parameters on the graph that is left when agents are absent.

Those that the run chose for itself suit the whole graph. The method's own defaults for both graphs tell how far they
must follow. The record keeps the first ones, which hold again once all agents are back.
"""

import math
from dataclasses import replace
from typing import Any

from ..algorithms.base import Values
from ..options import Options
from ..progress import Reporter
from ..steps.base import Setting
from ..storage.record import RunRecord
from ..training.gossip import Network, with_messages
from ..training.problem import Problem
from . import defaults
from .methods import ChosenMethod, given_fields, with_values

ROUNDS = ("k_in", "k_out")


def refitted(
    record: RunRecord, method: ChosenMethod, problem: Problem, network: Network, setting: Setting, reporter: Reporter
) -> Options:
    """The resolved options, with more rounds and a shorter step if the graph mixes more slowly."""
    resolved = record.resolved
    values = given_fields(resolved, method)
    whole = network._replace(local=network.local._replace(spectrum=network.whole_spectrum))
    whole = with_messages(whole, resolved, method.kind, Reporter())
    left_open = _left_open(method, record)

    def usual_on(graph: Network) -> Values:
        return given_fields(defaults.resolve(left_open, method, problem, graph, setting, 1.0), method)

    before = usual_on(whole)
    after = usual_on(network)
    followed = {name: _followed(name, value, before.get(name), after.get(name)) for name, value in values.items()}
    changed = [f"{name} {value}" for name, value in followed.items() if value != values[name]]
    if changed:
        reporter.remark(f"on the graph of the agents that are left, the run has {', '.join(changed)}")
    return with_values(resolved, followed)


def _left_open(method: ChosenMethod, record: RunRecord) -> Options:
    """The resolved options, without those that may have followed from the graph."""
    asked = record.asked
    options = replace(record.resolved, tune=False, set=asked.set)
    options = replace(options, step_size=asked.step_size, k_in=asked.k_in, k_out=asked.k_out)
    if "momentum" in method.fields:
        options = replace(options, momentum=asked.momentum)
    return options


def _followed(name: str, value: Any, before: Any, after: Any) -> Any:
    """The value of a field whose default has gone from `before` to `after`."""
    if before == after or before is None or after is None:
        return value
    if name in ROUNDS:
        return max(value, math.ceil(value * after / before))
    if name == "step_size":
        return min(value, float(f"{value * after / before:.2g}"))
    return after if value == before else value
