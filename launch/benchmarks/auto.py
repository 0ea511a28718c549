"""--model auto --tune on 8 agents, beside scikit-learn on the pooled rows: the test loss, and the time."""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import accuracy_score, log_loss, root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from destress_mpi import Options, Run, train
from destress_mpi.arrays import Array

from .jobs import Row, Settings
from .rows import costs
from .tables import HOSPITALS, Table, hospital, joined, large_tables, made_up_tables, public_tables

AGENTS = 8
SPLITS = 5
TEST_SHARE = 0.25
LOG_LOSS_FLOOR = 0.05  # added to both log losses, whose ratio would mean nothing near zero


class Split(NamedTuple):
    """A table's training and test rows."""

    train: Table
    test: Table


class Contest(NamedTuple):
    """The test losses and the seconds on one split."""

    ours: float
    linear: float
    network: float
    chosen: str
    our_seconds: float
    their_seconds: float
    summary: dict[str, Any]


def split(table: Table, seed: int) -> Split:
    strata = table.labels if table.has_classes and np.bincount(table.labels).min() > 1 else None
    parts = train_test_split(*table, test_size=TEST_SHARE, random_state=seed, stratify=strata)
    train_rows, test_rows, train_labels, test_labels = parts
    return Split(Table(train_rows, train_labels), Table(test_rows, test_labels))


def _auto(rows: Any, labels: Any, agents: int, seed: int, task: str = "classification") -> Run:
    return train(rows, labels, Options(model="auto", tune=True, agents=agents, seed=seed, task=task))


def _rivals(rows: Table, test: Table, seed: int) -> tuple[float, float]:
    """The test losses of scikit-learn's cross-validated linear model, and of its early-stopped network."""
    scaler = StandardScaler().fit(rows.rows)
    features = scaler.transform(rows.rows)
    test_features = scaler.transform(test.rows)
    if rows.has_classes:
        linear = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000).fit(features, rows.labels)
        network = MLPClassifier(early_stopping=True, max_iter=1000, random_state=seed).fit(features, rows.labels)
        return (
            log_loss(test.labels, linear.predict_proba(test_features)),
            log_loss(test.labels, network.predict_proba(test_features)),
        )
    mean = rows.labels.mean()
    deviation = rows.labels.std()
    standardised = (rows.labels - mean) / deviation  # or the network would be no rival
    linear = RidgeCV(np.logspace(-4, 4, 17)).fit(features, rows.labels)
    network = MLPRegressor(early_stopping=True, max_iter=1000, random_state=seed).fit(features, standardised)
    return (
        root_mean_squared_error(test.labels, linear.predict(test_features)),
        root_mean_squared_error(test.labels, mean + deviation * network.predict(test_features)),
    )


def contest(table: Table, seed: int) -> Contest:
    rows, test = split(table, seed)
    started = time.perf_counter()
    run = _auto(*rows, AGENTS, seed, "classification" if table.has_classes else "regression")
    trained = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        linear, network = _rivals(rows, test, seed)
    ended = time.perf_counter()
    if table.has_classes:
        ours = log_loss(test.labels, run.probabilities(test.rows))
    else:
        ours = root_mean_squared_error(test.labels, run.predict(test.rows))
    summary = run.summary
    return Contest(ours, linear, network, summary["options"]["model"], trained - started, ended - trained, summary)


def quality(tables: dict[str, Table], splits: int = SPLITS) -> Iterator[Row]:
    for name, table in tables.items():
        contests = [contest(table, seed) for seed in range(splits)]
        floor = LOG_LOSS_FLOOR if table.has_classes else 0.0
        ours = median(each.ours for each in contests)
        linear = median(each.linear for each in contests)
        network = median(each.network for each in contests)
        ((chosen, count),) = Counter(each.chosen for each in contests).most_common(1)
        yield {
            "table": name,
            "chosen": f"{chosen} ({count} of {splits})",
            "ours": f"{ours:.3g}",
            "linear": f"{linear:.3g}",
            "network": f"{network:.3g}",
            "ratio": f"{(ours + floor) / (min(linear, network) + floor):.2f}",
            "seconds": f"{median(each.our_seconds for each in contests):.2f}",
            "their two fits": f"{median(each.their_seconds for each in contests):.2f}",
            **costs([each.summary for each in contests]),
            "most rounds": str(max(each.summary["rounds"] + each.summary["setup_rounds"] for each in contests)),
        }


def _predictor_of_one_site(table: Table, seed: int) -> Callable[[Array], Array]:
    """A site whose training rows have one class can only ever predict that."""
    if len(set(table.labels.tolist())) == 1:
        return lambda rows: np.full(len(rows), table.labels[0])
    return _auto(*table, 1, seed).predict


def hospitals(settings: Settings) -> Iterator[Row]:
    """Each hospital's own model beside that of all four, both on its own test rows."""
    scores: dict[str, list[list[float]]] = {name: [] for name in HOSPITALS}
    for seed in range(SPLITS):
        splits = {name: split(hospital(settings.public, name), seed) for name in HOSPITALS}
        rows, labels = zip(*(each.train for each in splits.values()), strict=True)
        together = _auto(list(rows), list(labels), len(HOSPITALS), seed)
        everyone = joined([each.test for each in splits.values()])
        for name, (own_rows, own_test) in splits.items():
            alone = _predictor_of_one_site(own_rows, seed)
            tests = [(predict, test) for test in (own_test, everyone) for predict in (alone, together.predict)]
            scores[name].append([accuracy_score(test.labels, predict(test.rows)) for predict, test in tests])
    columns = ("alone", "together", "alone, on all four", "together, on all four")
    for name, by_split in scores.items():
        medians = np.median(by_split, axis=0)
        yield {"hospital": HOSPITALS[name]} | {key: f"{value:.1%}" for key, value in zip(columns, medians, strict=True)}


def auto(settings: Settings) -> list[Row]:
    with threadpool_limits(1):
        return list(quality(public_tables(settings.public) | made_up_tables() | large_tables()))
