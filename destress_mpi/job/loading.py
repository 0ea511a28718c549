"""The stage that finds the source of a job's rows, and loads them."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

from ..data.agreement import DOING
from ..data.partition import Pool
from ..data.shard import Shard
from ..errors import InputError
from ..models.set_up import SetUp
from ..pytorch import are_items, open_datasets
from ..rows.arguments import Arguments, Pools, for_present_agents
from ..rows.digits import Digits
from ..rows.files import SharedFile, SiteFiles
from ..rows.opening import open_passed
from ..rows.source import RowSource, load_rows
from ..training.gossip import Network
from .initial.rows import for_saved_model
from .opening import Job
from .request import Request

if TYPE_CHECKING:
    from ..rows.declared.declaration import Declaration


class Loaded(NamedTuple):
    """A rank's rows, and what --columns says of them."""

    shard: Shard
    declaration: "Declaration | None" = None


def load(job: Job, network: Network) -> Loaded:
    local = network.local
    pool = Pool(local.agents.tolist(), local.run_agents, local.absent)
    passed, pools = for_present_agents(job.request.arguments, list(pool.own), network.absent_here)
    options = job.options
    if (options.columns or options.epsilon) and options.data != "digits":
        from .declared import load_declared  # only now, to keep other jobs' start short

        loaded = Loaded(*load_declared(job, passed, pool, pools))
    else:
        with ExitStack() as scratch:
            loaded = Loaded(load_rows(_open_source(job.set_up, job.request, passed, pool, pools, scratch)))
    return loaded._replace(shard=for_saved_model(job, loaded.shard))


def _open_source(
    set_up: SetUp, request: Request, passed: Arguments, pool: Pool, pools: Pools, scratch: ExitStack
) -> RowSource:
    team = set_up.team
    answers = set(team.collect(DOING, lambda: [are_items(passed, request.options)], bool))
    if len(answers) > 1:
        raise team.agreed(InputError("some ranks have flat rows, and others a Dataset or rows with a shape."))
    if answers.pop():
        return open_datasets(set_up, passed, pool, pools)
    if passed.arrays:
        return open_passed(set_up, passed, list(pool.own), pools)
    if request.options.data == "digits":
        return Digits(set_up, pool)
    if request.own_data:
        return SiteFiles(set_up, pool, scratch)
    return SharedFile(set_up, pool, scratch)
