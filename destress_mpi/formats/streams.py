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
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import numpy as np

from .. import limits
from ..errors import InputError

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
            raise InputError(f"{path} is a folder or a pipe, but a plain file is needed here.")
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


def _find_encoding(path: str, given: str | None, notes: list[str], optional: bool) -> str:
    start = head(path)
    if marked := marked_encoding(start):
        return marked
    if given:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"the encoding {given!r} of {path} is not known. Try utf-8, cp1252 or cp1251.") from None
        return given
    if all(piece.isascii() or _is_utf8(piece) for piece in _pieces(path)):
        return "utf-8"
    if all(piece.isascii() or _looks_western(piece) for piece in _pieces(path)):
        notes.append(f"{path} is not UTF-8, and was read as Windows-1252" + "; --encoding changes that" * optional)
        return "cp1252"
    return "utf-8"  # reading it then names the line that fails


def marked_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.6 * len(high) and start.count(0) - high.count(0) < 0.1 * len(high):
            return encoding
    return None


@dataclass(frozen=True)
class Text:
    """A text file, or the UTF-8 `content` that stands for one. `optional`: --encoding could be added for it."""

    path: str
    encoding: str = "utf-8"
    optional: bool = True
    content: bytes | None = None

    @classmethod
    def of(cls, path: str, encoding: str | None, notes: list[str], optional: bool = True) -> "Text":
        return cls(path, _find_encoding(path, encoding, notes, optional), optional and not encoding)

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return binary(self.path) if self.content is None else io.BytesIO(self.content)

    def _too_long(self, line: int) -> InputError:
        return InputError(f"{self.path}, line {line} is over the limit of {limits.LINE_LENGTH:,} characters.")

    def lines(self) -> Iterator[str]:
        """Each line, ended by \\n whatever the file uses."""
        with self._open() as stream:
            text, number = io.TextIOWrapper(stream, self.encoding, errors="surrogateescape"), 0
            try:
                while line := text.readline(limits.LINE_LENGTH + 1):
                    number += 1
                    if len(line) > limits.LINE_LENGTH:
                        raise self._too_long(number)
                    if not line.isascii():
                        line.encode()  # fails on the bytes that were escaped
                        line = line.replace("\ufeff", "")
                    yield line
            except UnicodeError:
                option = ", or name its encoding with --encoding (cp1252, cp1251, gbk, shift_jis, ...)" * self.optional
                raise InputError(
                    f"{self.path}, line {max(number, 1)} is not valid {self.encoding}. Save it as UTF-8{option}."
                ) from None

    def pieces(self, size: int, first: int = 1) -> Iterator[tuple[int, bytes]]:
        """The lines from `first` on, as UTF-8 in pieces of about this size, each with the number of its first line."""
        decoder, line, rest = codecs.getincrementaldecoder(self.encoding)(), 1, b""
        like_ascii = codecs.lookup(self.encoding).name in ("utf-8", "utf-8-sig", "cp1252")
        with self._open() as stream:
            for raw in chain(iter(lambda: stream.read(size), b""), [b""]):
                try:
                    plain = like_ascii and raw.isascii() and not decoder.getstate()[0]
                    piece = rest + (raw if plain else decoder.decode(raw, not raw).replace("\ufeff", "").encode())
                except UnicodeError:
                    deque(self.lines(), 0)  # names the line
                    raise
                held = b"\r" * bool(raw and piece.endswith(b"\r"))
                if b"\r" in piece:
                    piece = piece.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                piece += b"\n" * bool(piece and not raw and not piece.endswith(b"\n"))
                cut = piece.rfind(b"\n") + 1
                piece, rest = piece[:cut], piece[cut:] + held
                if len(rest) > limits.LINE_LENGTH:
                    raise self._too_long(line)
                while line < first and piece:
                    line, piece = line + 1, piece[piece.index(b"\n") + 1 :]
                if piece:
                    yield line, piece
                    line += count_lines(piece)


def count_lines(piece: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))
