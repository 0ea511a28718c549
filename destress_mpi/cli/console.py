"""Progress on rank 0: a bar on a terminal, plain lines in a log."""

import math
import time
from typing import TYPE_CHECKING

from ..errors import printable
from ..progress import Progress, Reporter
from ..runtime.launcher import on_terminal

if TYPE_CHECKING:
    from tqdm import tqdm

LINES = 10  # for a whole run, which keeps a log short
QUIET_SECONDS = 30.0  # the longest gap between lines, so that a slow run is not taken for a stalled one
CONVERTING_SECONDS = 5.0  # between lines while data is converted; a quicker conversion prints none
BAR_WIDTH = 110  # columns; under a launcher stderr is a pipe, so tqdm cannot ask the terminal


def _figures(progress: Progress) -> str:
    """The loss, gradient and accuracy, as far as they were measured."""
    shown = [
        ("loss", progress.loss, ".4g"),
        ("|grad|^2", progress.grad_norm_sq, ".2e"),
        ("test accuracy", progress.test_accuracy, ".1%"),
    ]
    return "  ".join(f"{name} {value:{form}}" for name, value, form in shown if not math.isnan(value))


class Console(Reporter):
    """Prints a job's notes, and its progress in a style of --progress."""

    def __init__(self, style: str) -> None:
        super().__init__()
        if style == "auto":
            style = "bar" if on_terminal() else "lines"
        self.style = style
        self._bar: tqdm | None = None
        self._stage = ""
        self._printed_at = time.monotonic()

    def note(self, text: str) -> None:
        self.close()
        print(printable(text))

    def close(self) -> None:
        """Take the bar off the screen, if there is one."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _draw(self, stage: str, done: int, total: int | None, unit: str, postfix: str = "") -> None:
        if self._bar is None or stage != self._stage:
            from tqdm import tqdm

            self.close()
            self._bar = tqdm(desc=stage, total=total, initial=done, unit=unit, leave=False, ncols=BAR_WIDTH)
            self._stage = stage
        self._bar.total = total
        self._bar.set_postfix_str(postfix, refresh=False)
        self._bar.update(done - self._bar.n)

    def _line(self, text: str, longest_gap: float, due: bool = False) -> None:
        """Print the line if it is due, or if the last one is more than `longest_gap` seconds old."""
        if due or time.monotonic() - self._printed_at > longest_gap:
            print(text)
            self._printed_at = time.monotonic()

    def converting(self, stage: str, rows: int, total: int | None) -> None:
        if self.style == "bar":
            self._draw(stage, rows, total, " rows")
        elif self.style == "lines":
            count = f"{rows:,} of {total:,}" if total else f"{rows:,}"
            self._line(f"{stage}: {count} rows", CONVERTING_SECONDS)

    def advance(self, progress: Progress, planned_loops: int) -> None:
        if self.style == "bar":
            self._draw("training", progress.outer, planned_loops, "loop", _figures(progress))
        elif self.style == "lines":
            text = f"loop {progress.outer}/{planned_loops}  rounds {progress.rounds}  {_figures(progress)}"
            loops_per_line = math.ceil(planned_loops / LINES)
            due = progress.outer % loops_per_line == 0 or progress.outer == planned_loops
            self._line(text.rstrip(), QUIET_SECONDS, due)
