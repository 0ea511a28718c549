"""Where a run's results go: its folder, or nowhere but the returned value."""

from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import write_json
from ..runtime.team import Team
from ..storage.checkpoints import Checkpoint, Checkpoints
from ..storage.folder import FORMAT_VERSION, METRICS, MODEL, NETWORK, RECORD, SUMMARY
from ..storage.metrics import COLUMNS, MetricsFile, Progress, read_metrics
from ..storage.record import RunRecord
from ..storage.saved_model import SavedModel
from .opening import Job

if TYPE_CHECKING:
    from ..storage.events import EventFile


def check_tensorboard(job: Job) -> None:
    """Refuse --tensorboard where it cannot work. Only rank 0 writes events, so only it needs the library."""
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

    job.team.lead("loading TensorBoard", check, slow=True)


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
    """Making one is a job's first write: all input has been accepted by then."""

    def __init__(
        self,
        team: Team,
        folder: Path,
        record: RunRecord,
        network: dict[str, Any] | None,
        checkpoints: Checkpoints,
        cleanup: ExitStack,
    ) -> None:
        self._team = team
        self._folder = folder
        self._record = record
        self._checkpoints = checkpoints
        latest = checkpoints.latest

        def open_files() -> MetricsFile:
            record.write(folder / RECORD)
            write_json(folder / NETWORK, {"format_version": FORMAT_VERSION, **(network or {})}, indent=None)
            metrics = MetricsFile(folder / METRICS, keep=0 if latest is None else latest + 1)
            cleanup.callback(metrics.close)
            (folder / SUMMARY).unlink(missing_ok=True)
            return metrics

        self._metrics = team.lead("opening the run folder", open_files)
        self._events = None
        if record.asked.tensorboard:
            self._events = team.lead("opening the event file", lambda: self._open_events(cleanup), slow=True)
        # What is newer than the checkpoint that the run goes on from is damaged.
        checkpoints.remove(lambda generation: latest is None or generation > latest)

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
        if self._record.checkpoints < 2:  # a resume only needs to know whether there have been several
            self._record = replace(self._record, checkpoints=self._record.checkpoints + 1)
            self._team.lead("writing run.json", lambda: self._record.write(self._folder / RECORD))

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

        return self._team.lead("writing the result", write) or {}
