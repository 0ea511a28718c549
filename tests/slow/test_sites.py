"""Sites whose links are cut, and which are killed, at seeded moments."""

import random
import time
from contextlib import ExitStack

import pytest

from tests.support import jobs
from tests.support.sampling import FULL
from tests.support.sites import behind_relays

pytestmark = pytest.mark.slow

LOOPS = 40
METHODS = [
    ("--hidden=3", "--inner-steps=3"),
    ("--hidden=3", "--tune", "--compress=4"),
    ("--model=logistic", "--algorithm=dsgt", "--inner-steps=4"),
    ("--model=logistic", "--tune", "--l2=0.01"),
]


def start(sites, name, method, out, *more):
    words = [*method, f"--outer-loops={LOOPS}", "--checkpoint-every=3", "--timeout=60", f"--out={out}"]
    return sites.train(name, *words, *more)


@pytest.fixture(scope="module")
def calm_results(tmp_path_factory):
    """Of each method, as they are asked for."""
    results = {}

    def result(method):
        if method not in results:
            with ExitStack() as cleanup:
                sites, _ = behind_relays(tmp_path_factory.mktemp("calm"), cleanup)
                sites.write_tables()
                for job in [start(sites, name, method, "run") for name in sites.names]:
                    jobs.finish(job)
            results[method] = (jobs.model_bits(sites.home / "ash/run"), jobs.metric_rows(sites.home / "ash/run"))
        return results[method]

    return result


@pytest.mark.parametrize("seed", range(50 if FULL else 6))
def test_the_same_bits_through_cut_links_and_killed_sites(tmp_path, calm_results, seed):
    rng = random.Random(seed)
    method = METHODS[seed % len(METHODS)]
    with ExitStack() as cleanup:
        sites, relays = behind_relays(tmp_path, cleanup)
        sites.write_tables()
        running = {name: cleanup.enter_context(start(sites, name, method, "run")) for name in sites.names}

        def has_reached(loop):
            if rng.random() < 0.02:
                rng.choice(relays).cut()
            assert all(job.process.poll() in (None, 0) for job in running.values()), [
                job.output for job in running.values()
            ]
            return len(jobs.metric_rows(tmp_path / "ash/run")) >= loop

        for loop in sorted(rng.choice([0, 0, *range(LOOPS // 2)]) for _ in range(2)):
            if not loop:  # during the start, the meeting or set-up
                time.sleep(rng.uniform(0.5, 2))
            jobs.eventually(lambda loop=loop: has_reached(loop), pause=0.005)
            if len(jobs.metric_rows(tmp_path / "ash/run")) > 3 * LOOPS // 4:  # A run that has ended waits for nobody.
                break
            killed = rng.sample(sites.names, rng.choice([1, 1, 2]))
            for name in killed:
                running[name].process.kill()
            for name in killed:
                running[name].process.wait()
                running[name] = cleanup.enter_context(start(sites, name, method, "run", "--resume"))
        jobs.eventually(lambda: has_reached(LOOPS), pause=0.005)
        for job in running.values():
            assert job.wait(90).code == 0, job.output
    for name in sites.names:
        folder = tmp_path / name / "run"
        assert (jobs.model_bits(folder), jobs.metric_rows(folder)) == calm_results(method)
