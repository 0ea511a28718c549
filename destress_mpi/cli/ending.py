"""The closing lines of a run."""

import shlex
import sys
from typing import TYPE_CHECKING

from ..inference.ending import closing_lines, divergence

if TYPE_CHECKING:
    from ..inference.result import Run


def print_ending(result: "Run") -> None:
    """What the run cost and reached, what to do next, and where its files are."""
    summary = result.summary
    if result.status == "diverged":
        print(f"error: {divergence(summary)}", file=sys.stderr)
        return
    for line in closing_lines(summary):
        print(line)
    if result.status == "interrupted" and summary["options"]["checkpoint_every"] != 0:
        print(f"to go on, start it again with: {shlex.join(['--resume', '--out', str(result.folder)])}")
    print(f"results are in {result.folder}")
