"""What `show` prints."""

import math
from typing import Any

from ..errors import printable
from ..storage.saved_model import SavedModel
from .coefficients import RATIOS, Coefficients
from .ending import closing_lines, divergence

MOST_LINES = 200  # of the table


def describe(summary: dict[str, Any], saved: SavedModel | None, coefficients: Coefficients | None) -> str:
    lines = _what_it_was(summary, saved)
    lines += closing_lines(summary) if saved else [divergence(summary)]
    lines += _as_notes(summary.get("notes", []))
    if coefficients:
        lines += ["", f"each estimate is {coefficients.meaning}, for one unit of its column", ""]
        lines += [*_table(coefficients), *_as_notes(coefficients.notes)]
    return "\n".join(map(printable, lines))


def _as_notes(notes: list[str]) -> list[str]:
    return [f"note      {note}" for note in notes]


def _what_it_was(summary: dict[str, Any], saved: SavedModel | None) -> list[str]:
    options = summary["options"]
    data = options["data"]
    if "privacy" in summary:
        data += f": about {summary['rows']:,} training {summary['privacy']['unit']}s"
    elif "rows" in summary:
        data += f": {summary['rows']:,} training and {summary['test_rows']:,} test rows"
    if saved and saved.schema.label:
        data += f", with the label {saved.schema.label}"
    model = f"{options['model']}, {summary['parameters']:,} parameters"
    if "auto" in summary:
        model += ", chosen by --model auto"
    method = f"{options['algorithm']} with {options.get('step_rule') or 'plain'} steps"
    if options["tune"]:
        method += ", by --tune"
    graph = options["topology"] or options["weights"]
    present = summary["agents"] - len(summary.get("absent", ()))
    network = f"{present:,} agents on {graph}, mixing rate {summary['alpha']:.4f}"
    if summary.get("sites"):
        network += f"; the sites are {', '.join(summary['sites'])}"
    return [f"data      {data}", f"model     {model}", f"network   {network}", f"method    {method}"]


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4g}"


def _interval(low: float, high: float) -> str:
    return "" if math.isnan(low) else f"{_number(low)} to {_number(high)}"


def _table(coefficients: Coefficients) -> list[str]:
    """Columns without a value are left out."""
    values = {name: column[:MOST_LINES] for name, column in coefficients.columns.items()}
    columns = [
        ["", *map(printable, coefficients.full_names[:MOST_LINES])],
        ["estimate", *map(_number, values["estimate"])],
        ["error", *map(_number, values["standard_error"])],
        ["95% interval", *map(_interval, values["low"], values["high"])],
    ]
    for ratio in values.keys() & RATIOS.values():
        columns.append([ratio.replace("_", " "), *map(_number, values[ratio])])
        columns.append(["95% interval", *map(_interval, values[f"{ratio}_low"], values[f"{ratio}_high"])])
    columns.append(["", *values["remark"]])

    padded = []
    for cells in columns:
        if any(cells[1:]):
            width = max(map(len, cells))
            padded.append([cell.rjust(width) if cells[0] else cell.ljust(width) for cell in cells])
    lines = ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]
    left_out = len(coefficients.columns["name"]) - MOST_LINES
    if left_out > 0:
        lines.append(f"and {left_out:,} more; `show -o FILE.csv` writes them all")
    return [*lines, ""] if coefficients.notes else lines
