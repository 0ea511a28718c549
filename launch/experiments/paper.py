"""The paper's experiments: two problems, three graphs and three methods, drawn as its two figures."""

import argparse
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from destress_mpi import Run

from .session import ensure, run_script

EXPERIMENTS = ("logistic", "network")
QUICK_SHARE = 20  # the quick variant has this many times fewer rounds


def plan(experiment: str) -> dict[tuple[str, str], dict[str, Any]]:
    """The options of each (graph, method)."""
    config = tomllib.loads(Path(__file__).with_name(f"{experiment}.toml").read_text())
    return {
        (graph, method): config["common"] | on_graph | {"algorithm": method}
        | {name: value for name, value in settings.items() if name not in config["graphs"]} | settings.get(graph, {})
        for graph, on_graph in config["graphs"].items()
        for method, settings in config["methods"].items()
    }  # fmt: skip


def _quick(options: dict[str, Any]) -> dict[str, Any]:
    """The same settings for a few loops on the built-in digits, which need no download."""
    model = {"model": "softmax"} if options["model"] == "logistic" else {}
    return options | model | {"data": "digits", "max_rounds": options["max_rounds"] // QUICK_SHARE}


def main() -> Callable[[], None]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--quick", action="store_true", help="a short check of the machinery, on the digits")
    parser.add_argument("--logistic-data", metavar="FILE.h5", help="in place of MNIST-49, such as data/gisette.h5")
    arguments = parser.parse_args()
    results: dict[str, dict[tuple[str, str], Run]] = {}
    for experiment in EXPERIMENTS:
        for key, options in plan(experiment).items():
            if experiment == "logistic" and arguments.logistic_data:
                options["data"] = arguments.logistic_data
            options = _quick(options) if arguments.quick else options
            name = f"{experiment}-{Path(options['data']).stem}"
            results.setdefault(name, {})[key] = ensure(arguments.out / name / "-".join(key), options)

    def report() -> None:
        from .reports import report_paper

        report_paper(results, arguments.out)

    return report


if __name__ == "__main__":
    run_script(main)
