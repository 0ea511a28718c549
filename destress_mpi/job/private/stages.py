"""The stages in which a private job differs from any other."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.schema import ITEMS
from ...data.shard import Shard
from ...errors import InputError
from ...models.catalogue import BUILT_IN
from ...privacy.account import Account, Journal
from ...privacy.releases import Releases
from ...rows.declared.declaration import Declaration
from ...storage.folder import JOURNAL
from ...storage.promise import Promise
from ...storage.record import RunRecord
from ...storage.saved_model import SavedModel
from ...training.gossip import Network
from ...training.measuring.margins import NORMAL_QUANTILE
from ...training.plan import Plan
from ...training.problem import Problem
from ...training.result import Ending
from ...tuning import private as rules
from .. import resume
from ..opening import Job
from ..planning import make_plan, rule_setting
from ..problem import build_problem
from ..room import Load, check_memory
from . import stand_ins
from .figures import add_score, terms_of

DOING = "setting up a private run"


class PrivateRun:
    """All ranks make theirs together, which releases the count of the rows. The `problem` has none of the real ones."""

    def __init__(self, job: Job, network: Network, real: Shard, declaration: Declaration | None) -> None:
        self._job = job
        self._network = network
        self._label_range = declaration.label_range if declaration else None
        self._has_subjects = self._all_have_subjects(real)
        problem = self._made_up_problem(real, declaration.checksum if declaration else 0)
        if not job.earlier:  # Any slip that does not depend on the count is to show before that is paid for.
            self.problem = self._with_rows(problem, 1)
            make_plan(self._job, self.new_record(), self.problem, network)

        options = job.options
        classes = len(real.schema.classes or ())
        train, test = (stand_ins.as_the_model_takes_them(part, problem, classes) for part in (real.train, real.test))
        if self._has_subjects and test.tags.subjects is None:  # One subject might have any number of them.
            test = test.emptied()
        agents = network.local.agent_count
        honest = max(agents - options.colluding, 1)
        self._releases = Releases(job.team, self._open_account(), problem.loss.model, train, test, agents, honest)
        count, deviation = self._releases.count()
        self._count = round(max(count, deviation, network.local.run_agents))
        job.reporter.note(
            f"{self._unit + 's':<9} about {self._count:,} ± {NORMAL_QUANTILE * deviation:,.0f}, counted with noise"
        )
        if options.delta * self._count >= 1:
            job.reporter.remark(
                f"--delta {options.delta:g} is large for so many {self._unit}s; keep it below one over their number"
            )
        self.problem = replace(self._with_rows(problem, self._count), releases=self._releases)

    @property
    def _unit(self) -> str:
        return "subject" if self._has_subjects else "row"

    def _all_have_subjects(self, real: Shard) -> bool:
        found = set(self._job.team.gather(real.train.tags.subjects is not None, bool, DOING))
        if len(found) > 1:
            raise self._job.team.agreed(InputError("only some agents' rows have subjects. Give all of them, or none."))
        return found.pop()

    def _made_up_problem(self, real: Shard, checksum: int) -> Problem:
        job = self._job
        team = job.team
        options = job.options
        local = self._network.local
        is_built_in = job.request.model is None and options.model in (None, *BUILT_IN)
        if self._label_range and is_built_in and options.scale_labels is None:
            job = job.with_options(replace(options, scale_labels=not options.has_counts))
        job.pooled.settle("feature_size", 1.0)
        shard = team.each(DOING, lambda: stand_ins.made_up(real, self._label_range, options.dtype))
        problem = build_problem(job, shard, local)
        check_memory(team, local, Load.of(problem))
        model = problem.loss.model
        if model.statistics is not None:
            message = (
                "--epsilon does not work with batch normalisation, which mixes rows and learns their statistics. "
                "Use GroupNorm or LayerNorm, or put trained layers in eval()."
            )
            raise team.agreed(InputError(message))
        rows = problem.loss.rows[:2]
        labels = problem.loss.labels[:2]
        notes = team.each(DOING, lambda: model.prepare_row_gradients(problem.start, rows, labels), slow=True)
        job.reporter.remark_all(notes)
        if job.earlier and set(job.earlier.data) != {checksum}:
            raise team.agreed(resume.refusal(options, "the file of --columns has changed"))
        self._job = job.with_options(replace(job.options, dtype=problem.start.dtype.name))
        return replace(problem, checksums=dict.fromkeys(problem.checksums, checksum))

    def _with_rows(self, problem: Problem, rows: int) -> Problem:
        """No agent tells how many are its own."""
        return replace(problem, sizes=np.full(len(problem.sizes), math.ceil(rows / self._network.local.run_agents)))

    def _open_account(self) -> Account:
        job = self._job
        assert job.options.epsilon
        options = job.options
        colluding = min(options.colluding, self._network.local.run_agents - 1)
        new = Journal(Promise(job.options.epsilon, options.delta, self._unit, colluding))
        if options.init and not job.earlier:
            start = job.team.decide(DOING, lambda: SavedModel.read(Path(str(options.init))).promise, Promise | None)
            new = replace(new, start=start)
        account = Account(job.team, job.copies, new)
        if (job.earlier and not account.journal.allowed) or (account.used and not job.earlier):
            message = f"cannot resume {options.out}: its record and its {JOURNAL} do not go together. One is lost."
            raise job.team.agreed(InputError(message))
        if not job.earlier and account.journal.start != new.start:
            account.write(start=new.start)
        return account

    def new_record(self) -> RunRecord:
        job = self._job
        problem = self.problem
        setting = rule_setting(job.team, problem, smoothness=None)
        resolved = job.team.each(DOING, lambda: rules.resolve(job.options, job.method, problem, self._network, setting))
        checksums = list(problem.checksums.values())
        record = RunRecord(job.run_id, len(checksums), checksums, job.asked, resolved, smoothness=None)
        return replace(record, sites=job.request.sites)

    def plan(self, record: RunRecord) -> Plan:
        """Whatever its other budgets are by now, it ends with the releases that the run first planned."""
        job = self._job
        releases = self._releases
        plan = make_plan(job, record, self.problem, self._network)
        options = plan.options
        method = plan.solver.method
        rows = rules.batch_rows(options, self.problem)
        if not job.earlier:
            releases.account.allow((options.max_gradients or 0) // rows, rate=rows / int(self.problem.sizes.max()))
        releases.prepare(options.clip or 1.0, rules.left_by_mixing(options, method, self._network))
        if not releases.deviations.pair and releases.agents > 1:
            cause = rules.why_pair_noise_stays(options, method, self._network) or "a mixing has too few rounds"
            if releases.honest == 1:
                cause = "all the others may collude"
            job.reporter.remark(f"pair noise cannot help, since {cause}. So each agent adds all the noise itself")
        most_gradients = releases.account.journal.allowed * rows
        if releases.account.used == releases.account.journal.allowed:
            job.reporter.remark("--epsilon is spent, so the run cannot go further, whatever its other budgets")
        budget = plan.budget._replace(gradients=min(plan.budget.gradients, most_gradients))
        return replace(plan, budget=budget, pass_rows=rows, batch_rows=rows, stops_by_itself=False)

    def figures(self, ending: Ending) -> dict[str, Any]:
        """For the summary. Only a run that is complete pays for its score."""
        releases = self._releases
        releases.account.settle()
        figures: dict[str, Any] = {"rows": self._count, "test_rows": 0, "estimates": []}
        figures["privacy"] = terms_of(self._job, releases, has_items=self.problem.schema.kind == ITEMS)
        can_be_scored = self._label_range or self.problem.schema.classes
        if ending.outcome and ending.status == "completed" and can_be_scored:
            add_score(figures, releases, ending.outcome.x, self._label_range, math.sqrt(self.problem.loss_unit))
        return figures

    def promise_of_the_model(self) -> Promise | None:
        journal = self._releases.account.journal
        return journal.promise.after(journal.start) if self._job.options.init else journal.promise
