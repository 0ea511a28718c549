"""Where a run's results go: its folder, or nowhere but the returned value."""

from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import replacing, write_json
from ..progress import COLUMNS, Progress
from ..storage.checkpoints import Checkpoint, Checkpoints
from ..storage.folder import FORMAT_VERSION, METRICS, MODEL, NETWORK, RECORD, SUMMARY
from ..storage.metrics import MetricsFile, read_metrics, whole_lines
from ..storage.pooled import write_pooled
from ..storage.record import Closing, RunRecord
from ..storage.saved_model import SavedModel
from .opening import Job

if TYPE_CHECKING:
    from ..storage.events import EventFile

DOING = "opening the run folder"


def check_tensorboard(job: Job) -> None:
    """Refuse --tensorboard where it cannot work. Only a rank that speaks writes events, and needs the library."""
    if not job.options.tensorboard:
        return

    def check() -> None:
        if not job.folder:
            raise InputError("tensorboard=True writes to the run folder, but this run has none. Set out to a folder.")
        try:
            import_module("..storage.events", __package__)
        except ImportError as error:
            raise InputError(
                f"--tensorboard needs the package tensorboard, which cannot be imported: {error}. Install it, as with "
                "`pip install tensorboard`."
            ) from error

    job.team.each_speaker("loading TensorBoard", check, slow=True)


class Output(Protocol):
    """Takes a row of metrics after each outer loop, and the result at the end."""

    def record(self, progress: Progress) -> None: ...

    def close(self, summary: dict[str, Any], model: SavedModel | None) -> dict[str, Array]:
        """Store the result, and return the metrics; on rank 0 at least."""


class InMemory:
    """For a job with no run folder."""

    def __init__(self) -> None:
        self._rows: list[Progress] = []

    def record(self, progress: Progress) -> None:
        self._rows.append(progress)

    def close(self, summary: dict[str, Any], model: SavedModel | None) -> dict[str, Array]:
        return {name: np.array([getattr(row, name) for row in self._rows], float) for name in COLUMNS}


class InFolder:
    """Making one is a job's first write: all input has been accepted by then. Each copy of the folder gets it all."""

    def __init__(self, job: Job, record: RunRecord, network: dict[str, Any] | None, checkpoints: Checkpoints) -> None:
        assert job.copies
        team = job.team
        self._copies = job.copies
        self._folder = folder = job.copies.path
        self._record = self._copies.revised(record)
        self._checkpoints = checkpoints
        latest = checkpoints.latest
        kept_rows = 0 if latest is None else latest + 1
        if self._copies.are_several:
            if not team.is_sites:  # each of which has built its own
                network = team.broadcast(network, dict[str, Any], DOING)
            if kept_rows:
                self._update_outdated_metrics(kept_rows)

        def open_files() -> MetricsFile:
            write_pooled(folder, job.pooled)  # first, since a run that has a record can go on without some agents
            self._record.write(folder / RECORD)
            write_json(folder / NETWORK, {"format_version": FORMAT_VERSION, **(network or {})}, indent=None)
            metrics = MetricsFile(folder / METRICS, keep=kept_rows)
            job.cleanup.callback(metrics.close)
            (folder / SUMMARY).unlink(missing_ok=True)
            return metrics

        self._metrics = self._copies.each(DOING, open_files)
        self._events = None
        if record.asked.tensorboard:
            self._events = team.each_speaker(
                "opening the event file", lambda: self._open_events(job.cleanup), slow=True
            )
        # What is newer than the checkpoint that the run goes on from is damaged.
        checkpoints.remove(lambda generation: latest is None or generation > latest)

    def _update_outdated_metrics(self, rows: int) -> None:
        """A copy that had no part in the checkpoint lacks rows, or has some that the others have since made again."""
        path = self._folder / METRICS

        def own_lines() -> list[bytes] | None:
            lines = whole_lines(path)[: rows + 1]
            return lines if len(lines) > rows and self._checkpoints.loaded_is_on_this_disk() else None

        def update() -> None:
            if lines or not good_lines:
                return
            if not (self._folder / RECORD).exists():  # metrics without a record would be taken for another run's
                self._record.write(self._folder / RECORD)
            with replacing(path) as scratch:
                scratch.write_bytes(b"".join(good_lines))

        lines = self._copies.each(DOING, own_lines)
        good_lines = self._copies.fetch(DOING, lambda: lines, list[bytes])
        self._copies.each(DOING, update)

    def _open_events(self, cleanup: ExitStack) -> "EventFile":
        """Once metrics.csv has been cut back to the checkpoint."""
        from ..storage.events import EventFile

        events = EventFile(self._folder, read_metrics(self._folder / METRICS))
        cleanup.callback(events.close)
        return events

    def record(self, progress: Progress) -> None:
        if self._metrics:
            self._metrics.append(progress)
        if self._events:
            self._events.append(progress)

    def save(self, outer: int, checkpoint: Checkpoint) -> None:
        self._checkpoints.save(outer, checkpoint, before=self._sync_metrics)
        record = self._record.after_checkpoint()
        if record != self._record:
            self._record = record
            self._copies.write_record(record)

    def keep(self, closing: Closing) -> None:
        """For the counts of a job that extends this run."""
        self._record = replace(self._record, closing=closing)
        self._copies.write_record(self._record)

    def _sync_metrics(self) -> None:
        """A resume needs every row up to its checkpoint."""
        if self._metrics:
            self._metrics.sync()

    def close(self, summary: dict[str, Any], model: SavedModel | None) -> dict[str, Array]:
        def write() -> dict[str, Array]:
            if model:
                model.write(self._folder / MODEL)
            write_json(self._folder / SUMMARY, summary)
            return read_metrics(self._folder / METRICS)

        return self._copies.each("writing the result", write) or {}
