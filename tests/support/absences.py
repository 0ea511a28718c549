"""Runs that lose agents and get them back."""

from destress_mpi import Options, train

from . import jobs, reference
from .problems import classification, write_plain

EXAMPLES = jobs.ROOT / "docs/examples"
RIDGE = 0.05
SITE_ENDS = [20, 55, 70, 110, 135, 160]


def stopping_at(outer):
    return lambda progress: progress.outer == outer


def label_sorted_sites():
    X, y = classification(SITE_ENDS[-1])
    order = y.argsort(kind="stable")
    return [(X[order[start:end]], y[order[start:end]]) for start, end in zip([0, *SITE_ENDS], SITE_ENDS, strict=False)]


def gradient_norm_sq(sites, x):
    gradient = reference.Logistic(sites, 0.0).global_gradient(x) + RIDGE * x
    return gradient @ gradient


def check_convergence(folder, **options):
    """Sites 0 and 4 leave a run that is under way, with their files, and return once it has converged."""
    sites = label_sorted_sites()
    paths = [folder / f"site-{agent}.h5" for agent in range(len(sites))]
    for path, site in zip(paths, sites, strict=True):
        write_plain(path, *site)
    options |= {"data": folder / "site-{rank}.h5", "agents": len(sites), "out": folder / "run", "resume": True}
    options |= {"model": "logistic", "l2": RIDGE, "tol": 1e-16, "max_rounds": 60_000}
    options.setdefault("batch_size", 40)  # whole shards, without which a method that only tracks is not exact
    assert train(options=Options(**options), callback=stopping_at(3)).status == "interrupted"

    for agent in (0, 4):
        paths[agent].unlink()
    run = train(options=Options(**options, absent="0,4"))
    assert run.status == "converged"
    assert gradient_norm_sq([sites[agent] for agent in (1, 2, 3, 5)], run.x) < 1e-16
    assert gradient_norm_sq(sites, run.x) > 1e-5

    for agent in (0, 4):
        write_plain(paths[agent], *sites[agent])
    run = train(options=Options(**options, absent="none"))
    assert run.status == "converged"
    assert gradient_norm_sq(sites, run.x) < 1e-16
