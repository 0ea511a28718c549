"""A training job from start to end, the same for the command line and the Python API.

Each stage takes values and returns a whole one. Nothing is written until all input has been accepted.
"""

import uuid
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..inference.result import Run
from ..network.exchange import Exchange
from ..options import Options, flag
from ..runtime.memory import check_fit
from ..runtime.team import Team
from ..storage.checkpoints import Checkpoint, Checkpoints
from ..storage.folder import NETWORK, RunFolder, read_versioned
from ..storage.record import RunRecord
from ..storage.saved_model import SavedModel
from ..training.agents import Agents
from ..training.driver import Callback, Driver, Listeners
from ..training.ledger import Ledger
from ..training.monitor import Monitor
from ..training.plan import Plan
from ..training.reporter import Reporter
from ..training.scoring import Scorer
from . import planning, resume
from .methods import Choice, choose_method, name_method
from .output import InFolder, InMemory, Output
from .problem import Problem, build_problem, common_start, measure_smoothness
from .request import Request
from .summary import describe_method, summarise
from .wiring import Network, build_network, method_mixer

WORKING_VECTORS = 4  # like x, that mixing and the driver hold besides the method's


class Claim(NamedTuple):
    """The run folder, and the run that it holds."""

    folder: Path | None
    earlier: RunRecord | None


def _claim_folder(team: Team, request: Request, reporter: Reporter, cleanup: ExitStack) -> Claim:
    options, doing = request.options, "opening the run folder"
    if not (options.out or request.default_folder):
        return Claim(None, None)
    folder = team.lead(doing, lambda: RunFolder(options.out, options.resume), slow=True)
    if folder:
        cleanup.callback(folder.release)
    return Claim(*team.broadcast(folder and (folder.path, folder.record), doing))


def _connect(team: Team, request: Request, choice: Choice, claim: Claim, reporter: Reporter) -> Network:
    (folder, earlier), options, doing = claim, request.options, "comparing with the earlier run"
    path = folder and folder / NETWORK
    recorded = team.lead(doing, lambda: read_versioned(path) if earlier and path and path.exists() else None)
    if earlier:
        began = earlier.resolved
        options = replace(options, topology=began.topology, lazy=began.lazy, gossip_step=began.gossip_step)
    network = build_network(team, options, choice.kind, request.own_data, recorded, reporter)
    if earlier:
        team.lead(doing, lambda: resume.check_network(options, recorded, network.record, earlier.asked.weights))
    return network


def _check_memory(team: Team, problem: Problem, network: Network, vectors: int) -> None:
    local = network.local
    rows = len(local.agents) * (vectors + WORKING_VECTORS) + max(wiring.halo_size for wiring in local.wirings)
    remedies = ["a smaller model"]
    if local.agent_count > team.size:
        remedies.insert(0, "fewer --agents")
    if problem.start.dtype != np.float32:
        remedies.append("--dtype float32")
    job = f"{local.agent_count:,} agents with {len(problem.start):,} parameters"
    check_fit(team, rows * problem.start.nbytes, job, f"Use {', '.join(remedies)}, or more hosts.")


def _new_record(
    team: Team, options: Options, choice: Choice, problem: Problem, network: Network, ledger: Ledger, start: Array
) -> RunRecord:
    doing, smoothness = "choosing the parameters", None
    if planning.needs_smoothness(options):
        smoothness = measure_smoothness(team, problem, ledger, start[0], options)
    setting = planning.rule_setting(team, problem, smoothness, options)
    resolved = team.each(doing, lambda: planning.resolve(options, choice, problem, network, setting))
    name = team.broadcast(uuid.uuid4().hex, doing)
    return RunRecord(name, network.local.agent_count, problem.checksums, options, resolved, smoothness)


def _train(
    team: Team, agents: Agents, problem: Problem, plan: Plan, listeners: Listeners, checkpoint: Checkpoint | None
) -> Driver:
    scorer = Scorer(team, agents, problem.test, problem.validation, bool(problem.schema.classes))
    kind = plan.options.monitor
    monitor = Monitor(agents, scorer, kind, needs_gradient=bool(plan.tol) and kind == "off")
    driver = Driver(agents, monitor, plan, listeners, checkpoint)
    if checkpoint:
        listeners.reporter.note(f"resuming after outer loop {driver.outer}")
    return driver


def run_job(team: Team, request: Request, reporter: Reporter, callback: Callback | None = None) -> Run:
    reporter, doing = reporter if team.rank == 0 else Reporter(), "reading the options"
    with ExitStack() as cleanup, np.errstate(all="ignore"):  # overflow is reported as divergence
        request, passed = team.each(doing, lambda: name_method(request))
        folder, earlier = claim = _claim_folder(team, request, reporter, cleanup)
        options = replace(request.options, out=str(folder) if folder else None)
        if before := earlier:
            earlier = team.each(doing, lambda: resume.inherit(options, request.given, before, team.size))
            options = replace(earlier.asked, algorithm=earlier.resolved.algorithm)
            claim = Claim(folder, earlier)
            team.set_timeout(options.timeout)
        options, choice = team.each(doing, lambda: choose_method(options, passed), slow=True)
        request = replace(request, options=options)

        network = _connect(team, request, choice, claim, reporter)
        problem = build_problem(team, request, network.local, reporter)
        if before:
            team.each(doing, lambda: resume.check_data(options, before.data, problem.checksums))
        _check_memory(team, problem, network, WORKING_VECTORS)
        exchange = cleanup.enter_context(closing(Exchange(team, network.local)))
        ledger, own = Ledger(exchange), network.local.agents.tolist()

        checkpoints = Checkpoints(team, folder, earlier.id, own) if folder and earlier else None
        checkpoint = resume.find_checkpoint(team, options, earlier, checkpoints, reporter)
        start = common_start(team, None if checkpoint else options.init, problem, ledger, reporter)
        record = earlier or _new_record(team, options, choice, problem, network, ledger, start)
        setting = planning.rule_setting(team, problem, record.smoothness, record.resolved)
        plan = team.each("checking the budget", lambda: planning.build_plan(record, choice, problem, setting))
        method, rule = plan.solver
        _check_memory(team, problem, network, method.vectors() + rule.vectors(len(problem.start)))

        output: Output = InMemory()
        save = None
        if folder:
            checkpoints = checkpoints or Checkpoints(team, folder, record.id, own)
            output = files = InFolder(team, folder, record, network.record, checkpoints, cleanup)
            save = files.save if options.checkpoint_every != 0 else None
            reporter.note(f"folder    {folder}")
        for name in planning.unused(options, choice):
            reporter.remark(f"{options.algorithm} has no use for {flag(name)}")
        for line in describe_method(plan, record.smoothness):
            reporter.note(line)

        request.before_training()
        mixer = method_mixer(network, exchange, ledger.traffic, options, start)
        agents = Agents(problem.loss, mixer, ledger, plan.solver, plan.options, start, int(problem.sizes.max()))
        driver = _train(team, agents, problem, plan, Listeners(reporter, output.record, save, callback), checkpoint)
        ending = driver.run()
        outcome = ending.outcome
        summary = summarise(driver, ending, record, reporter.remarks)
        if outcome:
            problem.loss.model.statistics = outcome.statistics
        saved = outcome and SavedModel(outcome.x, problem.blueprint, problem.schema, outcome.statistics)
        return Run(summary, output.close(summary, saved), folder, saved, problem.loss.model)
