"""Convert a table, a matrix, LIBSVM rows or a folder of images, in any of the usual formats, to a data file."""

from dataclasses import fields
from pathlib import Path

from ..data.converting.conversion import prepare
from ..options import Reading
from .arguments import Parser, add_options, given_options
from .console import Console


def run(words: list[str]) -> int:
    parser = Parser("prepare", __doc__)
    parser.add_argument("source", metavar="SRC", help="a file, a folder, or a pattern such as 'parts/*.parquet'")
    parser.add_argument("-o", "--output", dest="target", metavar="FILE.h5", type=Path, required=True)
    add_options(parser, [spec.name for spec in fields(Reading) if spec.name != "workers"])
    arguments = parser.parse_args(words)

    console = Console("auto")
    try:
        reading = Reading(**given_options(arguments))
        report = prepare(arguments.source, arguments.target, reading, console.converting)
    finally:
        console.close()
    for line in report.lines():
        print(line)
    print(f"wrote     {arguments.target}")
    return 0
