"""All that can travel on a link. Each frame is one gRPC message, and is only ever data of these types."""

from typing import Annotated, TypeAlias

import msgspec

from ..runtime.messages import MessageError

PIECE_BYTES = 2**19
MOST_FRAME_BYTES = 2 * PIECE_BYTES

Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Text: TypeAlias = Annotated[str, msgspec.Meta(max_length=4000)]
Terms: TypeAlias = dict[Text, Text]


class Hello(msgspec.Struct, tag=True, array_like=True):
    """Each end's first frame on a connection."""

    process: Text  # random, and new whenever a site's command starts
    knows: Text | None  # the process of the other end that it has met in this attempt
    attempt: Count
    received: Count  # pieces so far, after which the other end goes on
    terms: Terms


class Piece(msgspec.Struct, tag=True, array_like=True):
    """Of a message."""

    number: Count
    received: Count
    kind: Text
    total: Count  # the bytes of the whole message
    content: memoryview


class Receipt(msgspec.Struct, tag=True, array_like=True):
    """For a site that has no piece to send."""

    received: Count


class Farewell(msgspec.Struct, tag=True, array_like=True):
    """The last frame. Without a reason, its sender has ended as all do."""

    reason: Text = ""
    is_bad_input: bool = False
    missing: list[Text] = []  # the sites that stayed away


class Probe(msgspec.Struct, tag=True, array_like=True):
    """From `doctor`, and its answer."""

    clock: float
    terms: Terms
    verdict: Text = ""  # in the last one, what the caller has measured
    padding: bytes = b""


Frame: TypeAlias = Hello | Piece | Receipt | Farewell | Probe
_decoder = msgspec.msgpack.Decoder(Frame)


def pack(frame: Frame) -> bytes:
    return msgspec.msgpack.encode(frame)


def unpack(message: bytes) -> Frame:
    if len(message) > MOST_FRAME_BYTES:
        raise MessageError(f"a frame has {len(message):,} bytes, and the limit is {MOST_FRAME_BYTES:,}")
    try:
        return _decoder.decode(message)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise MessageError(f"it is no frame ({error})") from error
