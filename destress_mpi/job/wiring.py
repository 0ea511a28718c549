"""Set-up of the network: the graph, its weights, which rank hosts which agents, and how they mix."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import limits
from ..algorithms.base import Method
from ..arrays import Array
from ..errors import InputError, UnsuitedError, listing
from ..method_names import METHODS
from ..network.codecs import build_codec
from ..network.compression import Compressor
from ..network.exchange import Exchange, Traffic
from ..network.failures import Failures
from ..network.local import KINDS, Kind, LocalNetwork
from ..network.mixing import Mixer
from ..network.polynomial import Polynomial, Spectrum
from ..options import Options, agent_numbers
from ..runtime.team import Team
from ..storage.folder import NETWORK, read_versioned, whole_network
from ..training.reporter import Reporter
from . import resume
from .methods import built_in
from .opening import Job

if TYPE_CHECKING:
    from ..network.layout import Layout

USUAL_TOPOLOGY = "er:0.3"
LARGE_TOPOLOGY = "exponential"  # er:0.3 would give each of thousands of agents hundreds of neighbours
# How the names of directed and changing graphs begin. Their weights have no negative eigenvalue to fear.
OWN_WEIGHTS = ("directed-", "base:", "one-peer")
# By the bits of --compress. So coarse a message can overshoot, and a full step would pass that on and amplify it.
COARSE_GOSSIP_STEPS = {4: 0.8, 2: 0.6}
# On a fixed directed graph the errors also travel round. With 2 bits they grow on a ring from a step of about 0.4.
ONE_WAY_GOSSIP_STEPS = {4: 0.8, 2: 0.3}
# Of --mixing damped. FDLA weights flip some disagreements in every round, and local steps feed that swing.
DAMPED_GOSSIP_STEP = 0.85

NetworkRecord = dict[str, Any]  # the content of network.json


class Network(NamedTuple):
    """A rank's part of the network, and how the job's method mixes on it."""

    local: LocalNetwork
    topology: str | None  # None for the graph of a weights file
    lazy: bool
    failures: Failures | None
    polynomial: Polynomial  # that the method's rounds apply
    share: float  # of a vector, that one message carries
    gossip_step: float | None  # with sparse or very coarse messages
    record: NetworkRecord | None  # of the whole network; on rank 0 alone
    absent_here: list[int]  # the absent agents that had a share of the rows that this rank is passed
    whole_spectrum: Spectrum  # with no agent absent


class _Part(NamedTuple):
    """What rank 0 tells each rank; see `Network`."""

    local: LocalNetwork
    absent_here: list[int]
    whole_spectrum: Spectrum


def connect(job: Job) -> Network:
    """The job's network. A resumed run gets the one that it began with, less its absent agents, or an error."""
    in_order = job.request.own_data
    copies = job.copies
    if not (job.earlier and copies):
        return build_network(job.team, job.options, job.method.kind, in_order, None, job.reporter)
    path = copies.path / NETWORK

    def read() -> NetworkRecord | None:
        return read_versioned(path) if path.exists() else None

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

    def build() -> tuple[list[_Part], NetworkRecord]:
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

        for note in layout.notes:
            reporter.remark(note)
        reporter.note(_describe(layout, hosts, team.size, absent))
        local_networks = hosting.local_networks(layout, hosts, absent)
        parts = [_Part(*pair, whole.spectrum) for pair in zip(local_networks, absent_from, strict=True)]
        return parts, record | {"ranks": hosts.tolist()}

    built = team.lead("building the graph and its weights", build, slow=True)
    parts, record = built or (None, None)  # on all ranks but 0
    part = team.scatter(parts, _Part, "receiving its weights")

    failures = None
    if _has_failures(options):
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


def with_messages(network: Network, options: Options, method: type[Method], reporter: Reporter) -> Network:
    """The network, with the mixing that suits its failures and the options' --compress."""
    local = network.local
    share = 1.0
    if options.compress:
        share = build_codec(options.compress, options.dtype, local.agents, options.seed).share
    gossip_step = _gossip_step(options, method, local, share)
    polynomial, why_plain = _polynomial(options, local, network.failures, gossip_step)
    may_be_compressed_later = options.tune and options.max_bytes and not options.compress
    if options.gossip_step and not (gossip_step or may_be_compressed_later):
        reporter.remark("--gossip-step has no use without --mixing damped, or messages that are sparse or coarse")
    if why_plain and options.mixing not in ("plain", "damped"):
        reporter.remark(f"mixing is plain, without Chebyshev acceleration, since {why_plain}")
    return network._replace(polynomial=polynomial, share=share, gossip_step=gossip_step)


def method_mixer(network: Network, exchange: Exchange, traffic: Traffic, options: Options, start: Array) -> Mixer:
    """What the method's calls of `mix` go to."""
    compressor = None
    if options.compress:
        codec = build_codec(options.compress, options.dtype, network.local.agents, options.seed)
        compressor = Compressor(exchange, codec, start)
    polynomial = network.polynomial
    if options.mixing == "damped":  # --tune may have chosen that since the network was built
        polynomial, _ = _polynomial(options, network.local, network.failures, options.gossip_step)
    return Mixer(exchange, polynomial, options.dtype, traffic, compressor, network.failures)


def message_bytes(options: Options, network: Network, width: int) -> int:
    """What one vector of this width takes in a message of the method."""
    if options.compress:
        return build_codec(options.compress, options.dtype, network.local.agents, options.seed).layout(width).itemsize
    return width * np.dtype(options.dtype).itemsize


def _count_agents(options: Options, ranks: int) -> int:
    agents = options.agents or ranks
    if ranks > agents:
        raise InputError(
            f"the job has {ranks} ranks but only {agents} agents. Start it with at most `mpirun -n {agents}`."
        )
    return agents


def _has_failures(options: Options) -> bool:
    return bool(options.link_failure or options.agent_failure)


def _sparse_kind(options: Options) -> str | None:
    """top or random, if messages hold only some coordinates. Any other --compress is a number of bits."""
    return options.compress.partition(":")[0] if isinstance(options.compress, str) else None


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
        failing=_has_failures(options),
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
    return layout_without(whole, absent, options.weights, _graph_seed(options), lazy, _has_failures(options), recorded)


def _graph_seed(options: Options) -> int:
    return options.seed if options.graph_seed is None else options.graph_seed


def _check_suits(options: Options, method: type[Method], layout: "Layout") -> None:
    """Refuse failures, compression or a method that would not keep their promises on this network."""
    from ..network import hosting

    name = layout.topology
    if options.absent:
        name += f" without the agents {options.absent}"
    kind = hosting.kind_of(layout)
    if _has_failures(options):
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


def _gossip_step(options: Options, method: type[Method], local: LocalNetwork, share: float) -> float | None:
    """A coordinate is news once in 1 / share rounds, so a step of more than that share can overshoot."""
    if isinstance(options.compress, int) and options.compress in COARSE_GOSSIP_STEPS:
        is_one_way = local.kind != "symmetric" and len(local.wirings) == 1
        usual_steps = ONE_WAY_GOSSIP_STEPS if is_one_way else COARSE_GOSSIP_STEPS
        return options.gossip_step or usual_steps[options.compress]
    if not _sparse_kind(options):
        is_damped = options.mixing == "damped" and not _has_failures(options)
        return (options.gossip_step or DAMPED_GOSSIP_STEP) if is_damped else None
    if options.gossip_step:
        return options.gossip_step
    if local.kind != "symmetric" and share < 1:  # old news then also turns the disagreement, and feeds it sooner
        return share / 2
    if options.tune and method.bears_long_gossip_steps and _sparse_kind(options) == "top":
        return float(f"{math.sqrt(share):.2g}")  # the largest differences go out as soon as they matter
    return share


def _polynomial(
    options: Options, local: LocalNetwork, failures: Failures | None, gossip_step: float | None
) -> tuple[Polynomial, str | None]:
    """The polynomial, and the reason if it cannot be Chebyshev's."""
    if failures:
        return Polynomial.failing(local.spectrum, failures.delivered), "links fail"
    if gossip_step and (gossip_step < 1 or options.mixing == "damped"):
        messages = "sparse" if _sparse_kind(options) else "coarse"
        reason = f"messages are {messages}; each round goes {gossip_step:g} of the way"
        return Polynomial.damped(local.spectrum, gossip_step), reason
    polynomial = Polynomial.choose(local.spectrum, options.mixing)
    if len(local.wirings) > 1:
        return polynomial, "the graph changes"
    if local.kind != "symmetric":
        return polynomial, "W is not symmetric"
    return polynomial, None
