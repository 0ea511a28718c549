"""Putting together the agents and the monitor of one run."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ..arrays import Array
from ..network.exchange import Exchange
from ..network.mixing import Mixer
from ..storage.checkpoints import Checkpoint, Handover
from ..training.agents import Agents
from ..training.course import Course
from ..training.gossip import Network, method_mixer
from ..training.ledger import Ledger
from ..training.measuring.monitor import Monitor
from ..training.measuring.scoring import Scorer
from ..training.plan import Plan
from ..training.private import PrivateAgents, PrivateScorer
from ..training.problem import Problem
from .opening import Job

if TYPE_CHECKING:
    from ..privacy.releases import Releases


class Start(NamedTuple):
    """Where the agents begin, and their means of reaching each other."""

    exchange: Exchange
    ledger: Ledger
    x: Array  # the run's starting point, with a row for each of the rank's agents
    checkpoint: Checkpoint | Handover | None = None  # to go on from


def begin(job: Job, network: Network, problem: Problem, start: Start, plan: Plan) -> Course:
    options = plan.options
    mixer = method_mixer(network, start.exchange, start.ledger.traffic, options, start.x)
    if problem.releases:
        return _begin_private(job, problem, problem.releases, mixer, start, plan)
    agents = Agents(problem.loss, mixer, start.ledger, plan, start.x, int(problem.sizes.max()))
    scorer = Scorer(job.team, agents, problem.test, problem.validation, has_classes=bool(problem.schema.classes))
    needs_gradient = bool(plan.tol) and options.monitor == "off"
    monitor = Monitor(agents, scorer, options.monitor, needs_gradient, problem.loss_unit)
    return Course(agents, monitor, plan, job.reporter, start.checkpoint)


def _begin_private(job: Job, problem: Problem, releases: "Releases", mixer: Mixer, start: Start, plan: Plan) -> Course:
    agents = PrivateAgents(problem.loss, mixer, start.ledger, plan, start.x, int(problem.sizes.max()))
    agents.releases = releases
    agents.batch_rows = round(plan.batch_rows)
    agents.is_rehearsing = isinstance(start.checkpoint, Checkpoint)
    kept = start.checkpoint.shared["progress"]["gradients"] if start.checkpoint else 0
    lost = round((agents.spent_gradients - kept) / agents.batch_rows)
    if lost > 0:
        job.reporter.remark(f"{lost:,} of the run's gradients were paid for after its last checkpoint, and stay spent")
    scorer = PrivateScorer(job.team, agents, problem.test, validation=None, has_classes=False)
    monitor = Monitor(agents, scorer, "off", needs_gradient=False, loss_unit=1.0)
    course = Course(agents, monitor, plan, job.reporter, start.checkpoint)
    agents.is_rehearsing = False
    agents.ledger.gradients[:] = agents.spent_gradients
    progress = replace(course.progress, gradients=float(agents.spent_gradients))
    course.measurement = course.measurement._replace(progress=progress)
    return course
