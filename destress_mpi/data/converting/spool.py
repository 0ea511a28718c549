"""Parsed rows, kept on disk so that a raw file is parsed only once."""

import pickle
from collections.abc import Iterator
from typing import IO

from ..readers.base import Block


class Spool:
    """The blocks of one raw file, in a stretch of a temporary file. Append them all, and then iterate.

    The file must have no name: then nothing else can write the pickles that are loaded here, and a kill leaves
    nothing behind.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._start = file.tell()
        self._count = 0

    def append(self, block: Block) -> None:
        pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
        self._count += 1

    def __iter__(self) -> Iterator[Block]:
        self._file.seek(self._start)
        return (pickle.load(self._file) for _ in range(self._count))
