"""The rows of metrics.csv as an event file for TensorBoard. Needs the `tensorboard` extra."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from ..arrays import Array
from ..files import write_failure
from ..progress import Progress

FILE_NAME = "events.out.tfevents.{time}.destress"  # TensorBoard reads a folder's files in the order of their names
FILE_VERSION = "brain.Event:2"


class EventFile:
    """Appends an event for each outer loop. It empties the folder's earlier files, and begins with the `earlier` rows.

    So each loop is there once, though a killed job went on past its checkpoint, or wrote no events at all.
    """

    def __init__(self, folder: Path, earlier: Mapping[str, Array]) -> None:
        now = time.time()
        self.path = folder / FILE_NAME.format(time=f"{now:.6f}")
        try:
            for outdated in folder.glob(FILE_NAME.format(time="*")):
                outdated.write_bytes(b"")  # If it were deleted, an open reader would never go on to the next file.
            self._records = RecordWriter(self.path.open("wb"))
        except OSError as error:
            raise write_failure(self.path, error) from error
        self._write(Event(wall_time=now, file_version=FILE_VERSION))
        # A TensorBoard that is open forgets what it has read of the earlier file.
        self._write(Event(wall_time=now, step=0, session_log=SessionLog(status=SessionLog.START)))
        for values in zip(*earlier.values(), strict=True):
            row = dict(zip(earlier, values, strict=True))
            seconds_ago = earlier["seconds"][-1] - row["seconds"]  # as if the run had never paused
            self._write_row(row, now - seconds_ago)

    def append(self, progress: Progress) -> None:
        self._write_row(progress.row(), time.time())

    def _write_row(self, row: Mapping[str, float], wall_time: float) -> None:
        scalars = [
            Summary.Value(tag=name, simple_value=value)
            for name, value in row.items()
            if name != "outer" and math.isfinite(value)
        ]
        self._write(Event(wall_time=wall_time, step=int(row["outer"]), summary=Summary(value=scalars)))

    def _write(self, event: Event) -> None:
        try:
            self._records.write(event.SerializeToString())
            self._records.flush()
        except OSError as error:
            raise write_failure(self.path, error) from error

    def close(self) -> None:
        with suppress(OSError):  # Each event was flushed, so this can only repeat a failure that has been reported.
            self._records.close()
