"""Check the MPI library, launcher, threads and shared memory, and make a test exchange. Run it as you run jobs."""

from ..errors import EXIT_FAILED
from ..runtime import failed_start
from .arguments import Parser
from .train import join_job

TIMEOUT = 60.0  # seconds; the checks are quick, so a wait this long is a hang


def run(words: list[str]) -> int:
    Parser("doctor", __doc__).parse_args(words)
    team = join_job(with_mpi=True)
    if isinstance(team, int):
        return team
    with failed_start.importing(team.carrier):
        from .diagnosis import examine  # it loads numpy, which must wait until the threads are set

    team.timeout = TIMEOUT
    with team.running():
        findings = examine(team)
    if team.rank == 0:
        for finding in findings:
            print(f"{finding.level:8} {finding.topic:14} {finding.text}")
    team.leave()
    if any(finding.level == "error" for finding in findings):
        return EXIT_FAILED
    return 0
