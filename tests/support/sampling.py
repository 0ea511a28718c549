"""A covering sample of combinations in place of their product. DESTRESS_TEST_FULL=1 asks for the product."""

import os
from itertools import product

FULL = os.environ.get("DESTRESS_TEST_FULL") == "1"


def covering(*axes, turn=0):
    """As few combinations as have every value of every axis, or all of them if FULL.

    Callers that sweep the same axes give another `turn` each, and so meet other combinations.
    """
    axes = [list(axis) for axis in axes]
    if FULL or not all(axes):
        return list(product(*axes))
    starts = []
    for axis in axes:
        turn, start = divmod(turn, len(axis))
        starts.append(start)
    return [
        tuple(axis[(start + case) % len(axis)] for axis, start in zip(axes, starts, strict=True))
        for case in range(max(map(len, axes)))
    ]
