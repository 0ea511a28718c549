"""Passing on the job's output, without the reports that are meant for the supervisor."""

import codecs
import queue
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TextIO

from ..runtime.supervision import REPORT_MARK, Beat, End, read_report

CHUNK = 2**16  # bytes in one read, which empties a full pipe
# Some launchers can put a tag such as "[1] " or "1: " before each line, which goes with the report.
REPORT = re.compile(
    rb"(?:^(?:\[[^\]\n]*\](?:<stderr>:)?| *\d+:) ?)?" + re.escape(REPORT_MARK) + rb"(.*)\n", re.MULTILINE
)
TERMINAL_CODES = re.compile(r"\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)|\x1b\[[0-9;?]*[A-Za-z]")  # a title, or a colour


class Printer:
    """Writes from a thread, so that a reader who pauses holds up neither the job nor its supervisor."""

    def __init__(self) -> None:
        self._texts: queue.Queue[tuple[TextIO, str]] = queue.Queue()
        threading.Thread(target=self._keep_writing, daemon=True).start()

    def write(self, stream: TextIO, text: str) -> None:
        self._texts.put((stream, text))

    def finish(self) -> None:
        self._texts.join()

    def _keep_writing(self) -> None:
        while True:
            stream, text = self._texts.get()
            with suppress(OSError, ValueError):  # a closed terminal or a full disk must not end the job
                stream.write(text)
                stream.flush()
            self._texts.task_done()


def readable_lines(content: bytes) -> list[str]:
    """Another program's output, fit to be quoted in a message: without codes for the terminal, and without rules."""
    lines = []
    for line in TERMINAL_CODES.sub("", content.decode(errors="replace")).splitlines():
        printable = "".join(character if character.isprintable() else " " for character in line)
        if any(character.isalnum() for character in printable):
            lines.append(printable.strip())
    return lines


def split_reports(content: bytes) -> tuple[bytes, list[Beat | End], bytes]:
    """The ordinary output, the whole reports, and the start of one whose rest is still to come."""
    reports = [read_report(match) for match in REPORT.findall(content)]
    # Open MPI 5 ends its messages with a zero byte, which would begin the next line and make a log binary to grep.
    output = REPORT.sub(b"", content).replace(b"\0", b"")
    start = output.rfind(REPORT_MARK[:1])
    tail = output[start:]
    if start < 0 or not REPORT_MARK.startswith(tail[: len(REPORT_MARK)]):
        start = len(output)
    return output[:start], [report for report in reports if report], output[start:]


def relay(pipe: IO[bytes], encoding: str, show: Callable[[str], None], hear: Callable[[Beat | End], None]) -> None:
    """Until the pipe ends. It does not wait for the ends of lines, which a progress bar lacks."""
    decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
    unfinished = b""
    with pipe:
        for chunk in iter(lambda: pipe.read(CHUNK), b""):
            output, reports, unfinished = split_reports(unfinished + chunk)
            if output:
                show(decoder.decode(output))
            for report in reports:
                hear(report)
