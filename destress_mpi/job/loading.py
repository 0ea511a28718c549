"""The stage that finds the source of a job's rows, and loads them."""

from contextlib import ExitStack

from ..data.agreement import DOING
from ..data.partition import Pool
from ..data.shard import Shard
from ..errors import InputError
from ..models.set_up import SetUp
from ..pytorch import are_items, open_datasets
from ..rows.arguments import for_present_agents
from ..rows.digits import Digits
from ..rows.files import SharedFile, SiteFiles
from ..rows.opening import open_passed
from ..rows.source import RowSource, load_rows
from ..training.gossip import Network
from .initial.rows import for_saved_model
from .opening import Job
from .request import Request


def load(job: Job, network: Network) -> Shard:
    with ExitStack() as scratch:
        shard = load_rows(_open_source(job.set_up, job.request, network, scratch))
    return for_saved_model(job, shard)


def _open_source(set_up: SetUp, request: Request, network: Network, scratch: ExitStack) -> RowSource:
    team = set_up.team
    local = network.local
    own = local.agents.tolist()
    pool = Pool(own, local.run_agents, local.absent)
    passed, pools = for_present_agents(request.arguments, own, network.absent_here)
    answers = set(team.collect(DOING, lambda: [are_items(passed, request.options)], bool))
    if len(answers) > 1:
        raise team.agreed(InputError("some ranks have flat rows, and others a Dataset or rows with a shape."))
    if answers.pop():
        return open_datasets(set_up, passed, pool, pools)
    if passed.arrays:
        return open_passed(set_up, passed, own, pools)
    if request.options.data == "digits":
        return Digits(set_up, pool)
    if request.own_data:
        return SiteFiles(set_up, pool, scratch)
    return SharedFile(set_up, pool, scratch)
