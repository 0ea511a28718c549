"""Putting together the agents and the monitor of one run."""

from typing import NamedTuple

from ..arrays import Array
from ..network.exchange import Exchange
from ..storage.checkpoints import Checkpoint, Handover
from ..training.agents import Agents
from ..training.course import Course
from ..training.gossip import Network, method_mixer
from ..training.ledger import Ledger
from ..training.measuring.monitor import Monitor
from ..training.measuring.scoring import Scorer
from ..training.plan import Plan
from ..training.problem import Problem
from .opening import Job


class Start(NamedTuple):
    """Where the agents begin, and their means of reaching each other."""

    exchange: Exchange
    ledger: Ledger
    x: Array  # the run's starting point, with a row for each of the rank's agents
    checkpoint: Checkpoint | Handover | None = None  # to go on from


def begin(job: Job, network: Network, problem: Problem, start: Start, plan: Plan) -> Course:
    options = plan.options
    mixer = method_mixer(network, start.exchange, start.ledger.traffic, options, start.x)
    agents = Agents(problem.loss, mixer, start.ledger, plan, start.x, int(problem.sizes.max()))
    scorer = Scorer(job.team, agents, problem.test, problem.validation, has_classes=bool(problem.schema.classes))
    needs_gradient = bool(plan.tol) and options.monitor == "off"
    monitor = Monitor(agents, scorer, options.monitor, needs_gradient, problem.loss_unit)
    return Course(agents, monitor, plan, job.reporter, start.checkpoint)
