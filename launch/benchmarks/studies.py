"""The comparisons of launch/experiments/, each cut down to its leaders and the usual baselines."""

import csv
import math
import shutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from destress_mpi import load_run
from destress_mpi.report.comparison import COSTS, with_setup
from destress_mpi.report.curves import add_legend, draw_panel
from destress_mpi.report.figures import figure_file
from destress_mpi.runtime.threads import usable_cores

from .jobs import ROOT, Row, Settings, run_python
from .rows import costs

LEADERS = 2  # of a setting, besides the baselines
BASELINES = ("DESTRESS --tune", "DESTRESS", "DSGD", "GT-SARAH", "FedAvg", "SCAFFOLD", "DiLoCo")
PICTURED = ("DESTRESS --tune", "DSGT", "DSGD")

Record = dict[str, str]  # a line of runs.csv
Study = dict[str, dict[str, list[Record]]]  # by setting and method


def _compare(name: str, *words: str) -> Study:
    """Anew, since `compare` would keep the finished runs of an older version."""
    folder = Path("runs/bench", name)
    shutil.rmtree(folder, ignore_errors=True)
    cores = len(usable_cores())
    file = str(ROOT / f"launch/experiments/{name}.toml")
    run_python(cores, "-m", "destress_mpi", "compare", file, f"--groups={cores}", "-o", str(folder), *words)
    study: Study = defaultdict(lambda: defaultdict(list))
    with open(folder / "runs.csv", encoding="utf-8") as lines:
        for record in csv.DictReader(lines):
            study[record["setting"]][record["method"]].append(record)
    return study


def _typical(records: list[Record], column: str) -> float:
    """A run that diverged or missed its target counts as the highest."""
    return median(float(record[column] or math.inf) for record in records)


def _to_target(records: list[Record], target: str) -> Row:
    """With all of a run's set-up, as in `costs`."""

    def spent(record: Record) -> dict[str, Any]:
        own = {cost: float(record[f"{cost} to {target}"] or math.inf) for cost in COSTS}
        return load_run(record["folder"]).summary | own

    summaries = [spent(record) for record in records]
    if math.isinf(_typical(records, f"rounds to {target}")):
        return {"gradients": "not reached"}
    return {name: cell for name, cell in costs(summaries).items() if name != "sums"}


def _table(study: Study, target: str, score: str, heading: str, form: str) -> Iterator[Row]:
    for setting, methods in study.items():
        sign = -1 if score == "test_accuracy" else 1
        order = {
            name: (_typical(runs, f"rounds to {target} with set-up"), sign * _typical(runs, score))
            for name, runs in methods.items()
        }
        for place, name in enumerate(sorted(methods, key=order.__getitem__)):
            if place < LEADERS or name in BASELINES:
                records = methods[name]
                yield {
                    "shards": setting,
                    "method": name.replace("--tune", "`--tune`"),
                    "its search chose": records[0]["chosen"],
                    heading: format(_typical(records, score), form),
                    "sums in all": f"{_typical(records, 'global_sums'):,.0f}",
                } | _to_target(records, target)


def convex(settings: Settings) -> Iterator[Row]:
    return _table(_compare("convex"), "grad_norm_sq 0.0001", "grad_norm_sq", "at the end", ".0e")


def nonconvex(settings: Settings) -> Iterator[Row]:
    return _table(_compare("nonconvex"), "loss 0.1", "loss", "loss at the end", ".3g")


def slow_links(settings: Settings) -> Iterator[Row]:
    study = _compare("slow-links", f"--data={settings.data}")
    return _table(study, "test_accuracy 0.97", "test_accuracy", "at the end", ".1%")


def mnist(settings: Settings) -> Iterator[Row]:
    study = _compare("mnist", f"--data={settings.data}")
    curves = [with_setup(load_run(study["unlike"][name][0]["folder"])) for name in PICTURED]
    with figure_file(settings.pictures / "mnist.png", width=12, height=3.7) as figure:
        for axes, cost in zip(figure.subplots(1, len(COSTS)), COSTS, strict=True):
            draw_panel(axes, curves, cost, "test_accuracy")
            axes.set_xlabel(f"{axes.get_xlabel()},\nwith set-up")
        add_legend(figure, PICTURED)
    return _table(study, "test_accuracy 0.97", "test_accuracy", "at the end", ".1%")


def activation(settings: Settings) -> Iterator[Row]:
    (methods,) = _compare("activation").values()
    for name, records in methods.items():
        loss = _typical(records, "loss")
        yield {"": name, "loss": "diverged" if math.isinf(loss) else f"{loss:.4g}"} | _to_target(
            records, "grad_norm_sq 0.001"
        )


def paper(settings: Settings) -> Iterator[Row]:
    for problem, data in (("logistic", str(Path(settings.data).with_name("mnist49.h5"))), ("network", settings.data)):
        study = _compare(f"paper-{problem}", f"--data={data}")
        shutil.copy(f"runs/bench/paper-{problem}/er.png", settings.pictures / f"{problem}.png")
        for graph, methods in study.items():
            losses = {name: f"{_typical(records, 'loss'):.3g}" for name, records in methods.items()}
            yield {"final loss": problem, "graph": graph} | losses
