"""What arrives from another process is data of the expected type, or an error."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pytest

from destress_mpi.arrays import Array
from destress_mpi.errors import InputError, JobError, UnsuitedError
from destress_mpi.runtime.messages import ARRAY, MessageError, decode, encode


class Pair(NamedTuple):
    name: str
    counts: dict[int, float]


@dataclass
class Parcel:
    pairs: list[Pair]
    values: Array | None = None


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (None, int | None),
        (-(2**200), int),
        ({2**70 + 1, 0.5, "text"}, set[int | float | str]),
        ("no Unicode: \udcff", str),
        (Path("a/b"), Path),
        ((float("inf"), b"\x00"), tuple[float, bytes]),
        (Parcel([Pair("a", {3: 0.1})]), Parcel),
        ({"state": {"inc": 2**127}, "list": [1, None]}, dict[str, Any]),
    ],
    ids=ascii,
)
def test_a_value_arrives_as_it_was(value, kind):
    arrived = decode(encode(value), kind)
    assert (arrived, type(arrived)) == (value, type(value))


@pytest.mark.parametrize("dtype", ["f8", "f4", ">i4", "u1", "c16", "?", "U3", "M8[D]"])
@pytest.mark.parametrize("shape", [(), (0, 3), (2, 3)])
def test_an_array_keeps_its_bits_and_can_be_changed(dtype, shape):
    sent = np.arange(int(np.prod(shape))).reshape(shape).astype(dtype).T
    arrived = decode(encode(Parcel([], sent)), Parcel).values
    np.testing.assert_array_equal(arrived, sent, strict=True)
    assert arrived.flags.writeable and arrived.flags.aligned


def test_an_error_arrives_as_the_nearest_of_our_own():
    class Special(UnsuitedError):
        pass

    arrived = decode(encode(Special("why")), JobError | None)
    assert (type(arrived), str(arrived)) == (UnsuitedError, "why")
    assert type(decode(encode(["SystemExit", "no"]), JobError)) is JobError


def array_message(dtype, shape, buffer):
    return msgpack.packb(msgpack.ExtType(ARRAY, msgpack.packb([dtype, shape, buffer])))


@pytest.mark.parametrize(
    ("message", "kind"),
    [
        (encode("1"), int),
        (encode([["a", {"3": 0.1}]]), list[Pair]),
        (encode({"values": None}), Parcel),
        (encode([1.0]), Array),
        (encode(1) + b"more", int),
        (pickle.dumps(InputError("x")), Any),
        (array_message("|O", [1], bytes(8)), Array),
        (array_message("<f8", [2**40], bytes(8)), Array),
        (array_message("<f3", [1], bytes(3)), Array),
        (msgpack.packb(msgpack.ExtType(9, b"")), Any),
        (b"\xdd\xff\xff\xff\xff", list[int]),
        (b"\x91" * 100_000, Any),
    ],
    ids=range(12),
)
def test_anything_else_is_refused(message, kind):
    with pytest.raises(MessageError):
        decode(message, kind)


def test_a_damaged_message_is_refused_or_has_the_right_type():
    whole = encode(Parcel([Pair("name", {1: 2.0})] * 2, np.arange(4.0)))
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(2000):
        damaged = bytearray(whole[: rng.integers(len(whole) - 2, len(whole) + 1)])
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        try:
            assert isinstance(decode(bytes(damaged), Parcel), Parcel)
        except MessageError:
            refused += 1
    assert 1000 < refused < 2000


@pytest.mark.parametrize("value", [object(), np.array([None]), print, KeyError()], ids=range(4))
def test_what_is_no_data_cannot_be_sent(value):
    with pytest.raises(TypeError, match="cannot hold"):
        encode(value)
