"""The story of a launch: start the job, watch it, clean up, and decide whether and where to start it again."""

import json
import math
import os
import shlex
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from ..config import read_config
from ..errors import EXIT_INTERRUPTED, InputError, Interrupted, RunError, listing
from ..options import Options
from ..runtime.signals import STOP_SIGNALS
from ..runtime.supervision import SETTINGS, Settings
from ..storage.attendance import named
from . import restarts, trial
from .attempt import Attempt
from .connections import CONNECT_PATIENCE, Keepers
from .launchers import Launcher
from .placing import NoPlacementError, Placement
from .processes import MARK
from .relay import Printer
from .stalls import StallDetector
from .survey import Survey

SURVEY_PAUSE = 2.0  # seconds between looks for hosts that have come back
SURVEY_GROWTH = 1.25  # of that pause after each look, so that a host that comes and goes costs less and less
LONGEST_SURVEY_PAUSE = 60.0  # seconds


class Task(NamedTuple):
    """The training job, and the limits on seeing it through."""

    words: list[str]  # its command line
    given: dict[str, Any]  # the options among those words
    config: str | None  # the file of further options
    most_restarts: int
    fewest_agents: int | None  # None for half of them
    wait: float  # seconds to wait for hosts, if too few are left


def supervise(task: Task, launcher: Launcher) -> int:
    """Run the job to its end, and return its exit code."""
    with ExitStack() as cleanup:
        printer = Printer()
        cleanup.callback(printer.finish)
        signals: list[int] = []
        _collect_signals(signals, cleanup)
        launch_id = os.urandom(8).hex()
        keepers = cleanup.enter_context(closing(Keepers(launcher, launch_id)))
        while not keepers.is_first_contact_over() and not signals:
            keepers.tick()
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        return Supervisor(task, launcher, launch_id, keepers, printer, signals, scratch).run()


def _collect_signals(signals: list[int], cleanup: ExitStack) -> None:
    numbers = list(STOP_SIGNALS)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        before = signal.signal(number, lambda received, _: signals.append(received))
        cleanup.callback(signal.signal, number, before or signal.SIG_DFL)


def _read_config(path: str | None, keepers: Keepers) -> dict[str, Any]:
    """From the first host, as a job would; failing that, from this machine."""
    if not path:
        return {}
    for reply in keepers.ask(keepers.names[:1], "config", path=path).values():
        if "result" in reply:
            return reply["result"]
        if not os.path.exists(path):
            raise InputError(reply["error"])
    return read_config(path)


class Supervisor:
    """Sees one job through. `signals` grows as the user's signals arrive."""

    def __init__(
        self,
        task: Task,
        launcher: Launcher,
        launch_id: str,
        keepers: Keepers,
        printer: Printer,
        signals: list[int],
        scratch: Path,
    ) -> None:
        self.task = task
        self.launcher = launcher
        self.launch_id = launch_id
        self.keepers = keepers
        self.printer = printer
        self.signals = signals
        self.scratch = scratch
        self.attempts = 0
        self._tried_hosts: set[str] = set()  # those on which the launcher has passed its trial
        self._leniency = 1.0
        self._survey_pause = SURVEY_PAUSE

        config = _read_config(task.config, keepers)
        self.given = config | task.given
        Options(**self.given)  # refuses bad values before any rank starts
        # A restart must find the folder again. The suffix tells apart launches of the same second.
        self.given["out"] = self.given.get("out") or f"runs/{time.strftime('%Y%m%d-%H%M%S')}-{launch_id[:4]}"
        self.settings = Settings(launch_id, config, checkpoints_by_cost="checkpoint_seconds" not in self.given)
        self.survey = Survey(keepers, launcher.homes, self.given, task.fewest_agents)
        self.restarts = restarts.Restarts(task.most_restarts, self.survey.newest_checkpoint)

    def run(self) -> int:
        placement = self._first_placement()
        while True:
            self._try_launcher(placement)
            attempt = self._start(placement)
            try:
                self._watch(attempt)
            finally:
                attempt.clean_up(self.attempts)
            end = attempt.end
            if end and end.message:
                raise InputError(end.message)
            if end and restarts.is_final(end, is_restart=self.attempts > 1):
                if end.code == 0:
                    self._say_how_it_ended(placement)
                return end.code
            stopped_in_order = end is not None and end.code == EXIT_INTERRUPTED
            if self.signals and stopped_in_order:
                return EXIT_INTERRUPTED
            self.keepers.ask(self.keepers.names, "remove_scratch", folder=self.survey.out)
            self._stop_if_signalled()
            if attempt.asked_to_stop and stopped_in_order:
                self.survey.refresh()
                placement = self._await_placement("the job stopped")
                self._say(f"starting again {self._describe(placement)}")
            else:
                placement = self._recover(attempt)

    def _say(self, text: str) -> None:
        self.printer.write(sys.stderr, f"launch: {text}\n")

    def _say_how_it_ended(self, placement: Placement) -> None:
        if placement.absent:
            self._say(f"the run ended with {named(placement.absent)} absent")
        if set(placement.hosts) != set(self.launcher.homes):
            self._say(f"the results are in {self.survey.out} on {listing(dict.fromkeys(placement.hosts))}")

    def _how_to_go_on(self) -> str:
        flags = shlex.join(["--resume", "--out", self.survey.out])
        return f"To go on from the last checkpoint, launch it again with: {flags}"

    def _stop_if_signalled(self) -> None:
        if self.signals:
            raise Interrupted(f"stopped by a signal. {self._how_to_go_on()}")

    def _pause(self, seconds: float) -> None:
        deadline = self.keepers.clock.now + seconds
        while self.keepers.clock.now < deadline:
            self._stop_if_signalled()
            self.keepers.tick()

    def _first_placement(self) -> Placement:
        self._stop_if_signalled()
        for name in self.survey.lost:
            self._say(f"{name} does not answer: {self.keepers.hosts[name].complaint}")
        try:
            placement = self.survey.placement()
        except NoPlacementError as error:
            raise RunError(f"cannot start: {error}. Check the hosts, and --out on each.") from error
        if self.survey.lost or placement.absent:
            self._say(f"starting {self._describe(placement)}")
        return placement

    def _try_launcher(self, placement: Placement) -> None:
        """Raise RunError if it cannot start a process on hosts that answer, which a login alone does not show."""
        hosts = list(dict.fromkeys(placement.hosts))
        untried = set(hosts).intersection(self.keepers.remote) - self._tried_hosts
        if not self.launcher.uses_ssh or not untried:
            return
        timeout = self.given.get("timeout", CONNECT_PATIENCE)
        deadline = self.keepers.clock.now + max(timeout or math.inf, CONNECT_PATIENCE)

        def keep_waiting() -> bool:
            self._stop_if_signalled()
            self.keepers.tick()
            return self.keepers.clock.now < deadline

        marked = ["env", f"{MARK}={self.launch_id}:0"]  # so that a keeper ends it, should this process be killed
        command = self.launcher.job(placement.hosts, [sys.executable, "-c", "pass"], self.scratch)
        failure = trial.why_it_fails([*marked, *command], keep_waiting)
        if not failure:
            self._tried_hosts.update(hosts)
            return
        answering = self.keepers.results(hosts, "folder", folder=self.survey.out)
        if len(answering) < len(hosts):
            return  # a host was lost meanwhile, which the attempt will find and recover from
        message = f"the hosts answer, but the MPI launcher cannot start Python on them all: {failure}."
        sentences = [message, self.launcher.what_hosts_need()]
        if self.attempts:
            sentences.append(self._how_to_go_on())
        raise RunError(" ".join(sentences))

    def _start(self, placement: Placement) -> Attempt:
        flags = self.survey.adopt(placement, is_restart=self.attempts > 0)
        # A host that has just come back may still have processes of an earlier attempt.
        if self.attempts:
            self.keepers.ask(self.keepers.hosts, "sweep", attempt=self.attempts)
        self.attempts += 1
        self.keepers.ask(self.keepers.hosts, "begin", attempt=self.attempts, folder=self.survey.out)
        mark = f"{self.launch_id}:{self.attempts}"
        variables = [f"{MARK}={mark}", f"{SETTINGS}={json.dumps(self.settings._asdict())}"]
        program = ["env", *variables, sys.executable, "-m", "destress_mpi", *self.task.words, *flags]
        return Attempt(
            command=self.launcher.job(placement.hosts, program, self.scratch),
            environment={**os.environ, MARK: mark},
            placement=placement,
            keepers=self.keepers,
            printer=self.printer,
            detector=StallDetector(len(placement.hosts), self._leniency),
            timeout=self.given.get("timeout"),
        )

    def _watch(self, attempt: Attempt) -> None:
        surveyed_at = self.keepers.clock.now
        while not attempt.is_over():
            self.keepers.tick()
            # Before the ranks have started, SIGUSR1 may be lost, and there is nothing to save.
            if self.signals.count(signal.SIGINT) > 1 or (self.signals and not attempt.detector.beats):
                attempt.trouble = "stopped by a signal"
                return
            if attempt.asked_to_stop:
                continue
            if self.signals:
                self._say("stopping at a checkpoint")
                attempt.ask_to_stop()
            elif self.keepers.clock.now - surveyed_at > self._survey_pause:
                self._take_back_hosts(attempt)
                surveyed_at = self.keepers.clock.now

    def _take_back_hosts(self, attempt: Attempt) -> None:
        """Stop the job if a host has come back that gives a better placement."""
        now = attempt.placement
        missing = [host for host in self.keepers.answering() if host not in now.hosts]
        is_training = attempt.detector.longest_loop is not None
        if not (missing and is_training) or attempt.end or self.given.get("checkpoint_every") == 0:
            return
        self.survey.refresh()
        try:
            then = self.survey.placement()
        except NoPlacementError:
            then = now
        back = [host for host in missing if host in then.hosts]
        if back and (len(then.absent), len(then.moved)) < (len(now.absent), len(now.moved)):
            self._say(f"stopping at a checkpoint to take back {listing(back)}")
            attempt.ask_to_stop()
        self._survey_pause = min(SURVEY_GROWTH * self._survey_pause, LONGEST_SURVEY_PAUSE)

    def _recover(self, attempt: Attempt) -> Placement:
        """After a failure: count it, back off, and find where the job can go on."""
        cause = attempt.trouble or restarts.describe(attempt.end, attempt.exit_code)
        if attempt.detector.blamed_a_live_rank:
            self._leniency *= 2  # in case it was only slow, and will be so again
        try:
            self.restarts.check_limit()  # before the search for hosts, which takes seconds
            self.keepers.wait_for_the_recently_heard()
            self.survey.refresh()
            pause = self.restarts.pause_before_next(self.survey.newest_checkpoint)
        except RunError as error:
            raise RunError(f"{cause}, and {error}. {self._how_to_go_on()}") from error
        if pause:
            self._pause(pause)
            self.survey.refresh()
        placement = self._await_placement(cause)
        line = f"{cause}; restart {self.restarts.count} of {self.restarts.most} {self._describe(placement)}"
        if pause:
            line += f", after a pause of {pause:g} s"
        self._say(line)
        return placement

    def _await_placement(self, cause: str) -> Placement:
        deadline = self.keepers.clock.now + self.task.wait
        has_said = False
        while True:
            try:
                return self.survey.placement()
            except NoPlacementError as error:
                obstacle = str(error)
            if self.survey.lost:
                obstacle = f"without {listing(self.survey.lost)}, {obstacle}"
            if self.keepers.clock.now >= deadline:
                raise RunError(f"{cause}; {obstacle}. {self._how_to_go_on()}")
            if not has_said:
                self._say(f"{cause}; {obstacle}; waiting up to {self.task.wait:g} s for hosts")
                has_said = True
            self._pause(SURVEY_PAUSE)
            self.survey.refresh()

    def _describe(self, placement: Placement) -> str:
        parts = []
        if self.survey.lost:
            parts.append(f"without {listing(self.survey.lost)}")
        if placement.moved:
            parts.append(f"with {named(placement.moved)} moved")
        if placement.absent:
            parts.append(f"with {named(placement.absent)} absent")
        if placement.absent and self.survey.reasons_for_absence():
            parts[-1] += f" ({listing(self.survey.reasons_for_absence())})"
        return ", ".join(parts) or "with all agents in place"
