"""Feeds a site's readers seeded, broken input under a cap on memory, and prints what became of it."""

import json
import random
import resource
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from destress_mpi.data.profile import SiteProfile
from destress_mpi.data.scaling import Moments
from destress_mpi.runtime.messages import ARRAY, MessageError, decode, encode
from destress_mpi.runtime.signals import StopRequest
from destress_mpi.sites.frames import Farewell, Hello, Piece, Receipt, pack
from destress_mpi.sites.mesh import Ended, Mesh, StartOver

SPARE_BYTES = 2**28
CASES = 10_000
HUGE = b"\xff\xff\xff\xf0"
BOMBS = [
    b"\xdd" + HUGE,  # a list that claims four billion items
    b"\xdf" + HUGE,
    b"\xc6" + HUGE,
    b"\x91" * 100_000,
    b"\xdc\xff\xff" * 1000,
    b"\xdd\x00\xff\xff\xff" + b"\x90" * (2**24 - 1),  # sixteen million lists, which would take a gigabyte
    b"cos\nsystem\n(S'true'\ntR.",  # a pickle
    *(
        msgpack.packb(msgpack.ExtType(ARRAY, msgpack.packb([dtype, shape, b""])))
        for dtype in ("|O8", "<f8", "<U99999999999", "<M8[x]")
        for shape in ([2**40], [-1, -1], [1] * 100)
    ),
]


def broken(message, rng):
    changed = bytearray(message)
    for _ in range(rng.choice([1, 1, 2, 8])):
        place = rng.randrange(len(changed) + 1)
        changed[place : place + rng.choice([0, 1, 1, 5, 1000])] = rng.choice([b"", rng.randbytes(1), b"\xdd" + HUGE])
    return bytes(changed)


def through_a_mesh(frames):
    """The first is the hello. What follows must give one round of 16 bytes."""
    mesh = Mesh("ash", ["birch"], [], {}, timeout=0, stop=StopRequest(), note=print)
    connection, _ = mesh.greet("birch", frames[0])
    if not connection:
        return "refused"
    mesh.meet()
    mesh.take_in(connection, [*frames[1:], pack(Farewell())])
    try:
        assert len(mesh.receive("birch", "round", range(16, 17))) == 16
    except (Ended, StartOver):
        return "refused"
    return "read"


def as_value(message, kind):
    try:
        decode(message, kind)
    except MessageError:
        return "refused"
    return "read"


def main():
    rng = random.Random(0)
    half = memoryview(bytes(8))
    frames = [Hello("b", None, 0, 0, {}), Piece(0, 0, "round", 16, half), Receipt(0), Piece(1, 0, "round", 16, half)]
    frames = [pack(frame) for frame in frames]
    values = {
        list[SiteProfile]: [SiteProfile.of_features("birch", 3)],
        list[Moments]: [Moments.of(np.eye(3))],
        dict[str, Any]: {"resolved": {"model": "os:system"}, "revision": 2**70},
    }
    messages = [(encode(value), kind) for kind, value in values.items()]
    assert through_a_mesh(frames) == "read" and all(as_value(*pair) == "read" for pair in messages)

    modules = set(sys.modules)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, used + SPARE_BYTES))
    outcomes = Counter()
    for bomb in BOMBS:
        assert through_a_mesh([bomb]) == through_a_mesh([frames[0], bomb]) == "refused"
        assert all(as_value(bomb, kind) == "refused" for kind in values)
    for _ in range(CASES):
        place = rng.randrange(len(frames))
        outcomes[through_a_mesh([*frames[:place], broken(frames[place], rng), *frames[place + 1 :]])] += 1
        message, kind = rng.choice(messages)
        outcomes[as_value(broken(message, rng), kind)] += 1
    print(json.dumps({**outcomes, "imported": sorted(set(sys.modules) - modules)}))


if __name__ == "__main__":
    main()
