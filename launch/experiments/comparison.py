"""The tuned comparison: the same search effort for every method, on random and on label-sorted shards."""

import argparse
import math
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from destress_mpi import Run

from .session import ensure, run_script

Settings = dict[str, Any]


def search(first: Settings, variants: list[Settings], pilots: int, score: Callable[[Settings], float]) -> Settings:
    """The best of exactly `pilots` tries: half of them on the step size, one for each other variant, and the
    rest on the step size of the best variant."""
    scores: dict[tuple[int, int], float] = {}  # by the variant, and the doublings of the first step size

    def settings(variant: int, doublings: int) -> Settings:
        return first | variants[variant] | {"step_size": first["step_size"] * 2.0**doublings}

    def attempt(variant: int, doublings: int) -> None:
        scores[variant, doublings] = score(settings(variant, doublings))

    def best() -> tuple[int, int]:
        return min(scores, key=lambda key: (scores[key], key[1]))

    def move_step() -> None:
        variant, doublings = best()
        moves = (1, -1, 2, -2, 3, -3, 4, -4) if math.isfinite(scores[variant, doublings]) else (-2,)
        attempt(variant, next(doublings + move for move in moves if (variant, doublings + move) not in scores))

    attempt(0, 0)
    while len(scores) < pilots // 2:
        move_step()
    for variant in range(1, len(variants)):
        attempt(variant, best()[1])
    while len(scores) < pilots:
        move_step()
    return settings(*best())


def _slug(text: str) -> str:
    return re.sub(r"[^a-z0-9.]+", "-", text.lower()).strip("-")


def compare(config: Settings, partition: str, out: Path) -> dict[str, list[Run]]:
    common, winners = config["common"] | {"partition": partition}, {}
    for name, method in config["methods"].items():

        def score(settings: Settings, name: str = name) -> float:
            varied = {
                key: value for key, value in settings.items() if config["methods"][name]["options"].get(key) != value
            }
            folder = out / _slug(name) / "search" / _slug(str(varied))
            run = ensure(folder, common | settings | {"max_rounds": config["pilot_rounds"], "monitor": "off"})
            return math.inf if run.summary["loss"] is None else run.summary["loss"]

        winners[name] = search(method["options"], method["variants"], config["pilots"], score)
    for name, extra in config.get("extras", {}).items():
        winners[name] = winners.get(extra.get("like"), {}) | extra["options"]
    final = {"max_rounds": config["rounds"], "monitor": "exact"}
    return {
        name: [
            ensure(out / _slug(name) / f"seed-{seed}", common | settings | final | {"seed": seed})
            for seed in config["seeds"]
        ]
        for name, settings in winners.items()
    }


def main() -> Callable[[], None]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/comparison"))
    parser.add_argument("--config", type=Path, default=Path(__file__).with_suffix(".toml"))
    arguments = parser.parse_args()
    config = tomllib.loads(arguments.config.read_text())
    results = {partition: compare(config, partition, arguments.out / partition) for partition in config["partitions"]}

    def report() -> None:
        from .reports import report_comparison

        report_comparison(results, config, arguments.out)

    return report


if __name__ == "__main__":
    run_script(main)
