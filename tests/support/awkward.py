"""Seeded problems of the kinds that trouble an optimizer, and their pooled optima by scipy."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from destress_mpi import Options, train

TRAITS = ("collinear", "constant", "one-hot", "separable", "wide", "rare class", "badly scaled", "offset")
TOPOLOGIES = ("er:0.3", "er:0.3", "ring", "grid", "star", "path", "complete")


@dataclass
class Awkward:
    """A problem: its data, the TRAITS that it has, and the options that it is trained with."""

    rows: np.ndarray
    labels: np.ndarray
    traits: list
    options: dict

    def __str__(self):
        return f"{self.rows.shape} {self.traits} {self.options}"

    def tuned(self, **more):
        return train(self.rows, self.labels, Options(**self.options | more, tune=True))


def _columns(rng, traits):
    if "wide" in traits:
        count = int(rng.integers(40, 80))
        width = int(rng.integers(100, 200))
    else:
        count = int(rng.integers(100, 600))
        width = int(rng.integers(3, 20))
    rows = rng.standard_normal((count, width)) + rng.uniform(0, 1.5) * rng.standard_normal((count, 1))
    if "collinear" in traits:
        rows = np.column_stack([rows, rows[:, 0] + rows[:, 1], rows[:, 2]])
    if "one-hot" in traits:
        for levels in rng.integers(2, 12, size=2):
            shares = rng.dirichlet(np.full(levels, 0.7))
            rows = np.column_stack([rows, np.eye(levels)[rng.choice(levels, count, p=shares)]])
    return rows


def _labels(rng, traits, rows, model):
    classes = int(rng.integers(3, 6)) if model == "softmax" else 2
    scores = rows @ rng.standard_normal((rows.shape[1], classes)) / np.sqrt(rows.shape[1]) * rng.uniform(0.5, 3)
    noise = 0.0 if "separable" in traits else 1.0
    if model == "least-squares":
        return scores[:, 0] + noise * rng.standard_normal(len(rows)) + rng.choice([0.0, 20.0])
    scores += noise * rng.gumbel(size=scores.shape)
    if "rare class" in traits:
        lead = scores[:, 0] - scores[:, 1:].max(axis=1)
        scores[:, 0] -= np.sort(lead)[-int(rng.integers(3, 8))]
    return np.unique(scores.argmax(axis=1), return_inverse=True)[1]


def _in_odd_units(rng, traits, rows):
    if "offset" in traits:  # such as a year
        rows = rows + rng.choice([0.0, 0.0, 10.0, 200.0], rows.shape[1])
    if "constant" in traits:
        rows = np.column_stack([rows, np.ones(len(rows)), np.full(len(rows), rng.choice([0.0, 7.3]))])
    if "badly scaled" in traits:
        rows = rows * 10 ** rng.uniform(-3, 3, rows.shape[1])
    return rows


def awkward_problem(seed):
    """A linear model's problem with one to three of the traits."""
    rng = np.random.default_rng([18, seed])
    traits = rng.choice(TRAITS, rng.integers(1, 4), replace=False).tolist()
    model = str(rng.choice(["logistic", "logistic", "softmax", "least-squares"]))
    rows = _columns(rng, traits)
    labels = _labels(rng, traits, rows, model)
    options = {
        "model": model,
        "agents": int(rng.integers(2, 21)),
        "topology": str(rng.choice(TOPOLOGIES)),
        "partition": str(rng.choice(["random", "label"])),
        "dtype": str(rng.choice(["float64", "float32"])),
        "l2": float(rng.choice([0, 0, 0, 1e-4, 1e-2])),
        "seed": seed,
    }
    return Awkward(_in_odd_units(rng, traits, rows), labels, traits, options)


def pooled_optimum(problem):
    """The least loss on all rows together. It is sought in whitened coordinates, where scipy has an easy time."""
    labels = problem.labels
    model = problem.options["model"]
    l2 = problem.options["l2"]
    design = np.column_stack([problem.rows, np.ones(len(labels))])
    stacked = np.vstack([design / np.sqrt(len(labels)), np.sqrt(l2) * np.eye(design.shape[1])])
    lengths = np.linalg.norm(stacked, axis=0)
    lengths[lengths == 0] = 1
    _, values, directions = np.linalg.svd(stacked / lengths, full_matrices=False)
    kept = values > 1e-10 * values[0]
    whitening = directions[kept].T / values[kept] / lengths[:, None]
    outputs = labels.max() + 1 if model == "softmax" else 1

    def loss_and_gradient(whitened):
        weights = whitening @ whitened.reshape(-1, outputs)
        scores = design @ weights
        if model == "least-squares":
            slopes = scores - labels[:, None]
            losses = slopes**2 / 2
        else:
            if model == "logistic":
                scores = np.column_stack([np.zeros(len(labels)), scores])
            truth = np.eye(scores.shape[1])[labels]
            losses = logsumexp(scores, axis=1) - (scores * truth).sum(axis=1)
            slopes = (softmax(scores, axis=1) - truth)[:, -outputs:]
        gradient = design.T @ slopes / len(labels) + l2 * weights
        return losses.mean() + l2 / 2 * np.sum(weights**2), (whitening.T @ gradient).ravel()

    settings = {"maxiter": 5000, "maxcor": 50, "ftol": 1e-13, "gtol": 1e-9}
    return minimize(
        loss_and_gradient, np.zeros(kept.sum() * outputs), jac=True, method="L-BFGS-B", options=settings
    ).fun
