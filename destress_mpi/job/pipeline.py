"""A training job from start to end, the same for the command line and the Python API.

Each stage takes values and returns a whole one. Nothing is written until all input has been accepted.
"""

from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..inference.result import Run
from ..network.exchange import Exchange
from ..options import flag
from ..runtime.team import Team
from ..storage.checkpoints import Checkpoint, Checkpoints
from ..storage.record import RunRecord
from ..storage.saved_model import SavedModel
from ..training.agents import Agents
from ..training.driver import Callback, Driver, Listeners
from ..training.ledger import Ledger
from ..training.monitor import Monitor
from ..training.plan import Plan
from ..training.reporter import Reporter
from ..training.result import Ending
from ..training.scoring import Scorer
from . import resume
from .opening import Job, open_job
from .output import InFolder, InMemory, Output, check_tensorboard
from .planning import check_memory, make_plan, new_record, unused_options
from .problem import Problem, build_problem, load_rows
from .request import Request
from .start import common_start
from .summary import describe_method, summarise
from .wiring import Network, connect, method_mixer


class Start(NamedTuple):
    """Where the agents begin, and their means of reaching each other."""

    exchange: Exchange
    ledger: Ledger
    x: Array  # the run's starting point, with a row for each of the rank's agents
    checkpoints: Checkpoints | None  # of the earlier run
    checkpoint: Checkpoint | None  # the one of those to go on from


def run_job(team: Team, request: Request, reporter: Reporter, callback: Callback | None = None) -> Run:
    with ExitStack() as cleanup, np.errstate(all="ignore"):  # overflow is reported as divergence
        job = open_job(team, request, reporter, cleanup)
        check_tensorboard(job)
        network = connect(job)
        problem = _set_up_problem(job, network)
        start = _find_start(job, network, problem)
        record = job.earlier or new_record(job, problem, network, start.ledger, start.x)
        plan = make_plan(job, record, problem, network)
        output = _open_output(job, record, network, start)
        _announce(job, record, plan)
        driver = _build_driver(job, network, problem, start, plan, output, callback)
        ending = driver.run()
        return _deliver(job, record, problem, driver, ending, output)


def _set_up_problem(job: Job, network: Network) -> Problem:
    shard = load_rows(job, network.local)
    problem = build_problem(job, shard, network.local)
    earlier = job.earlier
    if earlier:
        job.team.each("reading the options", lambda: resume.check_data(job.options, earlier.data, problem.checksums))
    check_memory(job.team, problem, network)
    return problem


def _find_start(job: Job, network: Network, problem: Problem) -> Start:
    exchange = job.cleanup.enter_context(closing(Exchange(job.team, network.local)))
    ledger = Ledger(exchange)
    checkpoints = None
    if job.folder and job.earlier:
        checkpoints = Checkpoints(job.team, job.folder, job.earlier.id, network.local.agents.tolist())
    checkpoint = resume.find_checkpoint(job.team, job.options, job.earlier, checkpoints, job.reporter)
    saved_model = None if checkpoint else job.options.init
    x = common_start(job.team, saved_model, problem, ledger, job.reporter)
    return Start(exchange, ledger, x, checkpoints, checkpoint)


def _open_output(job: Job, record: RunRecord, network: Network, start: Start) -> Output:
    if not job.folder:
        return InMemory()
    checkpoints = start.checkpoints or Checkpoints(job.team, job.folder, record.id, network.local.agents.tolist())
    output = InFolder(job.team, job.folder, record, network.record, checkpoints, job.cleanup)
    job.reporter.note(f"folder    {job.folder}")
    return output


def _announce(job: Job, record: RunRecord, plan: Plan) -> None:
    for name in unused_options(job.options, job.method):
        job.reporter.remark(f"{job.options.algorithm} has no use for {flag(name)}")
    for line in describe_method(plan, record.smoothness):
        job.reporter.note(line)


def _build_driver(
    job: Job, network: Network, problem: Problem, start: Start, plan: Plan, output: Output, callback: Callback | None
) -> Driver:
    job.request.before_training()
    options = plan.options
    mixer = method_mixer(network, start.exchange, start.ledger.traffic, options, start.x)
    agents = Agents(problem.loss, mixer, start.ledger, plan.solver, options, start.x, int(problem.sizes.max()))
    scorer = Scorer(job.team, agents, problem.test, problem.validation, has_classes=bool(problem.schema.classes))
    monitor = Monitor(agents, scorer, options.monitor, needs_gradient=bool(plan.tol) and options.monitor == "off")
    save = None
    if isinstance(output, InFolder) and options.checkpoint_every != 0:
        save = output.save
    driver = Driver(agents, monitor, plan, Listeners(job.reporter, output.record, save, callback), start.checkpoint)
    if start.checkpoint:
        job.reporter.note(f"resuming after outer loop {driver.outer}")
    return driver


def _deliver(job: Job, record: RunRecord, problem: Problem, driver: Driver, ending: Ending, output: Output) -> Run:
    summary = summarise(driver, ending, record, job.reporter.remarks, problem.schema.classes)
    model = problem.loss.model
    saved = None
    if ending.outcome:
        model.statistics = ending.outcome.statistics
        saved = SavedModel(ending.outcome.x, problem.blueprint, problem.schema, ending.outcome.statistics)
    metrics = output.close(summary, saved)
    return Run(summary, metrics, job.folder, saved, model)
