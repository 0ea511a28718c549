"""Download one of the paper's data sets, check its checksums, and write it as a data file."""

from importlib import import_module
from pathlib import Path

from .. import datasets
from .arguments import Parser


def run(words: list[str]) -> int:
    parser = Parser("fetch", __doc__)
    parser.add_argument("name", choices=["mnist", "mnist49", "gisette"])
    parser.add_argument("--source", type=Path, metavar="FOLDER", help="holds the original files (default: download)")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE.h5", help="(default: data/NAME.h5)")
    parser.add_argument("--no-verify", action="store_true", help="accept local files with other checksums")
    arguments = parser.parse_args(words)

    recipe = import_module(f".{arguments.name}", datasets.__name__)
    target = arguments.output or Path("data", f"{arguments.name}.h5")
    report = recipe.build(arguments.source, target, verify=not arguments.no_verify)
    for line in report.lines():
        print(line)
    print(f"wrote     {target}")
    return 0
