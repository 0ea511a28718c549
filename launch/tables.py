"""Tables of results, as Markdown and CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Table = Sequence[dict[str, Any]]


def markdown(rows: Table) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write_csv(path: Path, rows: Table) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
