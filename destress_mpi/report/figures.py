"""The look of all figures, and saving them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..errors import InputError
from ..files import check_output, replacing

FORMATS = ("png", "svg", "pdf")
# Okabe and Ito's colours, with line styles that also tell curves apart in black and white.
BLUE = "#0072B2"
ORANGE = "#D55E00"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # This embeds TrueType fonts, since many journals refuse Type 3.
    "svg.hashsalt": "destress",  # Without it, the ids in an SVG file are random.
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
}


def plain(text: str) -> str:
    """A user's text, kept from being typeset as mathematics."""
    return text.replace("$", r"\$")


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of the line at this place in the legend."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


@contextmanager
def figure_file(path: Path, width: float, height: float, also: str = "") -> Iterator[Figure]:
    """A figure of this size in inches, saved when the block ends, and `also` in a second format."""
    if _format(path) not in FORMATS:
        raise InputError(f"cannot tell a picture format from {path}. End the name in .png, .svg or .pdf.")
    check_output(path)
    targets = [path]
    if also:
        targets.append(path.with_suffix(f".{also}"))
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure
        for target in targets:
            with replacing(target) as scratch:
                figure.savefig(scratch, format=_format(target), dpi=150)


def _format(path: Path) -> str:
    return path.suffix.removeprefix(".").lower()
