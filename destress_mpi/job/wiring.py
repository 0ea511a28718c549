"""Set-up of the network: the graph, its weights, which rank hosts which agents, and how they mix."""

import math
from typing import Any, NamedTuple

from .. import limits
from ..algorithms.base import Method
from ..algorithms.catalogue import METHODS
from ..arrays import Array
from ..errors import InputError, UnsuitedError
from ..network.codecs import build_codec
from ..network.compression import Compressor
from ..network.exchange import Exchange, Traffic
from ..network.failures import Failures
from ..network.local import KINDS, Kind, LocalNetwork
from ..network.mixing import Mixer
from ..network.polynomial import Polynomial
from ..options import Options
from ..runtime.team import Team
from ..training.reporter import Reporter
from .methods import built_in

LARGE_DEFAULT = "exponential"  # er:0.3 would give each of thousands of agents hundreds of neighbours


class Network(NamedTuple):
    local: LocalNetwork
    topology: str | None
    lazy: bool
    failures: Failures | None
    polynomial: Polynomial  # that the method's rounds apply
    share: float  # of a vector, that one message carries
    gossip_step: float | None  # with sparse messages
    record: dict[str, Any] | None  # of the whole network; on rank 0 alone


def count_agents(options: Options, ranks: int) -> int:
    agents = options.agents or ranks
    if ranks > agents:
        raise InputError(
            f"the job has {ranks} ranks but only {agents} agents. Start it with at most `mpirun -n {agents}`."
        )
    return agents


def _check_suits(options: Options, method: type[Method], kind: Kind, name: str, failing: bool) -> None:
    if failing and kind == "directed":
        raise InputError(f"links cannot fail on {name}: a link that runs one way cannot fail and keep the mean.")
    if options.compress and (failing or kind == "directed"):
        cause = "needs every message to arrive" if failing else f"would not keep the agents' sum on {name}"
        raise InputError(f"--compress {cause}. Leave it out{', or the failures' * failing}.")
    needed: Kind = "balanced" if failing else kind
    if KINDS.index(method.network) < KINDS.index(needed):
        able = [other for other in METHODS if KINDS.index(built_in(other).network) >= KINDS.index(needed)]
        wants = "one fixed, symmetric W" if method.network == "symmetric" else "weights that keep the agents' mean"
        raise UnsuitedError(
            f"{options.algorithm} needs {wants}, which {name} {'with failures ' * failing}does not give. "
            f"These methods can use it: {', '.join(able)}."
        )


def _gossip_step(options: Options, method: type[Method], local: LocalNetwork, share: float) -> float | None:
    """A coordinate is news once in 1 / share rounds, so a step of more than that share can overshoot."""
    if not isinstance(options.compress, str):
        return None
    if options.gossip_step:
        return options.gossip_step
    if local.kind != "symmetric" and share < 1:  # old news then also turns the disagreement, and feeds it sooner
        return share / 2
    if options.tune and method.bears_long_gossip_steps and options.compress.startswith("top"):
        return float(f"{math.sqrt(share):.2g}")  # the largest differences go out as soon as they matter
    return share


def _polynomial(
    options: Options, local: LocalNetwork, failures: Failures | None, gossip_step: float | None
) -> tuple[Polynomial, str]:
    """And why it is not the Chebyshev polynomial, if that was asked for."""
    if failures:
        return Polynomial.failing(local.spectrum, failures.delivered), "links fail"
    if gossip_step and gossip_step < 1:
        cause = f"messages are sparse; each round goes {gossip_step:g} of the way"
        return Polynomial.damped(local.spectrum, gossip_step), cause
    cause = "the graph changes" if len(local.wirings) > 1 else "W is not symmetric" * (local.kind != "symmetric")
    return Polynomial.choose(local.spectrum, options.mixing), cause


def build_network(
    team: Team, options: Options, method: type[Method], in_order: bool, recorded: dict[str, Any] | None,
    reporter: Reporter,
) -> Network:  # fmt: skip
    """With `in_order`, ranks host consecutive agents, so that a user can tell which rows each rank needs."""
    agents = team.each("counting the agents", lambda: count_agents(options, team.size))
    topology, failing = options.topology, bool(options.link_failure or options.agent_failure)
    if not topology and options.weights in ("fdla", "metropolis"):
        topology = LARGE_DEFAULT if (options.agents or 0) > limits.DENSE_AGENTS else "er:0.3"
    # Directed and changing graphs have weights of their own, with no negative eigenvalue to fear.
    own_weights = options.directed or (topology or "").startswith(("directed-", "base:", "one-peer"))
    lazy = method.lazy and options.step_size is None and not own_weights if options.lazy is None else options.lazy
    seed = options.seed if options.graph_seed is None else options.graph_seed

    def build() -> tuple[list[LocalNetwork], dict[str, Any]]:
        from ..network import hosting
        from ..network.layout import JOB_BYTES, build_layout

        layout = build_layout(
            topology,
            options.weights,
            agents,
            seed,
            lazy,
            recorded,
            options.directed,
            failing,
            JOB_BYTES,
            earlier_reading=options.earlier_reading,
        )
        one_way = layout.graph.directed or not all(weights.symmetric for weights in layout.cycle)
        _check_suits(
            options, method, "directed" if failing and one_way else hosting.kind_of(layout), layout.topology, failing
        )
        hosts = hosting.in_order(agents, team.size) if in_order else hosting.fewest_crossings(layout.graph, team.size)
        hosted = f" on {team.size} rank{'s' * (team.size > 1)}" * (agents > team.size)
        crossing = f" ({hosting.crossing(layout.graph, hosts):,} between ranks)" * (agents > team.size > 1)
        cycle = f" in a cycle of {len(layout.cycle)} rounds" * (len(layout.cycle) > 1)
        for note in layout.notes:
            reporter.remark(note)
        reporter.note(
            f"network   {agents} agent{'s' * (agents > 1)}{hosted}, {len(layout.graph.edges)} edges{crossing}, "
            f"mixing rate {layout.spectrum.alpha:.4f}{cycle}"
        )
        return hosting.local_networks(layout, hosts), layout.record() | {"ranks": hosts.tolist()}

    local_networks, record = team.lead("building the graph and its weights", build, slow=True) or (None, None)
    local: LocalNetwork = team.scatter(local_networks, "receiving its weights")
    failures = Failures(options.link_failure, options.agent_failure, options.seed, agents) if failing else None
    share = build_codec(options.compress, options.dtype, local.agents, 0).share if options.compress else 1.0
    if options.gossip_step and not isinstance(options.compress, str):
        reporter.remark("--gossip-step has no use without sparse messages")
    gossip_step = _gossip_step(options, method, local, share)
    polynomial, cause = _polynomial(options, local, failures, gossip_step)
    if cause and options.mixing != "plain":
        reporter.remark(f"mixing is plain, without Chebyshev acceleration, since {cause}")
    return Network(local, topology, lazy, failures, polynomial, share, gossip_step, record)


def method_mixer(network: Network, exchange: Exchange, traffic: Traffic, options: Options, start: Array) -> Mixer:
    compressor = None
    if options.compress:
        codec = build_codec(options.compress, options.dtype, network.local.agents, options.seed)
        compressor = Compressor(exchange, codec, start)
    return Mixer(exchange, network.polynomial, options.dtype, traffic, compressor, network.failures)
