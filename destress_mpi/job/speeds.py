"""--balance: measuring how fast each agent is.

That is done once, and run.json has the speeds before any batch depends on them. Speeds that were measured again and
again would make a resumed run differ from one that went on.
"""

import math
import time
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..models.block_loss import BlockLoss, Picks
from ..network.local import LocalNetwork
from ..storage.record import RunRecord
from ..training.plan import Plan
from .opening import Job
from .problem import Problem

DOING = "measuring the agents' speeds"
MOST_ROWS = 512  # in a timed batch; the time for each row hardly changes beyond that
TRIALS = 5  # of which the fastest counts, so that neither the first call nor a hiccup does
TRIAL_SECONDS = 0.02  # several of the scheduler's time slices, so that having to share a core does count


def with_speeds(
    job: Job, record: RunRecord, problem: Problem, local: LocalNetwork, x: Array
) -> tuple[RunRecord, Array]:
    """The record as --balance needs it, and the sample gradients that this took each of the rank's agents."""
    options = record.resolved
    loss = problem.loss
    if not options.balance:
        return replace(record, speeds=None), np.zeros_like(loss.sizes)
    if record.speeds:
        return record, np.zeros_like(loss.sizes)
    counts = np.minimum(loss.sizes, min(max(options.batch_size or 1, options.large_batch or 1), MOST_ROWS))
    seconds, batches = job.team.each(DOING, lambda: _time_batches(loss, x, counts))
    speed = float(f"{counts.mean() / seconds:.3g}")  # A rank's agents take turns, so they have one speed.
    measured = dict(job.team.gather_joined([(agent, speed) for agent in local.agents.tolist()], DOING))
    return replace(record, speeds=[measured.get(agent) for agent in range(local.run_agents)]), batches * counts


def _time_batches(loss: BlockLoss, x: Array, counts: Array) -> tuple[float, int]:
    """The seconds that the rank's agents need for a batch of so many rows each, and how many batches they took."""
    spread_out = loss.sizes[:, None] * np.arange(counts.max()) // counts[:, None]
    picks = Picks(np.minimum(spread_out, loss.sizes[:, None] - 1), counts)
    statistics = list(loss.statistics)
    fastest = math.inf
    all_batches = 0
    for _ in range(TRIALS):
        started = time.perf_counter()
        batches = 0
        while time.perf_counter() - started < TRIAL_SECONDS or not batches:
            loss.loss_and_gradient(x, picks)
            batches += 1
        fastest = min(fastest, (time.perf_counter() - started) / batches)
        all_batches += batches
    loss.statistics = statistics
    return fastest, all_batches


def announce_balance(job: Job, plan: Plan) -> None:
    if not plan.options.balance:
        return
    if plan.batch_shares is None:
        job.reporter.note("balance   no agent is much slower than the others")
        return
    slow = [f"agent {agent} takes {share:.0%}" for agent, share in enumerate(plan.batch_shares) if share < 1]
    job.reporter.note(f"balance   {listing(slow)} of each batch")
    cost = plan.solver.method.cost()
    if cost and cost.rows:
        job.reporter.remark(f"--balance cannot shrink the fixed parts of a shard that {plan.options.algorithm} takes")
    if cost and cost.passes and not plan.options.large_batch:
        job.reporter.remark(
            "--balance leaves full passes whole, so all agents wait for the slowest in those. A new run with "
            "--large-batch shrinks them too, but is not exact"
        )
