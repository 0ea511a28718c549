"""Apply a run's model to raw rows, and write each row's label and class probabilities as CSV."""

from pathlib import Path

from ..errors import InputError
from ..importing import names_factory
from ..inference.csv_output import predict_dataset, predict_file
from ..options import FILE_OPTIONS, Reading, flag
from .arguments import Parser, add_options, given_options


def run(words: list[str]) -> int:
    parser = Parser("predict", __doc__)
    parser.add_argument("run", metavar="RUN", type=Path, help="a run folder, or its model.h5")
    parser.add_argument(
        "source",
        metavar="SRC",
        help="rows with the training data's columns, images, or package.module:factory; a label is ignored",
    )
    parser.add_argument("-o", "--output", dest="target", metavar="FILE.csv", type=Path, required=True)
    parser.add_argument("--keep", action="append", default=[], metavar="COLUMN", help="copy a column, such as an ID")
    add_options(parser, ["missing", "missing_value", *FILE_OPTIONS])
    arguments = parser.parse_args(words)

    given = given_options(arguments)
    if names_factory(arguments.source):
        if given or arguments.keep:
            raise InputError(f"{flag(next(iter(given), 'keep'))} describes a file, and does not apply to a Dataset.")
        rows, notes = predict_dataset(arguments.run, arguments.source, arguments.target)
    else:
        rows, notes = predict_file(
            arguments.run,
            arguments.source,
            arguments.target,
            Reading(**given),
            missing=given.get("missing"),  # None leaves gaps to be treated as they were in training.
            keep=arguments.keep,
        )
    for note in notes:
        print(f"note: {note}")
    print(f"wrote {rows:,} predictions to {arguments.target}")
    return 0
