"""Set-up of the network: the graph, its weights, which rank hosts which agents, and how they mix."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import limits
from ..algorithms.base import Method
from ..arrays import Array
from ..errors import InputError, UnsuitedError, listing
from ..method_names import METHODS
from ..network.failures import Failures
from ..network.local import KINDS, Kind, LocalNetwork
from ..network.polynomial import Polynomial, Spectrum
from ..options import Options, agent_numbers
from ..progress import Reporter
from ..runtime.messages import decode, encode
from ..runtime.team import Team
from ..storage.folder import NETWORK, read_versioned, whole_network
from ..training.gossip import Network, NetworkRecord, has_failures, with_messages
from ..tuning.methods import built_in
from . import resume
from .opening import Job

if TYPE_CHECKING:
    from ..network.graph import Graph
    from ..network.layout import Layout

BUILDING = "building the graph and its weights"
USUAL_TOPOLOGY = "er:0.3"
LARGE_TOPOLOGY = "exponential"  # er:0.3 would give each of thousands of agents hundreds of neighbours
# How the names of directed and changing graphs begin. Their weights have no negative eigenvalue to fear.
OWN_WEIGHTS = ("directed-", "base:", "one-peer")


class _Part(NamedTuple):
    """What rank 0 tells each rank; see `Network`."""

    local: LocalNetwork
    absent_here: list[int]
    whole_spectrum: Spectrum


_Built = tuple[list[_Part], NetworkRecord]


def connect(job: Job) -> Network:
    """The job's network. A resumed run gets the one that it began with, less its absent agents, or an error."""
    in_order = job.request.own_data
    copies = job.copies
    if not (job.earlier and copies):
        return build_network(job.team, job.options, job.method.kind, in_order, None, job.reporter)
    path = copies.path / NETWORK

    def read() -> NetworkRecord | None:
        record = read_versioned(path) if path.exists() else None
        return _without_paths(record) if record and job.team.is_sites else record

    recorded = copies.fetch_for_rank_0("reading the network", read, NetworkRecord)
    began = job.earlier.resolved
    options = replace(job.options, topology=began.topology, lazy=began.lazy)
    options = replace(options, compress=began.compress, mixing=began.mixing, gossip_step=began.gossip_step)
    has_passed_rows = job.request.arrays is not None
    return build_network(job.team, options, job.method.kind, in_order, recorded, job.reporter, has_passed_rows)


def build_network(
    team: Team,
    options: Options,
    method: type[Method],
    in_order: bool,
    recorded: NetworkRecord | None,
    reporter: Reporter,
    keeps_ranks: bool = False,
) -> Network:
    """Rank 0 builds the whole network, and gives each rank its part.

    With `in_order`, ranks host consecutive agents, so that a user can tell which rows each rank needs. With
    `keeps_ranks`, the absence of some moves no other agent away from the rows that its rank was passed.
    """
    agents = team.each("counting the agents", lambda: _count_agents(options, team.size))
    absent = tuple(agent_numbers(options.absent))
    topology = _topology(options)
    lazy = _is_lazy(options, method, topology)

    def build(recorded: NetworkRecord | None, reporter: Reporter) -> _Built:
        from ..network import hosting  # only here, so that the other ranks need neither scipy nor networkx

        whole_recorded = whole_network(recorded) if recorded else None
        whole = _whole_layout(options, topology, agents, lazy, whole_recorded)
        record = whole.record() | {"source": [topology, options.weights]}
        resume.check_network(options, whole_recorded, record)
        layout = _layout_without(absent, whole, options, lazy, recorded) if absent else whole
        _check_suits(options, method, layout)

        hosts = hosting.in_order(layout.graph.agents, team.size)
        absent_from: list[list[int]] = [[] for _ in range(team.size)]
        first_hosts = whole_recorded.get("ranks") if whole_recorded else None
        if absent and keeps_ranks and first_hosts:
            hosts, absent_from = hosting.as_before(first_hosts, absent, team.size) or (hosts, absent_from)
        elif not (absent or in_order):
            hosts = hosting.fewest_crossings(layout.graph, team.size)
        if absent:
            present = np.delete(np.arange(agents), absent).tolist()
            record = layout.record() | {"agents": present, "whole": record | {"ranks": first_hosts}}

        reporter.remark_all(layout.notes)
        reporter.note(_describe(layout, hosts, team.size, absent))
        local_networks = hosting.local_networks(layout, hosts, absent)
        parts = [_Part(*pair, whole.spectrum) for pair in zip(local_networks, absent_from, strict=True)]
        return parts, record | {"ranks": hosts.tolist()}

    record: NetworkRecord | None
    if team.is_sites:
        parts, record = _built_at_each_site(team, build, recorded, reporter)
        part = parts[team.rank]
    else:
        built = team.lead(BUILDING, lambda: build(recorded, reporter), slow=True)
        all_parts, record = built or (None, None)  # on all ranks but 0
        part = team.scatter(all_parts, _Part, "receiving its weights")

    failures = None
    if has_failures(options):
        failures = Failures(options.link_failure, options.agent_failure, options.seed, part.local.agent_count)
    uncompressed = Network(
        local=part.local,
        topology=topology,
        lazy=lazy,
        failures=failures,
        polynomial=Polynomial.choose(part.local.spectrum, options.mixing),
        share=1.0,
        gossip_step=None,
        record=record,
        absent_here=part.absent_here,
        whole_spectrum=part.whole_spectrum,
    )
    return with_messages(uncompressed, options, method, reporter)


def _built_at_each_site(
    team: Team,
    build: Callable[[NetworkRecord | None, Reporter], _Built],
    recorded: NetworkRecord | None,
    reporter: Reporter,
) -> _Built:
    """Each makes its own wiring. It takes only the first site's numbers, since machines differ in FDLA's last bits."""
    first = team.decide(BUILDING, lambda: _without_paths(build(recorded, Reporter())[1]), NetworkRecord)

    def build_alike() -> _Built:
        try:
            parts, record = build(first, reporter)
            decode(encode(parts[team.rank]), _Part)
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            raise team.wrong_message(0, BUILDING, "its weights are not those of the graph") from error
        return parts, record

    return team.each(BUILDING, build_alike)


def _without_paths(record: NetworkRecord) -> NetworkRecord:
    kept = {name: value for name, value in record.items() if name != "source"}
    return kept | {"whole": _without_paths(kept["whole"])} if "whole" in kept else kept


def planned_graph(options: Options) -> "Graph":
    """Every edge that the present agents will use. It needs no team, and no search for weights."""
    if options.weights == "fdla":
        options = replace(options, weights="metropolis")
    assert options.agents
    whole = _whole_layout(options, _topology(options), options.agents, lazy=False, recorded=None)
    absent = tuple(agent_numbers(options.absent))
    return _layout_without(absent, whole, options, lazy=False, recorded=None).graph if absent else whole.graph


def _count_agents(options: Options, ranks: int) -> int:
    agents = options.agents or ranks
    if ranks > agents:
        raise InputError(
            f"the job has {ranks} ranks but only {agents} agents. Start it with at most `mpirun -n {agents}`."
        )
    return agents


def _topology(options: Options) -> str | None:
    weights_from_file = options.weights not in ("fdla", "metropolis")
    if options.topology or weights_from_file:
        return options.topology
    if (options.agents or 0) > limits.DENSE_AGENTS:
        return LARGE_TOPOLOGY
    return USUAL_TOPOLOGY


def _is_lazy(options: Options, method: type[Method], topology: str | None) -> bool:
    """Whether to mix with (I + W) / 2."""
    if options.lazy is not None:
        return options.lazy
    if options.directed or (topology or "").startswith(OWN_WEIGHTS):
        return False
    return method.lazy and options.step_size is None


def _whole_layout(
    options: Options, topology: str | None, agents: int, lazy: bool, recorded: NetworkRecord | None
) -> "Layout":
    """That of all the run's agents. Its file may have been on a host that is lost; the record then stands in."""
    from ..network.layout import BUILT_IN_WEIGHTS, JOB_BYTES, build_layout, recorded_layout
    from ..network.topology import is_built_in

    if recorded and recorded.get("source") == [topology, options.weights] and "rounds" not in recorded:
        files = [name for name in (topology, options.weights) if name and not is_built_in(name)]
        if any(name not in BUILT_IN_WEIGHTS and not os.path.exists(name) for name in files):
            return recorded_layout(topology or options.weights, recorded)
    return build_layout(
        topology,
        options.weights,
        agents,
        seed=_graph_seed(options),
        lazy=lazy,
        recorded=recorded,
        directed=options.directed,
        failing=has_failures(options),
        edge_bytes=JOB_BYTES,
        earlier_reading=options.earlier_reading,
    )


def _layout_without(
    absent: tuple[int, ...], whole: "Layout", options: Options, lazy: bool, recorded: NetworkRecord | None
) -> "Layout":
    from ..network.absence import layout_without

    present = np.delete(np.arange(whole.graph.agents), absent).tolist()
    if recorded and recorded.get("agents") != present:
        recorded = None
    return layout_without(whole, absent, options.weights, _graph_seed(options), lazy, has_failures(options), recorded)


def _graph_seed(options: Options) -> int:
    return options.seed if options.graph_seed is None else options.graph_seed


def _check_suits(options: Options, method: type[Method], layout: "Layout") -> None:
    """Refuse failures, compression or a method that would not keep their promises on this network."""
    from ..network import hosting

    name = layout.topology
    if options.absent:
        name += f" without the agents {options.absent}"
    kind = hosting.kind_of(layout)
    if has_failures(options):
        if layout.graph.directed or not all(weights.symmetric for weights in layout.cycle):
            raise InputError(f"links cannot fail on {name}: a link that runs one way cannot fail and keep the mean.")
        if options.compress:
            raise InputError("--compress needs every message to arrive. Leave it out, or the failures.")
        kind = "balanced"
        name += " with failures"
    if options.compress and kind == "directed":
        raise InputError(f"--compress would not keep the agents' sum on {name}. Leave it out.")
    if not _can_use(method, kind):
        able = [other for other in METHODS if _can_use(built_in(other), kind)]
        needs = "one fixed, symmetric W" if method.network == "symmetric" else "weights that keep the agents' mean"
        raise UnsuitedError(
            f"{options.algorithm} needs {needs}, which {name} does not give. "
            f"These methods can use it: {', '.join(able)}."
        )


def _can_use(method: type[Method], kind: Kind) -> bool:
    return KINDS.index(method.network) >= KINDS.index(kind)


def _describe(layout: "Layout", hosts: Array, ranks: int, absent: tuple[int, ...]) -> str:
    from ..network import hosting

    count = layout.graph.agents
    agents = _counted(count, "agent")
    edges = f"{len(layout.graph.edges)} edges"
    rate = f"mixing rate {layout.spectrum.alpha:.4f}"
    if count > ranks:
        agents += f" on {_counted(ranks, 'rank')}"
    if absent:
        agents += f" (without {listing(absent)})"
    if count > ranks > 1:
        edges += f" ({hosting.crossing(layout.graph, hosts):,} between ranks)"
    if len(layout.cycle) > 1:
        rate += f" in a cycle of {len(layout.cycle)} rounds"
    return f"network   {agents}, {edges}, {rate}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
