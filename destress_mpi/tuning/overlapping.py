"""Whether --tune takes --overlap. That depends on the links and the processors, so it is the one choice that is timed.

Ranks of one host are never timed, so that there the same seed still gives the same bits.
"""

import time
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..models.block_loss import Picks
from ..options import Options
from ..runtime.team import Team
from ..training.gossip import Network, message_bytes
from ..training.ledger import Ledger
from ..training.problem import Problem
from .byte_budget import affordable_rounds
from .loops import FEW_MIXINGS
from .rules import FIXED_LENGTH_RULES

DOING = "timing its links"
TRIALS = 2  # The first also opens the connections, and the faster counts.
SHORTEST_GRADIENT = 1e-3  # seconds. Behind a shorter one, no more can hide than a second thread costs
# A late gradient costs up to a fifth more steps, so the shorter of the two must take a good share of the longer.
LEAST_SHARE = 0.4


def _may_pay(resolved: Options, problem: Problem, network: Network, team: Team) -> bool:
    """For loops of single steps, where the budget can spare some more of them.

    The timing would come out of --max-bytes, and the options that the run prints would then not repeat it.
    """
    is_one_host = team.carrier.host.ranks == team.size
    has_single_steps = resolved.step_rule in FIXED_LENGTH_RULES and resolved.inner_steps == 1
    if is_one_host or not has_single_steps or resolved.balance or resolved.max_bytes:
        return False
    return affordable_rounds(resolved, problem, network) / (resolved.k_out or 1) > FEW_MIXINGS


def pays(resolved: Options, problem: Problem, network: Network, ledger: Ledger, x: Array) -> bool:
    """All ranks call this together, and get the same. The trials count as set-up, and their messages hold zeros."""
    exchange = ledger.exact.exchange
    team = exchange.team
    if not _may_pay(resolved, problem, network, team):
        return False
    loss = problem.loss
    counts = np.minimum(loss.sizes, resolved.large_batch or loss.sizes)
    picks = Picks(np.tile(np.arange(counts.max()), (len(x), 1)), counts)
    own_seconds = team.each(DOING, lambda: _seconds(lambda: loss.loss_and_gradient(x, picks)), slow=True)
    ledger.setup_gradients += TRIALS * counts
    gradient_seconds = max(team.gather(own_seconds, float, DOING))
    if gradient_seconds < SHORTEST_GRADIENT or not all(team.gather(team.carrier.takes_threads, bool, DOING)):
        return False

    row_bytes = 2 * message_bytes(resolved, network, x.shape[1])  # the iterate and the tracker
    messages = np.zeros((len(x) + network.local.wirings[0].halo_size, row_bytes), np.uint8)
    own_seconds = _seconds(lambda: exchange.swap(messages[: len(x)], messages[len(x) :], ledger.setup_traffic))
    mixing_seconds = (resolved.k_out or 1) * max(team.gather(own_seconds, float, DOING))
    return min(gradient_seconds, mixing_seconds) >= LEAST_SHARE * max(gradient_seconds, mixing_seconds)


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(TRIALS):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)
