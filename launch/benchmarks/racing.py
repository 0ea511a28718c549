"""Our side of the races, on the ranks. Times are those of the whole call of `train`."""

from typing import Any

from destress_mpi import Options, Progress, train
from destress_mpi.data.shard import load_shard

from .timing import WORLD, serve, together

COMMON: dict[str, Any] = {"dtype": "float32", "partition": "label", "tune": True}


def _passed_rows(data: str) -> dict[str, Any]:
    """This rank's part of the label-sorted rows, in memory as the rivals have them."""
    shard = load_shard(data, Options(**COMMON), [WORLD.rank], WORLD.size)
    order = shard.train.labels.argsort(kind="stable")
    return {"rows": shard.train.rows[order], "labels": shard.train.labels[order], "test": shard.test[:2]}


def _timed(**arguments: Any) -> dict[str, Any]:
    started = together()
    summary = train(**arguments).summary
    return summary | {"seconds": together() - started}


def loops_to_accuracy(data: str, target: float, seeds: list[int], **options: Any) -> list[int | None]:
    """For each seed, the outer loop in which the agents' average first has this test accuracy; None if never."""
    rows = _passed_rows(data)

    def reached(progress: Progress) -> bool:
        return progress.test_accuracy >= target

    def loops_needed(seed: int) -> int | None:
        run = train(**rows, options=Options(**COMMON | options, seed=seed, monitor="exact"), callback=reached)
        return run.summary["outer_loops"] if run.metrics["test_accuracy"][-1] >= target else None

    return [loops_needed(seed) for seed in seeds]


def timed_runs(data: str, ends: list[int | None], from_file: bool = False, **options: Any) -> list[dict[str, Any]]:
    """The same runs up to those loops or their end, with no monitor. A first call makes the imports, untimed."""
    rows = {} if from_file else _passed_rows(data)
    source: dict[str, Any] = {"data": data} if from_file else {}

    def summary(seed: int, end: int | None) -> dict[str, Any]:
        settings = Options(**COMMON | options | source, seed=seed, monitor="off")
        return _timed(**rows, options=settings, callback=(lambda progress: progress.outer == end) if end else None)

    summary(0, 1)
    return [summary(seed, end) for seed, end in enumerate(ends)]


def cnn_call(data: str, **options: Any) -> dict[str, Any]:
    """With the default monitor and the test rows."""
    from .pooled import small_cnn

    return _timed(**_passed_rows(data), options=Options(**COMMON | options), model=small_cnn(0))


if __name__ == "__main__":
    serve(globals())
