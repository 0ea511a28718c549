"""--balance: measuring how fast each agent is.

That is done once, and run.json has the speeds before any batch depends on them. Speeds that were measured again and
again would make a resumed run differ from one that went on.
"""

import os
import socket
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..models.block_loss import BlockLoss, Picks
from ..network.local import LocalNetwork
from ..storage.record import RunRecord
from ..training.balance import Timing, batch_shares, steady_speeds
from ..training.plan import Plan
from ..training.problem import Problem
from .opening import Job

DOING = "measuring the agents' speeds"
MOST_ROWS = 512  # in a timed batch; the time for each row hardly changes beyond that
TRIALS = 5  # at a time. An agent is slow only if it is so in all, so that neither the first call nor a hiccup counts
PROVING_SECONDS = 1.0  # of trials before a share is cut. A shared or virtual core has slow spells of some tenths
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
    stopwatch = _Stopwatch(loss, x, counts, local.agents.tolist())
    while True:
        timings = job.team.gather(job.team.each(DOING, stopwatch.more_trials), Timing, DOING)
        measured = steady_speeds(timings)
        speeds = [float(f"{measured[agent]:.3g}") if agent in measured else None for agent in range(local.run_agents)]
        seems_slow = batch_shares(speeds, local.absent).min() < 1
        if not seems_slow or max(timing.seconds for timing in timings) >= PROVING_SECONDS:
            return replace(record, speeds=speeds), stopwatch.batches * counts


class _Stopwatch:
    """Times the rank's `agents` on a batch of so many rows each."""

    def __init__(self, loss: BlockLoss, x: Array, counts: Array, agents: list[int]) -> None:
        spread_out = loss.sizes[:, None] * np.arange(counts.max()) // counts[:, None]
        self._picks = Picks(np.minimum(spread_out, loss.sizes[:, None] - 1), counts)
        self._loss = loss
        self._x = x
        self._timing = Timing(agents, speeds=[], core_share=0.0, cores=_cores())
        self.batches = 0

    def more_trials(self) -> Timing:
        """What all trials so far have found."""
        statistics = list(self._loss.statistics)
        for _ in range(TRIALS):
            self._trial()
        self._loss.statistics = statistics
        return self._timing

    def _trial(self) -> None:
        started = time.perf_counter()  # first and last, so that all the waiting falls within the trial
        waited_before = _seconds_without_a_core()
        batches = 0
        while time.perf_counter() - started < TRIAL_SECONDS or not batches:
            self._loss.loss_and_gradient(self._x, self._picks)
            batches += 1
        waited = _seconds_without_a_core() - waited_before
        seconds = time.perf_counter() - started
        working = seconds - waited if waited < seconds else seconds  # the two clocks may differ a little

        self.batches += batches
        so_far = self._timing
        self._timing = so_far._replace(
            speeds=[*so_far.speeds, batches * float(self._picks.counts.mean()) / working],
            core_share=max(so_far.core_share, working / seconds),
            seconds=so_far.seconds + seconds,
        )


def _seconds_without_a_core() -> float:
    """How long this thread has been ready to run while others ran; 0 where the system does not say."""
    try:
        _running, waiting, *_ = Path("/proc/thread-self/schedstat").read_text().split()
    except (OSError, ValueError):
        return 0.0
    return int(waiting) / 1e9


def _cores() -> tuple[str, frozenset[int], int]:
    """See `Timing.cores`."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return socket.gethostname(), frozenset(allowed), os.getpriority(os.PRIO_PROCESS, 0)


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
