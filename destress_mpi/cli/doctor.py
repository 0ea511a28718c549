"""Check the MPI library, launcher, threads and shared memory, and make a test exchange. Run it as you run jobs."""

from ..errors import EXIT_FAILED
from .arguments import Parser
from .train import join_job

TIMEOUT = 60.0


def run(words: list[str]) -> int:
    Parser("doctor", __doc__).parse_args(words)
    team = join_job()
    if isinstance(team, int):
        return team
    from ..runtime.diagnosis import examine

    team.timeout = TIMEOUT
    with team.running():
        findings = examine(team)
    for finding in findings if team.rank == 0 else []:
        print(f"{finding.level:8} {finding.topic:14} {finding.text}")
    team.leave()
    return EXIT_FAILED if any(finding.level == "error" for finding in findings) else 0
