"""Making a comparison's runs, each in a folder named after its options, and skipping those that are finished."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from ..api import train
from ..errors import InputError, Interrupted, JobError, UnsuitedError
from ..files import slug
from ..inference.result import load_run
from ..options import BUDGETS, Options
from ..storage.folder import SUMMARY
from .outdated import why_outdated
from .search import best_options
from .study import Entry, Study, Values


class Done(NamedTuple):
    entry: Entry
    chosen: Values  # by the search
    folders: list[Path]  # one for each seed
    refusal: str = ""  # why there are none


class Runner:
    """All ranks of `comm` work on one run at a time."""

    def __init__(
        self, study: Study, out: Path, comm: MPI.Intracomm, stopped: Callable[[], bool], say: Callable[[str], None]
    ) -> None:
        self._study, self._out, self._comm, self._stopped, self._say = study, out, comm, stopped, say

    def _finished(self, folder: Path) -> Values | None:
        summary = load_run(folder).summary if (folder / SUMMARY).exists() else None
        return summary if summary and summary["status"] != "interrupted" else None

    def _current_folder(self, first: Path) -> Path:
        """The first of NAME, NAME-2, ... that holds no outdated run."""
        folder = first
        number = 1
        while reason := why_outdated(folder):
            self._say(f"not using {folder}: {reason}")
            number += 1
            folder = first.with_name(f"{first.name}-{number}")
        return folder

    def _look_up(self, first: Path) -> tuple[Path, Values | None]:
        """A run's folder, and its summary if it is finished. Rank 0 reads, and all share what it found."""
        found: tuple[Path, Values | None] | JobError | None = None
        if self._comm.rank == 0:
            try:
                folder = self._current_folder(first)
                found = folder, self._finished(folder)
            except JobError as error:
                found = error
        shared = self._comm.bcast(found)
        if isinstance(shared, JobError):
            raise shared
        return shared

    def _ensure(self, entry: Entry, name: str, options: Values) -> tuple[Path, Values]:
        options = {"agents": self._comm.size} | options
        if "checkpoint_seconds" not in options:  # hundreds of runs' checkpoints would fill a disk
            options.setdefault("checkpoint_every", 0)
        digest = hashlib.sha256(json.dumps(options, sort_keys=True, default=str).encode()).hexdigest()[:8]
        folder = self._out / "runs" / slug(entry.setting) / slug(entry.method) / f"{slug(name)}-{digest}"
        if self._comm.allreduce(self._stopped(), MPI.LOR):
            raise Interrupted("stopped by a signal. The same command goes on from here.")
        started = time.monotonic()
        folder, found = self._look_up(folder)
        summary = found or train(options=Options(**options, out=str(folder), resume=True), comm=self._comm).summary
        if summary["status"] == "interrupted":
            raise Interrupted(f"stopped in {folder}. The same command goes on from there.")
        loss = "" if summary["loss"] is None else f", loss {summary['loss']:.4g}"
        taken = "skipped" if found else f"{time.monotonic() - started:.1f} s"
        self._say(f"{name}: step size {summary['options']['step_size']:.3g}, {summary['status']}{loss} ({taken})")
        return folder, summary

    def _search(self, entry: Entry) -> Values:
        search = self._study.search
        assert search
        budget = {name: math.ceil(search.share * entry.options[name]) for name in BUDGETS if entry.options.get(name)}
        # A seed of their own, and no guard, which would hide a step that is too long.
        fixed = budget | {"seed": max(self._study.seeds) + 1, "monitor": "off"}
        refusals = []

        def pilot(options: Values) -> tuple[float, Values] | None:
            try:
                summary = self._ensure(entry, "pilot", {"guard": False} | entry.options | options | fixed)[1]
            except UnsuitedError as error:
                refusals.append(error)
                return None
            loss = math.inf if summary["loss"] is None else summary["loss"]
            return loss, {name: summary["options"][name] for name in ("step_size", "lazy")}

        if (chosen := best_options(search, pilot)) is None:
            raise refusals[0]
        return chosen

    def complete(self, entry: Entry) -> Done:
        try:
            chosen = self._search(entry) if entry.searched else {}
            options = {"monitor": "exact"} | entry.options | chosen
            folders = [self._ensure(entry, f"seed {seed}", options | {"seed": seed})[0] for seed in self._study.seeds]
        except UnsuitedError as error:
            self._say(f"left out: {error}")
            return Done(entry, {}, [], str(error))
        except InputError as error:
            raise InputError(f"{entry.method} in {entry.setting}: {error}") from error
        return Done(entry, chosen, folders)
