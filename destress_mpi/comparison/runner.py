"""Making a comparison's runs, each in a folder named after its options, and skipping those that are finished."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..api import train_on
from ..errors import InputError, Interrupted, JobError, UnsuitedError
from ..files import slug
from ..inference.result import load_run
from ..job.request import Request
from ..options import BUDGETS, Options
from ..options.run import changed
from ..runtime.team import Team
from ..storage.folder import SUMMARY
from .outdated import why_outdated
from .search import PilotResult, best_options
from .study import Entry, Search, Study, Values

Summary = dict[str, Any]  # as in summary.json
DOING = "finding the next run"
DIGEST_LENGTH = 8  # Hex digits in a folder's name. They need only tell apart one method's runs in one setting.


class EntryResult(NamedTuple):
    """The finished runs of one method in one setting."""

    entry: Entry
    chosen: Values  # by the search
    folders: list[Path]  # one for each seed; none if the method cannot use the setting


class Outcome(NamedTuple):
    """How far one group of ranks got with its share of the study."""

    results: dict[int, EntryResult]  # by the entry's place in the study
    failure: JobError | None


class _StoredRun(NamedTuple):
    """A run's folder, which need not exist yet."""

    folder: Path
    summary: Summary | None  # None unless the run is finished


class Runner:
    """Makes a study's runs. All ranks of the team work on one run at a time.

    `stopped` says whether this rank has been asked to stop, and `say` gets a line about each run.
    """

    def __init__(
        self, study: Study, out: Path, team: Team, stopped: Callable[[], bool], say: Callable[[str], None]
    ) -> None:
        self._study = study
        self._out = out
        self._team = team
        self._stopped = stopped
        self._say = say

    def complete(self, entry: Entry) -> EntryResult:
        """Search for the entry's options if it asks for that, and then run it with each seed."""
        chosen = {}
        folders = []
        try:
            if entry.searched and self._study.search:
                chosen = self._search(entry, self._study.search)
            options = {"monitor": "off" if entry.options.get("epsilon") else "exact"} | entry.options | chosen
            for seed in self._study.seeds:
                folder, _ = self._run_unless_finished(entry, f"seed {seed}", options | {"seed": seed})
                folders.append(folder)
        except UnsuitedError as error:
            self._say(f"left out: {error}")
            return EntryResult(entry, chosen={}, folders=[])
        except InputError as error:
            raise InputError(f"{entry.method} in {entry.setting}: {error}") from error
        return EntryResult(entry, chosen, folders)

    def _search(self, entry: Entry, search: Search) -> Values:
        """The options that do best in short pilot runs."""
        defaults = {"guard": False} | entry.options  # A guard would hide a step that is too long.
        overrides: Values = {
            "seed": max(self._study.seeds) + 1,  # The choice must not be fitted to a seed that is reported.
            "monitor": "off",
        }
        for name in BUDGETS:
            if entry.options.get(name):
                overrides[name] = math.ceil(search.share * entry.options[name])
        refusals = []

        def pilot(options: Values) -> PilotResult | None:
            try:
                _, summary = self._run_unless_finished(entry, "pilot", defaults | options | overrides)
            except UnsuitedError as error:
                refusals.append(error)
                return None
            loss = math.inf if summary["loss"] is None else summary["loss"]
            return PilotResult(loss, {name: summary["options"][name] for name in ("step_size", "lazy")})

        chosen = best_options(search, pilot)
        if chosen is None:
            raise refusals[0]
        return chosen

    def _run_unless_finished(self, entry: Entry, name: str, options: Values) -> tuple[Path, Summary]:
        """Make or resume one run, and return its folder and summary."""
        options = {"agents": self._team.size} | options
        # Hundreds of runs' checkpoints would fill a disk. But a private run cannot make its steps again.
        if "checkpoint_seconds" not in options and not options.get("epsilon"):
            options.setdefault("checkpoint_every", 0)
        (stopped_ranks,) = self._team.sum([self._stopped()], DOING)
        if stopped_ranks:
            raise Interrupted("stopped by a signal. The same command goes on from here.")

        started = time.monotonic()
        first = self._folder_for(entry, name, options)
        folder, summary = self._team.decide(DOING, lambda: self._look_up(first), _StoredRun)
        if summary:
            taken = "skipped"
        else:
            summary = self._train(Options(**options, out=str(folder), resume=True))
            taken = f"{time.monotonic() - started:.1f} s"
        if summary["status"] == "interrupted":
            raise Interrupted(f"stopped in {folder}. The same command goes on from there.")
        self._say(f"{name}: {_describe(summary)} ({taken})")
        return folder, summary

    def _train(self, options: Options) -> Summary:
        """The run has a team of its own, for its timeout and its counts."""
        team = Team(self._team.carrier, options.timeout, self._team.stop)
        summary = train_on(team, Request(options, changed(options))).summary
        for error in summary["scoring_errors"]:
            self._say(error)
        return summary

    def _folder_for(self, entry: Entry, name: str, options: Values) -> Path:
        """The same options give the same folder, which is how a finished run is found again."""
        text = json.dumps(options, sort_keys=True, default=str)
        digest = hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]
        return self._out / "runs" / slug(entry.setting) / slug(entry.method) / f"{slug(name)}-{digest}"

    def _look_up(self, first: Path) -> _StoredRun:
        folder = self._current_folder(first)
        return _StoredRun(folder, _summary_if_finished(folder))

    def _current_folder(self, first: Path) -> Path:
        """The first of NAME, NAME-2, ... that holds no outdated run."""
        folder = first
        number = 1
        while True:
            reason = why_outdated(folder)
            if not reason:
                return folder
            self._say(f"not using {folder}: {reason}")
            number += 1
            folder = first.with_name(f"{first.name}-{number}")


def _summary_if_finished(folder: Path) -> Summary | None:
    if not (folder / SUMMARY).exists():
        return None
    summary = load_run(folder).summary
    if not summary or summary["status"] == "interrupted":
        return None
    return summary


def _describe(summary: Summary) -> str:
    text = f"step size {summary['options']['step_size']:.3g}, {summary['status']}"
    if summary["loss"] is not None:
        text += f", loss {summary['loss']:.4g}"
    return text
