"""Output whose reader may leave, as `head` does. The command then does its work to the end, in silence."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast


class _Outlasting:
    """A text stream that goes to the null device once its pipe is closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except ConnectionError:  # some shells make their pipes of sockets
            self._discard()
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except ConnectionError:
            self._discard()

    def _discard(self) -> None:
        """Replace the descriptor itself, since Python flushes the stream once more as it exits."""
        with open(os.devnull, "w") as null:
            os.dup2(null.fileno(), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def outlasting_readers() -> Iterator[None]:
    """Within this, a closed stdout or stderr is no error."""
    with open(os.devnull, "w") as null:  # for a stream that was closed from the start
        output = cast(TextIO, _Outlasting(sys.stdout or null))
        errors = cast(TextIO, _Outlasting(sys.stderr or null))
        with redirect_stdout(output), redirect_stderr(errors):
            try:
                yield
            finally:
                output.flush()
                errors.flush()
