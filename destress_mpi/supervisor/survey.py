"""Following a run from attempt to attempt: what the hosts hold of it, and so where and how it can go on."""

from collections.abc import Collection
from typing import Any

from ..errors import InputError
from ..importing import names_factory
from ..options import Options, agent_numbers
from ..options.reading import PATH_OPTIONS
from .connections import Keepers
from .holdings import Holdings, RecordedRun
from .placing import NoPlacementError, Placement, Situation, connected, place, why_absent


class Survey:
    """What the supervisor knows of its run. `given` are the user's training options, with `out` among them."""

    def __init__(self, keepers: Keepers, homes: list[str], given: dict[str, Any], fewest_agents: int | None) -> None:
        self.out: str = given["out"]
        self.usable: list[str] = []  # the hosts that answer and reach each other
        self.newest_checkpoint = 0
        self._keepers = keepers
        self._homes = homes
        self._given = given
        self._fewest_agents = fewest_agents

        # What the hosts' run folders hold, as of the last `refresh`.
        self._records: list[RecordedRun] = []  # of whatever run
        self._run: RecordedRun | None = None  # the newest of this run's
        self._occupied: list[str] = []  # the hosts whose folder is not empty

        # What they held before this launch. Without --resume, none of it is this run's.
        self._strangers: set[str] = set()  # the ids of those runs
        self.refresh()
        self._occupied_at_first = self._occupied
        if not given.get("resume"):
            self._strangers = {run.id for run in self._records}
            self._run = None

        # Who is away, and what earlier attempts have changed.
        recorded_absent: list[int] = self._run.absent if self._run else []
        self._kept_away = agent_numbers(given.get("absent", recorded_absent))  # by the user, for the whole launch
        self._absent: Collection[int] = recorded_absent  # from the last attempt, for whatever reason
        self._returned_at: dict[int, int] = {}  # see `Situation`
        self._reasons: dict[int, str] = {}  # why each agent is absent from the last `placement`
        self._has_moved = False
        self._uses_absent = False  # once an attempt has had --absent, each later one must overrule the record
        self._check_fewest_agents()

    def _check_fewest_agents(self) -> None:
        record_may_be_lost = self._given.get("resume") and self.lost and not self._run
        if self._fewest_agents and self._fewest_agents > self.agents and not record_may_be_lost:
            raise InputError(f"--min-agents is {self._fewest_agents}, but the job has only {self.agents}. Lower it.")

    def refresh(self) -> None:
        """Ask the hosts anew."""
        answering = self._keepers.answering()
        reachable = connected(answering, self._keepers.cut_links(answering))
        folders = self._keepers.results(reachable, "folder", folder=self.out)
        self.usable = list(folders)
        self.newest_checkpoint = max((folder["newest_checkpoint"] for folder in folders.values()), default=0)
        self._occupied = [host for host, folder in folders.items() if folder["occupied"]]
        self._records = [RecordedRun(*folder["run"]) for folder in folders.values() if folder["run"]]
        own_records = [run for run in self._records if run.id not in self._strangers]
        if self._run:
            own_records.insert(0, self._run)  # its host may be lost by now
        copies = [run for run in own_records if run.id == own_records[0].id]
        self._run = max(copies, key=lambda run: (run.revision, run.has_checkpoint), default=None)

    @property
    def lost(self) -> list[str]:
        return [host for host in self._keepers.names if host not in self.usable]

    @property
    def agents(self) -> int:
        if self._run:
            return self._run.agents
        return self._given.get("agents") or len(self._homes)

    def placement(self) -> Placement:
        """The best one on the usable hosts. Raises NoPlacementError if there is none."""
        if self._job_will_refuse():
            self._reasons = {}
            return Placement(tuple(self._homes), absent=tuple(self._kept_away))
        if self._is_undisturbed():
            return Placement(tuple(self._homes))
        if not self._run and self._given.get("resume") and self._occupied and self._homes[0] in self.lost:
            raise NoPlacementError("no host that is left has the run's record")

        paths = self._paths()
        run_id = self._run.id if self._run else None
        held = self._keepers.results(
            self.usable, "holdings", folder=self.out, run_id=run_id, agents=self.agents, paths=paths
        )
        data = paths["data"] or ""
        situation = Situation(
            homes=self._homes,
            agents=self.agents,
            run_id=run_id,
            has_checkpoint=bool(self._run and self._run.has_checkpoint),
            in_order="{rank}" in data or names_factory(data),
            kept_away=self._kept_away,
            absent=self._absent,
            fewest_agents=self._fewest_agents or (self.agents + 1) // 2,
            is_searching=bool(self._run and self._run.is_searching),
            returned_at=self._returned_at,
        )
        usable = {host: Holdings(*values) for host, values in held.items()}
        placement = place(situation, usable)
        self._reasons = {agent: why_absent(agent, situation, usable) for agent in placement.absent}
        return placement

    def reasons_for_absence(self) -> list[str]:
        """For the last `placement`, each once."""
        return list(dict.fromkeys(self._reasons.values()))

    def _job_will_refuse(self) -> bool:
        """Whether the input is bad. The job is then started as it was asked for, to say why in its own words."""
        all_agents = set(range(self.agents))
        if self._kept_away and not self._run:
            return not self.lost  # --absent needs a run, but a lost host may have its record
        too_many_ranks = len(self._homes) > self.agents
        leaves_some_of_the_agents = set(self._kept_away) < all_agents
        return too_many_ranks or not leaves_some_of_the_agents

    def _is_undisturbed(self) -> bool:
        """Whether every agent's files are where they have always been, so that no host need be asked for them."""
        if self.lost or self._has_moved or self._absent or self._kept_away:
            return False
        no_folder_is_lost = set(self._homes) <= set(self._occupied)
        return no_folder_is_lost or not self._run

    def _paths(self) -> dict[str, str | None]:
        recorded = self._run.paths if self._run else {name: getattr(Options, name) for name in PATH_OPTIONS}
        return {name: self._given.get(name, recorded[name]) for name in PATH_OPTIONS}

    def adopt(self, placement: Placement, is_restart: bool) -> list[str]:
        """Note that the job starts in this way, and return the flags that must follow the user's own."""
        flags = [f"--out={self.out}"]
        # A job that was killed before it could refuse an occupied folder must not then resume what is in there.
        if is_restart and set(placement.hosts).isdisjoint(self._foreign_folders()):
            flags.append("--resume")
        self._uses_absent |= bool(placement.absent or self._absent)
        if self._uses_absent:
            flags.append(f"--absent={','.join(map(str, placement.absent)) or 'none'}")
        for agent in set(self._absent) - set(placement.absent):
            self._returned_at[agent] = self.newest_checkpoint
        self._absent = placement.absent
        self._has_moved |= bool(placement.moved)
        return flags

    def _foreign_folders(self) -> list[str]:
        """The hosts whose run folder holds something other than this run."""
        return [] if self._run else self._occupied_at_first
