"""A training job from start to end, the same for the command line and the Python API.

Each stage takes values and returns a whole one. Nothing is written until all input has been accepted.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..data.shard import Shard
from ..inference.result import Run
from ..network.exchange import Exchange
from ..options import Options, flag
from ..progress import Reporter
from ..runtime.allocator import keep_freed_memory, mapping_vectors
from ..runtime.team import Team
from ..runtime.threads import cores_left_to_the_model
from ..storage.attendance import named
from ..storage.checkpoints import Checkpoints, Handover
from ..storage.record import RunRecord
from ..storage.saved_model import SavedModel
from ..training.course import Course
from ..training.driver import Callback, Driver, Listeners
from ..training.gossip import Network
from ..training.ledger import Ledger
from ..training.plan import LARGE_MODEL, Plan
from ..training.problem import Problem
from ..training.result import Ending
from . import resume
from .advice import remarks_on
from .auto.search import choose_model
from .changed_data import check_data
from .driving import Start, begin
from .loading import load
from .opening import Job, open_job
from .output import InFolder, InMemory, Output, check_tensorboard
from .planning import choose_compression, idle_options, make_plan, new_record, unused_options
from .problem import build_problem
from .request import Request
from .room import Load, check_memory
from .speeds import announce_balance, with_speeds
from .start import common_start
from .summary import describe_method, summarise
from .wiring import connect

if TYPE_CHECKING:
    from ..rows.declared.declaration import Declaration
    from .private.stages import PrivateRun


def run_job(
    team: Team,
    request: Request,
    reporter: Reporter,
    callback: Callback | None = None,
    on_options: Callable[[Options], None] | None = None,
) -> Run:
    """All ranks call this together, and all get the result. Bad input raises InputError on every one.

    `on_options` hears the options as soon as those of a resumed run are known.
    """
    with ExitStack() as cleanup, np.errstate(all="ignore"):  # overflow is reported as divergence
        job = open_job(team, request, reporter, cleanup)
        if on_options:
            on_options(job.options)
        check_tensorboard(job)
        network = connect(job)
        shard, declaration = load(job, network)
        exchange = cleanup.enter_context(closing(Exchange(team, network.local)))
        job = choose_model(job, network, exchange, shard)
        private = _private_run(job, network, shard, declaration)
        problem = private.problem if private else _set_up_problem(job, network, shard)
        del shard  # the problem may hold a copy of its rows
        _size_thread_pools(job, problem)
        job = job.with_options(replace(job.options, dtype=problem.start.dtype.name))  # a torch module may set it
        job, network = choose_compression(job, problem, network)
        checkpoints = _earlier_checkpoints(job, network)
        start = _find_start(job, exchange, problem, checkpoints)
        record = job.earlier
        if not record:
            record = private.new_record() if private else new_record(job, problem, network, start.ledger, start.x)
        record = replace(record, module=problem.loss.model.record)
        if checkpoints:
            record = record.going_on(checkpoints.loaded_attendance, checkpoints.attendance)
        record, timed_gradients = with_speeds(job, record, problem, network.local, start.x)
        plan = private.plan(record) if private else make_plan(job, record, problem, network)
        output = _open_output(job, record, network, checkpoints)
        _announce(job, record, plan, problem)
        driver = _start_training(job, network, problem, start, plan, output, callback)
        start.ledger.setup_gradients += timed_gradients  # only now, since a checkpoint brings its own counts
        ending = driver.run()
        return _deliver(job, record, problem, driver, ending, output, private)


def _private_run(job: Job, network: Network, shard: Shard, declaration: "Declaration | None") -> "PrivateRun | None":
    if not job.options.epsilon:
        return None
    from .private.stages import PrivateRun  # It needs the extra.

    return PrivateRun(job, network, shard, declaration)


def _set_up_problem(job: Job, network: Network, shard: Shard) -> Problem:
    problem = build_problem(job, shard, network.local)

    def checksums_of(job: Job, shard: Shard) -> dict[int, int]:
        return build_problem(job, shard, network.local).checksums

    check_data(job, network, checksums_of, problem.checksums)
    check_memory(job.team, network.local, Load.of(problem))
    if len(problem.start) >= LARGE_MODEL:
        job.cleanup.enter_context(mapping_vectors(problem.start.nbytes))
    else:
        keep_freed_memory()
    return problem


def _size_thread_pools(job: Job, problem: Problem) -> None:
    job.request.before_training()
    if problem.loss.model.has_own_threads:
        job.cleanup.enter_context(cores_left_to_the_model())


def _earlier_checkpoints(job: Job, network: Network) -> Checkpoints | None:
    if not (job.folder and job.earlier):
        return None
    return Checkpoints(job.team, job.folder, job.earlier.id, network.local)


def _find_start(job: Job, exchange: Exchange, problem: Problem, checkpoints: Checkpoints | None) -> Start:
    ledger = Ledger(exchange)
    checkpoint = resume.find_checkpoint(job.team, job.options, job.copies, job.earlier, checkpoints, job.reporter)
    saved_model = None if checkpoint else job.options.init
    x = common_start(job.team, saved_model, problem, ledger, job.reporter)
    if saved_model and problem.label_scaling:
        x = problem.label_scaling.for_standardised_labels(x)
    return Start(exchange, ledger, x, checkpoint)


def _open_output(job: Job, record: RunRecord, network: Network, checkpoints: Checkpoints | None) -> Output:
    if not job.folder:
        return InMemory()
    checkpoints = checkpoints or Checkpoints(job.team, job.folder, record.id, network.local)
    output = InFolder(job, record, network.record, checkpoints)
    job.reporter.note(f"folder    {job.folder}")
    return output


def _announce(job: Job, record: RunRecord, plan: Plan, problem: Problem) -> None:
    for name in unused_options(job.options, job.method):
        job.reporter.remark(f"{job.options.algorithm} has no use for {flag(name)}")
    job.reporter.remark_all(idle_options(job.options, plan, problem))
    for line in describe_method(plan, record.smoothness):
        job.reporter.note(line)
    announce_balance(job, plan)


def _start_training(
    job: Job, network: Network, problem: Problem, start: Start, plan: Plan, output: Output, callback: Callback | None
) -> Driver:
    save = None
    if isinstance(output, InFolder) and plan.options.checkpoint_every != 0:
        save = output.save
    course = begin(job, network, problem, start, plan)
    if start.checkpoint:
        job.reporter.note(f"resuming after outer loop {course.outer}")
    if isinstance(start.checkpoint, Handover):
        _announce_handover(job, course)
    return Driver(course, Listeners(output.record, save, callback))


def _announce_handover(job: Job, course: Course) -> None:
    who = f"without {named(job.absent, job.request.sites)}" if job.absent else "with all agents"
    job.reporter.note(f"the method starts anew from the present model, {who}")
    if not course.loops_left():
        job.reporter.remark(
            f"the budget was spent, so the model has made no further loop {who}; a larger budget goes on"
        )
    if job.options.validation_fraction:
        job.reporter.remark(
            f"the result is chosen among the outer loops from {course.outer} on. An earlier one that had a better "
            "validation loss is no longer kept"
        )
    if not course.agents.averager.affords(0):
        job.reporter.remark("agreeing on the model anew has taken the run beyond --max-bytes")


def _deliver(
    job: Job,
    record: RunRecord,
    problem: Problem,
    driver: Driver,
    ending: Ending,
    output: Output,
    private: "PrivateRun | None",
) -> Run:
    outcome = ending.outcome
    if outcome and ending.status != "interrupted" and not private:
        job.reporter.remark_all(remarks_on(job, problem, outcome, driver.course.monitor.scorer))
    summary = summarise(driver.course, ending, record, job.reporter.remarks, problem.schema.classes)
    if job.request.class_names:
        summary["class_names"] = job.request.class_names
    scaling = problem.label_scaling
    if scaling:
        scaling.restore_units(summary)
    if private:
        summary |= private.figures(ending)
    model = problem.loss.model
    saved = None
    if outcome:
        model.finish(outcome.statistics)
        x = scaling.for_raw_labels(outcome.x) if scaling else outcome.x
        information = outcome.information
        if scaling and information:
            information = information.for_labels_times(scaling.scale)
        saved = SavedModel(x, problem.blueprint, problem.schema, outcome.statistics, model.record, information)
        saved = replace(saved, promise=private.promise_of_the_model() if private else None)
    metrics = output.close(summary, saved)
    if driver.closing and isinstance(output, InFolder):
        output.keep(driver.closing)
    return Run(summary, metrics, job.folder, saved, model)
