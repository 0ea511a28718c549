"""From values to bytes for other processes, and back. What arrives is only ever data, and must have the expected type.

A message is MessagePack. It can hold None, numbers, texts, bytes, paths and numpy arrays, in lists, tuples, sets,
dicts, named tuples and dataclasses; and our own errors. An array travels as its raw buffer.
"""

import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import msgpack
import msgspec

from ..errors import ERRORS, JobError

# The codes of our extensions of MessagePack.
ARRAY = 1
LONG_INTEGER = 2  # of more than 64 bits, such as a generator's state

ANY_TEXT = "surrogatepass"  # a file's name need not be valid Unicode
PLAIN_DTYPE = re.compile(r"[<>|][biufcSUMm]\d+(\[\w+\])?")  # as against objects and records


class MessageError(ValueError):
    """Bytes that are no message of the expected type."""


def encode(value: object) -> bytes:
    return msgpack.packb(value, default=_in_plain_terms, unicode_errors=ANY_TEXT)


def decode(message: bytes, kind: Any) -> Any:
    """`kind` is a type, such as `list[int] | None`. Classes come only from there, and never from the message."""
    try:
        plain = msgpack.unpackb(message, ext_hook=_extension, strict_map_key=False, unicode_errors=ANY_TEXT)
        return msgspec.convert(plain, kind, dec_hook=_as_class)
    except (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError, MemoryError) as error:
        raise MessageError(str(error) or type(error).__name__) from error


def _in_plain_terms(value: Any) -> Any:
    """What stands for a value that MessagePack does not know."""
    if is_dataclass(value):
        return {spec.name: getattr(value, spec.name) for spec in fields(value)}
    if isinstance(value, set | frozenset):
        return list(value)
    if isinstance(value, int):
        return msgpack.ExtType(LONG_INTEGER, str(value).encode())
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, JobError):
        name = next(kind.__name__ for kind in type(value).__mro__ if kind in ERRORS.values())
        return [name, str(value)]
    import numpy as np  # only here, since the ranks agree on their threads before it loads

    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and PLAIN_DTYPE.fullmatch(value.dtype.str):
        return msgpack.ExtType(ARRAY, encode([value.dtype.str, value.shape, value.tobytes()]))
    raise TypeError(f"a message cannot hold this {type(value).__name__}")


def _extension(code: int, content: bytes) -> Any:
    if code == LONG_INTEGER:
        return int(content)
    if code != ARRAY:
        raise ValueError(f"Unknown extension {code}")
    import numpy as np

    dtype, shape, buffer = msgspec.msgpack.decode(content, type=tuple[str, list[int], bytearray])
    if not PLAIN_DTYPE.fullmatch(dtype):
        raise ValueError("Expected an array of numbers or texts")
    return np.frombuffer(buffer, dtype).reshape(shape)


def _as_class(kind: type, plain: Any) -> Any:
    """For the classes that msgspec does not know. It checks that the result is of that class."""
    if kind is Path:
        return Path(plain)
    if kind is JobError:
        name, text = msgspec.convert(plain, tuple[str, str])
        return ERRORS.get(name, JobError)(text)
    return plain
