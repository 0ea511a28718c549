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
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from .. import limits
from ..errors import InputError

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9][1\x17]": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_SIGNATURE_BYTES = 6  # the longest of those

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Tables are mostly ASCII, so in UTF-16 most high bytes are zero and few low bytes are. These are the shares asked for.
_ZERO_HIGH_BYTES = 0.6
_ZERO_LOW_BYTES = 0.1

_SCAN_BYTES = 2**20  # read at once in the search for the encoding
_LONGEST_UTF8_CHARACTER = 4  # bytes


def _opener(path: str) -> Callable[..., Any]:
    with open(path, "rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for signature, decompressor in _DECOMPRESSORS.items():
        if re.match(signature, start):
            return decompressor
    return open


@contextmanager
def binary(path: str) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed. A failure to read them is reported as bad input."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path} is a folder or a pipe, but a plain file is needed here.")
        with _opener(path)(path, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {path}: {cause}.") from error


def head(path: str, size: int = 4096) -> bytes:
    """The file's first bytes, decompressed."""
    with binary(path) as stream:
        return stream.read(size)


def _scan(path: str) -> Iterator[bytes]:
    """The file in pieces that end where a line does, unless that line is over the limit."""
    with binary(path) as stream:
        for piece in iter(lambda: stream.read(_SCAN_BYTES), b""):
            yield piece + stream.readline(limits.LINE_LENGTH)


def _is_utf8(piece: bytes) -> bool:
    complete = piece.endswith(b"\n") or len(piece) < _SCAN_BYTES
    try:
        codecs.utf_8_decode(piece, "strict", complete)
    except UnicodeDecodeError as error:
        # A very long line may have been cut in the middle of a character.
        return len(piece) > limits.LINE_LENGTH and error.start < _LONGEST_UTF8_CHARACTER
    return True


def _looks_western(piece: bytes) -> bool:
    """Western text has lone accents among ASCII letters; other scripts have runs of high bytes."""
    runs = rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
    utf8_pairs = rb"[\xc2-\xdf][\x80-\xbf]"
    unassigned = rb"[\x81\x8d\x8f\x90\x9d]"
    return not re.search(b"|".join([runs, utf8_pairs, unassigned]), piece)


def marked_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        characters = len(high_bytes)
        high_zeros = high_bytes.count(0)
        low_zeros = start.count(0) - high_zeros
        if high_zeros > _ZERO_HIGH_BYTES * characters and low_zeros < _ZERO_LOW_BYTES * characters:
            return encoding
    return None


def _find_encoding(path: str, given: str | None, notes: list[str], has_option: bool) -> str:
    marked = marked_encoding(head(path))
    if marked:
        return marked
    if given:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"the encoding {given!r} of {path} is not known. Try utf-8, cp1252 or cp1251.") from None
        return given
    if all(piece.isascii() or _is_utf8(piece) for piece in _scan(path)):
        return "utf-8"
    if all(piece.isascii() or _looks_western(piece) for piece in _scan(path)):
        advice = "; --encoding changes that" if has_option else ""
        notes.append(f"{path} is not UTF-8, and was read as Windows-1252{advice}")
        return "cp1252"
    # Reading it as UTF-8 will fail with an error that names the line.
    return "utf-8"


def _whole_lines(text: bytes, is_last: bool) -> tuple[bytes, bytes]:
    """The complete lines, each ended by \\n, and the start of a line that the next read will finish."""
    held_back = b""
    if not is_last and text.endswith(b"\r"):
        # The next read may start with the \n that belongs to it.
        held_back = b"\r"
        text = text[:-1]
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if is_last and text and not text.endswith(b"\n"):
        text += b"\n"
    end = text.rfind(b"\n") + 1
    return text[:end], text[end:] + held_back


def count_lines(piece: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))


@dataclass(frozen=True)
class Text:
    """A text file whose encoding is known. It can be read again and again."""

    path: str
    encoding: str = "utf-8"
    advise_encoding: bool = True  # whether the user could add --encoding for this file
    content: bytes | None = None  # UTF-8 that is read in place of the file, such as a workbook's sheet

    @classmethod
    def of(cls, path: str, encoding: str | None, notes: list[str], has_encoding_option: bool = True) -> "Text":
        """Find the encoding unless it is given. `has_encoding_option` says that --encoding applies to it."""
        found = _find_encoding(path, encoding, notes, has_encoding_option)
        return cls(path, found, advise_encoding=has_encoding_option and not encoding)

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        if self.content is None:
            return binary(self.path)
        return io.BytesIO(self.content)

    def _too_long(self, line: int) -> InputError:
        return InputError(f"{self.path}, line {line} is over the limit of {limits.LINE_LENGTH:,} characters.")

    def _undecodable(self, line: int) -> InputError:
        remedy = "Save it as UTF-8"
        if self.advise_encoding:
            remedy += ", or name its encoding with --encoding (cp1252, cp1251, gbk, shift_jis, ...)"
        return InputError(f"{self.path}, line {line} is not valid {self.encoding}. {remedy}.")

    def lines(self) -> Iterator[str]:
        """Each line, ended by \\n whatever the file uses."""
        with self._open() as stream:
            # The wrapper decodes ahead, so bad bytes are escaped here and fail below, where their line is known.
            text = io.TextIOWrapper(stream, self.encoding, errors="surrogateescape")
            number = 0
            try:
                while line := text.readline(limits.LINE_LENGTH + 1):
                    number += 1
                    if len(line) > limits.LINE_LENGTH:
                        raise self._too_long(number)
                    if not line.isascii():
                        line.encode()
                        line = line.replace("\ufeff", "")
                    yield line
            except UnicodeError:
                raise self._undecodable(max(number, 1)) from None

    def pieces(self, size: int, first: int = 1) -> Iterator[tuple[int, bytes]]:
        """The lines from `first` on, as UTF-8 in pieces of about this size, each with the number of its first line."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        line = 1
        unfinished = b""
        is_last = False
        with self._open() as stream:
            while not is_last:
                raw = stream.read(size)
                is_last = not raw
                piece, unfinished = _whole_lines(unfinished + self._as_utf8(raw, decoder), is_last)
                if len(unfinished) > limits.LINE_LENGTH:
                    raise self._too_long(line)
                while line < first and piece:
                    piece = piece.partition(b"\n")[2]
                    line += 1
                if piece:
                    yield line, piece
                    line += count_lines(piece)

    def _as_utf8(self, raw: bytes, decoder: codecs.IncrementalDecoder) -> bytes:
        """The file's next bytes, recoded. No bytes mean that the file has ended."""
        extends_ascii = codecs.lookup(self.encoding).name in ("utf-8", "utf-8-sig", "cp1252")
        pending_bytes, _ = decoder.getstate()
        if extends_ascii and raw.isascii() and not pending_bytes:
            return raw
        try:
            return decoder.decode(raw, not raw).replace("\ufeff", "").encode()
        except UnicodeError:
            # Reading line by line fails with an error that names the line.
            for _line in self.lines():
                pass
            raise
