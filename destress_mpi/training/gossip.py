"""How a method's rounds mix on the network: their polynomial, their messages and their step."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..algorithms.base import Method
from ..arrays import Array
from ..network.codecs import build_codec
from ..network.compression import Compressor
from ..network.exchange import Exchange, Traffic
from ..network.failures import Failures
from ..network.local import LocalNetwork
from ..network.mixing import Mixer
from ..network.polynomial import Polynomial, Spectrum
from ..options import Options
from ..progress import Reporter

# By the bits of --compress. So coarse a message can overshoot, and a full step would pass that on and amplify it.
COARSE_GOSSIP_STEPS = {4: 0.8, 2: 0.6}
# On a fixed directed graph the errors also travel round. With 2 bits they grow on a ring from a step of about 0.4.
ONE_WAY_GOSSIP_STEPS = {4: 0.8, 2: 0.3}
# Of --mixing damped. FDLA weights flip some disagreements in every round, and local steps feed that swing.
DAMPED_GOSSIP_STEP = 0.85
TUNED_MIXINGS = ("damped", "fitted")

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
    record: NetworkRecord | None  # of the whole network; on the ranks that speak
    absent_here: list[int]  # the absent agents that had a share of the rows that this rank is passed
    whole_spectrum: Spectrum  # with no agent absent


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
    if options.mixing in TUNED_MIXINGS:  # --tune may have chosen one since the network was built
        polynomial, _ = _polynomial(options, network.local, network.failures, options.gossip_step)
    return Mixer(exchange, polynomial, options.dtype, traffic, compressor, network.failures)


def message_bytes(options: Options, network: Network, width: int) -> int:
    """What one vector of this width takes in a message of the method."""
    if options.compress:
        return build_codec(options.compress, options.dtype, network.local.agents, options.seed).layout(width).itemsize
    return width * np.dtype(options.dtype).itemsize


def has_failures(options: Options) -> bool:
    return bool(options.link_failure or options.agent_failure)


def _sparse_kind(options: Options) -> str | None:
    """top or random, if messages hold only some coordinates. Any other --compress is a number of bits."""
    return options.compress.partition(":")[0] if isinstance(options.compress, str) else None


def _gossip_step(options: Options, method: type[Method], local: LocalNetwork, share: float) -> float | None:
    """A coordinate is news once in 1 / share rounds, so a step of more than that share can overshoot."""
    if isinstance(options.compress, int) and options.compress in COARSE_GOSSIP_STEPS:
        is_one_way = local.kind != "symmetric" and len(local.wirings) == 1
        usual_steps = ONE_WAY_GOSSIP_STEPS if is_one_way else COARSE_GOSSIP_STEPS
        return options.gossip_step or usual_steps[options.compress]
    if not _sparse_kind(options):
        is_damped = options.mixing == "damped" and not has_failures(options)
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
