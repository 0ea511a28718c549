"""Draw runs: loss, test accuracy and gradient norm, against rounds, gradients and seconds; or coefficients."""

from pathlib import Path

from ..errors import InputError
from ..report.coefficients import plot_coefficients
from ..report.curves import COSTS, MEASURES, plot_runs
from .arguments import Parser


def run(words: list[str]) -> int:
    parser = Parser("plot", __doc__)
    parser.add_argument("runs", metavar="RUN", type=Path, nargs="+", help="run folders")
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, required=True, help="a .png, .svg or .pdf")
    parser.add_argument("-x", action="append", choices=COSTS, help="a column of panels; repeat for more")
    parser.add_argument("-y", action="append", choices=MEASURES, help="a row of panels; repeat for more")
    parser.add_argument("--name", action="append", help="a run's name in the legend; once for each run")
    parser.add_argument("--coefficients", action="store_true", help="draw linear models' estimates and intervals")
    arguments = parser.parse_args(words)
    if arguments.name and len(arguments.name) != len(arguments.runs):
        raise InputError(f"there are {len(arguments.runs)} runs but {len(arguments.name)} --name options.")
    if arguments.coefficients and (arguments.x or arguments.y):
        raise InputError("-x and -y choose curves, which --coefficients does not draw. Leave them out.")
    if arguments.coefficients:
        for note in plot_coefficients(arguments.runs, arguments.output, arguments.name):
            print(f"note: {note}")
    else:
        plot_runs(arguments.runs, arguments.output, costs=arguments.x, measures=arguments.y, names=arguments.name)
    print(f"wrote {arguments.output}")
    return 0
