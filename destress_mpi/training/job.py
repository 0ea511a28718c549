"""A training job from start to end, the same for the command line and the Python API."""

import uuid
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import write_json
from ..options import Options, flag
from ..runtime.team import Team
from . import parameters, resume
from .agent import RankAgent, Snapshot
from .checkpoint import Checkpoint, Checkpoints
from .driver import Callback, Driver
from .folder import FORMAT_VERSION, METRICS, MODEL, NETWORK, RECORD, SUMMARY, RunFolder, read_versioned
from .metrics import COLUMNS, MetricsFile, Progress, read_metrics
from .monitor import Monitor
from .problem import Inputs, Problem, build_agent, build_network, build_problem, common_start
from .reporter import Reporter
from .result import Run
from .saved_model import SavedModel
from .summary import describe_method, summarise
from .tuner import Tuner


class Job:
    """`given` names the options that the user set; on --resume the rest keep their recorded values.

    Nothing is written until all input has been accepted. `record` is the content of run.json.
    """

    def __init__(
        self, team: Team, options: Options, given: Collection[str], inputs: Inputs, reporter: Reporter,
        callback: Callback | None = None,
    ) -> None:  # fmt: skip
        self.team, self.asked, self.given, self.inputs = team, options, given, inputs
        self.reporter, self.callback = reporter if team.rank == 0 else Reporter(), callback
        self.resolved: Options | None = None
        self.folder: Path | None = None
        self.record: dict[str, Any] = {}
        self._metrics: MetricsFile | None = None
        self._rows: list[Progress] = []

    def run(self, default_folder: bool) -> Run:
        """With `default_folder`, a run without --out gets one under runs/; otherwise it writes nothing."""
        with ExitStack() as self._cleanup, np.errstate(all="ignore"):  # overflow is reported as divergence
            if self.asked.out or default_folder:
                self._claim_folder()
            problem, agent, network = self._set_up()
            monitor = Monitor(self.team, agent, problem.shard, len(problem.start), self.asked)
            checkpoint = self._find_checkpoint()
            x = problem.start if checkpoint else common_start(self.team, self.asked, problem, agent, self.reporter)
            if not checkpoint:
                self.resolved = self._resolve(problem, agent, monitor, x)
            self._open_folder(network)
            if self.asked.tune and not checkpoint:
                self._tune(agent, monitor, x)
            options = self.resolved
            assert options
            for line in describe_method(options, self.record["smoothness"]):
                self.reporter.note(line)
            monitor.options = options
            save = self._save if self.folder and options.checkpoint_every != 0 else None
            driver = Driver(self.team, agent, monitor, options, self.reporter, self._record_row, save, self.callback)
            if checkpoint:
                driver.resume(x, *checkpoint)
                self.reporter.note(f"resuming after outer loop {driver.outer}")
            else:
                driver.begin(x, sum(pilot["seconds"] for pilot in self.record["pilots"]))
            return self._conclude(driver, problem)

    def _claim_folder(self) -> None:
        team, doing = self.team, "opening the run folder"
        folder = team.lead(doing, lambda: RunFolder(self.asked.out, self.asked.resume), slow=True)
        if folder:
            self._cleanup.callback(folder.release)
            if folder.unlocked:
                self.reporter.note(f"{folder.path} cannot be locked here; make sure that no other job writes to it")
        self.folder, self.record = team.broadcast(folder and (folder.path, folder.record or {}), doing)
        self.asked = replace(self.asked, out=str(self.folder))
        if self.record:
            self.asked, self.resolved = team.each(
                doing, lambda: resume.inherit(self.asked, self.given, self.record, team.size)
            )
            team.set_timeout(self.asked.timeout)

    def _set_up(self) -> tuple[Problem, RankAgent, dict[str, Any] | None]:
        team, options, old, doing = self.team, self.asked, self.record, "comparing with the earlier run"
        path = self.folder and self.folder / NETWORK
        recorded = team.lead(doing, lambda: read_versioned(path) if old and path and path.exists() else None)
        place, network = build_network(team, options, recorded, self.reporter)
        problem = build_problem(team, options, self.inputs, self.reporter)
        checksums = team.gather(problem.shard.checksum() if self.folder else 0, doing)
        if old:
            team.lead(doing, lambda: resume.check_network(options, recorded, network, old["asked"]["weights"]))
            team.each(doing, lambda: resume.check_data(options, old["data"], checksums))
        fresh = {"id": team.broadcast(uuid.uuid4().hex, doing), "smoothness": None, "pilots": [], "checkpoints": 0}
        self.record = {"format_version": FORMAT_VERSION, **fresh, **old, "agents": team.size, "data": checksums}
        agent = build_agent(team, options, problem, place)
        self._cleanup.callback(agent.exchange.close)

        blueprint, note = problem.blueprint, self.reporter.note
        if network:
            agents = f"{team.size} agent{'s' * (team.size > 1)}"
            note(f"network   {agents}, {len(network['edges'])} edges, mixing rate {place.spectrum.alpha:.4f}")
        classes = f"{blueprint.classes} classes" if blueprint.classes else "regression"
        note(
            f"model     {blueprint.name}: {blueprint.features:,} features, {classes}, {len(problem.start):,} parameters"
        )
        for name in parameters.unused(options):
            note(f"note      {options.algorithm} has no use for {flag(name)}")
        return problem, agent, network

    def _find_checkpoint(self) -> Checkpoint | None:
        if not self.folder:
            return None
        self._checkpoints = Checkpoints(self.team, self.folder, self.record["id"])
        found = self._checkpoints.load(self.reporter.note) if self.resolved else None
        latest, loops = self._checkpoints.latest, self.asked.outer_loops
        if latest is None and self.record["checkpoints"] > 1:  # the one before the first is the start
            raise self.team.agreed(InputError(
                f"cannot resume {self.folder}: none of its checkpoints is whole on every rank. Restore them, or "
                "start again with another --out."
            ))  # fmt: skip
        if latest is not None and loops and loops < latest:
            raise self.team.agreed(InputError(
                f"cannot resume {self.folder} with --outer-loops {loops}: it has already made {latest}."
            ))  # fmt: skip
        if latest is None and self.asked.resume:
            self.reporter.note("there is no checkpoint to resume from, so the run starts from the beginning")
        return found

    def _open_folder(self, network: dict[str, Any] | None) -> None:
        if not (folder := self.folder):
            return
        latest = self._checkpoints.latest

        def open_files() -> None:
            assert network
            self._write_record()
            write_json(folder / NETWORK, {"format_version": FORMAT_VERSION, **network}, indent=None)
            self._metrics = MetricsFile(folder / METRICS, keep=0 if latest is None else latest + 1)
            self._cleanup.callback(self._metrics.close)
            (folder / SUMMARY).unlink(missing_ok=True)

        self.team.lead("opening the run folder", open_files)
        self._checkpoints.remove(lambda generation: latest is None or generation > latest)
        self.reporter.note(f"folder    {folder}")

    def _write_record(self) -> None:
        if self.folder and self.team.rank == 0:
            options = {"asked": asdict(self.asked), "resolved": self.resolved and asdict(self.resolved)}
            write_json(self.folder / RECORD, self.record | options)

    def _resolve(self, problem: Problem, agent: RankAgent, monitor: Monitor, x: Array) -> Options:
        team, asked, rows = self.team, self.asked, monitor.rows / self.team.size
        if asked.step_size is None:
            self.record["smoothness"] = parameters.measure_smoothness(team, agent, x, asked)
        options = replace(
            asked, model=problem.blueprint.name, task="classification" if problem.blueprint.classes else "regression",
            graph_seed=asked.seed if asked.graph_seed is None else asked.graph_seed,
            topology=asked.topology or ("er:0.3" if asked.weights in ("fdla", "metropolis") else None),
        )  # fmt: skip
        options = parameters.resolve(options, rows, team.size, agent, self.record["smoothness"])
        team.each("checking the budget", lambda: parameters.check_budget(options, rows))
        return options

    def _tune(self, agent: RankAgent, monitor: Monitor, x: Array) -> None:
        def keep() -> None:
            self.team.lead("writing run.json", self._write_record)

        assert self.resolved
        rows, pilots = monitor.rows / self.team.size, self.record["pilots"]
        self.resolved = Tuner(self.team, agent, self.asked, self.resolved, rows, self.reporter, pilots, keep).choose(x)
        keep()

    def _record_row(self, progress: Progress) -> None:
        if self._metrics:
            self._metrics.append(progress)
        elif not self.folder:
            self._rows.append(progress)

    def _save(self, outer: int, arrays: Snapshot, values: dict[str, Any]) -> None:
        self._checkpoints.save(outer, arrays, values, before=lambda: self._metrics.sync() if self._metrics else None)
        if self.record["checkpoints"] < 2:
            self.record["checkpoints"] += 1
            self.team.lead("writing run.json", self._write_record)

    def _conclude(self, driver: Driver, problem: Problem) -> Run:
        status, outcome = driver.run()
        summary = summarise(driver, status, outcome, self.record)
        saved = outcome and SavedModel(outcome.x, problem.blueprint, problem.shard.schema)
        metrics = {name: np.array([getattr(row, name) for row in self._rows], float) for name in COLUMNS}
        if folder := self.folder:

            def write() -> dict[str, Array]:
                if saved:
                    saved.write(folder / MODEL)
                write_json(folder / SUMMARY, summary)
                return read_metrics(folder / METRICS)

            written = self.team.lead("writing the result", write)
            metrics = written or metrics
        return Run(summary, metrics, self.folder, saved, problem.model)
