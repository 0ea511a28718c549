"""What --max-bytes comes to in rounds."""

import math
from dataclasses import replace

from ..options import Options
from ..training.averaging import Averaging
from ..training.gossip import Network, message_bytes
from ..training.problem import Problem

VECTORS_A_ROUND = 2  # the most that a built-in method sends: the iterate and a gradient estimate


def averaging_of(options: Options, problem: Problem, network: Network) -> Averaging:
    statistics = problem.loss.model.statistics
    return Averaging(network.local, options, len(problem.start), 0 if statistics is None else len(statistics))


def affordable_rounds(options: Options, problem: Problem, network: Network) -> float:
    """About how many --max-rounds and --max-bytes both hold; infinitely many without either."""
    rounds = options.max_rounds or math.inf
    degree = network.local.mean_degree
    if not (options.max_bytes and degree):
        return rounds
    averaging = averaging_of(replace(options, averaging=options.averaging or "rough"), problem, network)
    left = options.max_bytes - averaging.starting_bytes - averaging.finishing_bytes
    round_bytes = VECTORS_A_ROUND * message_bytes(options, network, len(problem.start)) * degree
    return min(rounds, max(left / round_bytes, 0))
