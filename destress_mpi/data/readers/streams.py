"""Opening a file whatever its compression and text encoding. Both are found from content, not from the name."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from ... import limits
from ...errors import InputError

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9][1\x17]": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_PIECE = 2**20


@contextmanager
def binary(path: str) -> Iterator[IO[bytes]]:
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path} is not a plain file. Folders and pipes cannot be read.")
        with open(path, "rb") as file:
            head = file.read(6)
        opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, head)), open)
        with opener(path, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {path}: {cause}.") from error


def head(path: str, size: int = 4096) -> bytes:
    with binary(path) as stream:
        return stream.read(size)


def _pieces(path: str) -> Iterator[bytes]:
    with binary(path) as stream:
        while piece := stream.read(_PIECE):
            yield piece + stream.readline(limits.LINE_LENGTH)


def _is_utf8(piece: bytes) -> bool:
    try:
        codecs.utf_8_decode(piece, "strict", piece.endswith(b"\n") or len(piece) < _PIECE)
    except UnicodeDecodeError as error:
        return len(piece) > limits.LINE_LENGTH and error.start < 4  # cut in the middle of a character
    return True


def _looks_western(piece: bytes) -> bool:
    """Western text has lone accents among ASCII letters; other scripts have runs of high bytes."""
    runs = rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
    utf8, unassigned = rb"[\xc2-\xdf][\x80-\xbf]", rb"[\x81\x8d\x8f\x90\x9d]"
    return not re.search(b"|".join([runs, utf8, unassigned]), piece)


def find_encoding(path: str, given: str | None, notes: list[str]) -> str:
    start = head(path)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"--encoding {given!r} is not known. Try utf-8, cp1252 or cp1251.") from None
        return given
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.6 * len(high) and start.count(0) - high.count(0) < 0.1 * len(high):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) / 50):
        raise InputError(f"{path} is neither text nor a known format: NPY, NPZ, Parquet, IDX or HDF5.")
    if all(piece.isascii() or _is_utf8(piece) for piece in _pieces(path)):
        return "utf-8"
    if all(piece.isascii() or _looks_western(piece) for piece in _pieces(path)):
        notes.append(f"{path} is not UTF-8, and was read as Windows-1252; --encoding changes that")
        return "cp1252"
    return "utf-8"  # reading it then names the line that fails


def lines(path: str, encoding: str) -> Iterator[str]:
    """Each line, ended by \\n whatever the file uses."""
    with binary(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="surrogateescape")
        number = 0
        try:
            while line := text.readline(limits.LINE_LENGTH + 1):
                number += 1
                if len(line) > limits.LINE_LENGTH:
                    raise InputError(f"{path}, line {number} is over the limit of {limits.LINE_LENGTH:,} characters.")
                if not line.isascii():
                    line.encode()  # fails on the bytes that were escaped
                    line = line.replace("\ufeff", "")
                yield line
        except UnicodeError:
            raise InputError(
                f"{path}, line {max(number, 1)} is not valid {encoding}. Name the file's encoding with --encoding "
                "(cp1252, cp1251, gbk, shift_jis, ...), or save it as UTF-8."
            ) from None
