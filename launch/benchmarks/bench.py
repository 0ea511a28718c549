"""Measure the tables of docs/performance.md and docs/results.md, under the MPI that $MPIRUN starts."""

import argparse
import os
import re
import time
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path

from .jobs import ROOT, Row, Settings

# By module, the functions that each make one table. A table stands in the docs between two comments with its name.
PARTS = {
    "races": ["pooled", "cnn", "overlap", "delayed"],
    "costs": ["loop", "start", "hosting"],
    "large_models": ["large_models"],
    "datasets": ["datasets"],
    "large_files": ["files"],
    "restart": ["restart"],
    "balance": ["balance"],
    "sites": ["sites"],
    "scaling": ["scaling"],
    "quality": ["budgets", "linear", "torch_examples", "graphs"],
    "auto": ["auto", "hospitals"],
    "privacy": ["privacy", "clipping"],
    "studies": ["convex", "mnist", "slow_links", "nonconvex", "activation", "paper"],
}
MODULES = {part: module for module, parts in PARTS.items() for part in parts}
PAGES = [ROOT / "docs/performance.md", ROOT / "docs/results.md"]


def as_table(rows: list[Row]) -> str:
    """In Markdown. A row may lack some columns."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings), *([row.get(heading, "") for heading in headings] for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def with_table(page: str, part: str, table: str) -> str:
    return re.sub(
        rf"(<!-- {part} -->\n).*?(<!-- end -->)", lambda found: f"{found[1]}\n{table}\n{found[2]}", page, flags=re.S
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data/mnist.h5", help="MNIST, as `fetch` writes it")
    parser.add_argument("--public", type=Path, default=os.environ.get("DESTRESS_TEST_DATA", "data"), help="other data")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--only", nargs="+", choices=MODULES, default=list(MODULES), metavar="TABLE", help=" ".join(MODULES)
    )
    parser.add_argument("--write", action="store_true", help="put the tables and pictures into the docs")
    settings = parser.parse_args()
    settings.data = os.path.abspath(settings.data)
    results = Path("runs/bench")
    results.mkdir(parents=True, exist_ok=True)
    settings.pictures = ROOT / "docs/figures" if settings.write else results

    for part in settings.only:
        started = time.perf_counter()
        make: Callable[[Settings], Iterable[Row]] = getattr(import_module(f".{MODULES[part]}", __package__), part)
        table = as_table(list(make(settings)))
        print(f"{part}, in {time.perf_counter() - started:.0f} s:\n\n{table}", flush=True)
        (results / f"{part}.md").write_text(table)
        for page in PAGES if settings.write else []:
            page.write_text(with_table(page.read_text(), part, table))


if __name__ == "__main__":
    main()
