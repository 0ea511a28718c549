"""Check the MPI library, launcher, threads and shared memory, and make a test exchange. Run it as you run jobs.

With --sites and --key, check the cards and the links to the other sites, which all run it at about the same time.
"""

import math
from pathlib import Path

from ..config import read_config
from ..errors import EXIT_FAILED
from ..options import Options
from ..runtime import failed_start
from .arguments import Parser
from .train import join_job

TIMEOUT = 60.0  # seconds; the checks are quick, so a wait this long is a hang
SITES_SECONDS = 30.0


def run(words: list[str]) -> int:
    parser = Parser("doctor", __doc__)
    parser.add_argument("--config", metavar="FILE", help="a TOML file that may set --sites and --key")
    parser.add_argument(
        "--timeout", type=float, default=SITES_SECONDS, metavar="X", help="seconds to wait for other sites"
    )
    parser.add_argument("--sites", metavar="FOLDER", help="with every site's card")
    parser.add_argument("--key", metavar="FILE", help="this site's")
    arguments = parser.parse_args(words)
    config = read_config(arguments.config) if arguments.config else {}
    options = Options(
        sites=arguments.sites or config.get("sites"), key=arguments.key or config.get("key"), timeout=arguments.timeout
    )
    if options.sites and options.key:
        return _examine_links(Path(options.sites), Path(options.key), options.timeout)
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


def _examine_links(cards: Path, key: Path, seconds: float) -> int:
    from ..sites.doctor import examine_links

    code = 0
    for finding in examine_links(cards, key, seconds or math.inf):
        print(f"{finding.level:8} {finding.topic:14} {finding.text}")
        if finding.level == "error":
            code = EXIT_FAILED
    return code
