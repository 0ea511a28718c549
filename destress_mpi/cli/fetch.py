"""Download a public data set, check its checksums, and write it ready for --data."""

from importlib import import_module
from pathlib import Path

from .. import recipes
from .arguments import Parser

# Where each goes without --output. The hospitals of heart have a file each, so that one is a folder.
TARGETS = {"mnist": "data/mnist.h5", "mnist49": "data/mnist49.h5", "gisette": "data/gisette.h5", "heart": "data/heart"}


def run(words: list[str]) -> int:
    parser = Parser("fetch", __doc__)
    parser.add_argument("name", choices=list(TARGETS))
    parser.add_argument("--source", type=Path, metavar="FOLDER", help="holds the original files (default: download)")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="PATH", help="(default: data/NAME.h5, or the folder data/heart)"
    )
    parser.add_argument("--no-verify", action="store_true", help="accept local files with other checksums")
    arguments = parser.parse_args(words)

    recipe = import_module(f".{arguments.name}", recipes.__name__)
    target = arguments.output or Path(TARGETS[arguments.name])
    report = recipe.build(arguments.source, target, verify=not arguments.no_verify)
    for line in report.lines():
        print(line)
    print(f"wrote     {target}")
    return 0
