"""Print what a run was, what it cost and what it found, with a linear model's coefficients and their errors."""

import math
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import check_output, replacing
from ..inference.result import Run, load_run
from ..options.reading import PATH_OPTIONS
from ..report.tables import as_csv
from ..storage.folder import METRICS, MODEL, NETWORK, POOLED, RECORD, SUMMARY
from .arguments import Parser


def run(words: list[str]) -> int:
    parser = Parser("show", __doc__)
    parser.add_argument("run", metavar="RUN", type=Path, help="a run folder")
    parser.add_argument("-o", "--output", metavar="FILE.csv", type=Path, help="also write the coefficients there")
    arguments = parser.parse_args(words)
    result = load_run(arguments.run)
    try:
        description = result.describe()
    except (KeyError, TypeError) as error:
        raise InputError(f"{arguments.run / SUMMARY} is damaged: {error!r}.") from error
    if arguments.output:
        own_files = (arguments.run / name for name in (METRICS, MODEL, NETWORK, POOLED, RECORD, SUMMARY))
        check_output(arguments.output, *own_files, *_data_files(result.summary))
        _write(result, arguments.output)
    print(description)
    if arguments.output:
        print(f"wrote {arguments.output}")
    return 0


def _data_files(summary: dict[str, Any]) -> list[str]:
    patterns = filter(None, (summary["options"].get(name) for name in PATH_OPTIONS))
    return [pattern.replace("{rank}", str(agent)) for pattern in patterns for agent in range(summary["agents"])]


def _write(result: Run, target: Path) -> None:
    """A figure that cannot be given is an empty cell."""
    columns = result.coefficients
    rows = []
    for cells in zip(*(column.tolist() for column in columns.values()), strict=True):
        shown = ["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells]
        rows.append(dict(zip(columns, shown, strict=True)))
    with replacing(target) as scratch:
        scratch.write_text(as_csv(rows), encoding="utf-8", errors="backslashreplace")
