"""The estimators in one process."""

import pickle
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
from scipy.sparse import coo_array
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from destress_mpi import DestressClassifier, DestressRegressor, InputError, Options, RunError, train
from tests.support.jobs import Job, finish

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(120, 3))
VALUES = ROWS @ [2.0, -1.0, 0.0] + 0.3 * RNG.normal(size=120)
LABELS = (VALUES > 0).astype(int)
SITES = RNG.choice(["north", "east", "west"], 120)
TABLE = pd.DataFrame({"a": ROWS[:, 0], "b": ROWS[:, 1], "ward": SITES, "kind": pd.Categorical(["x", "y"] * 60)})


def quick(model="softmax", options=None, **more):
    return DestressClassifier(model, l2=0.01, options={"outer_loops": 10} | (options or {}), **more)


def test_without_arguments_the_model_is_chosen():
    classifier = DestressClassifier().fit(1000 * ROWS[:80], LABELS[:80])
    assert classifier.run_.summary["auto"]["trials"] > 0
    assert classifier.score(1000 * ROWS[80:], LABELS[80:]) > 0.85


@pytest.mark.parametrize(
    "classes",
    [
        np.array([False, True]),
        np.array([-1, 7], np.int8),
        np.array([2**63 + 1, 2**63 + 2], np.uint64),
        np.array([0.1, 2.5], np.float32),
        np.array(["007", "7"]),
        np.array(["Yes", "yes"], object),
        np.array(["", "nan"]),
    ],
)
def test_labels_keep_their_values_and_dtype(classes):
    classifier = quick().fit(TABLE, classes[LABELS])
    np.testing.assert_array_equal(classifier.classes_, classes, strict=True)
    positions = quick().fit(TABLE, LABELS).predict(TABLE)
    np.testing.assert_array_equal(classifier.predict(TABLE), classes[positions], strict=True)


def test_many_whole_numbers_are_classes_to_a_classifier():
    labels = 7 * np.arange(40) ** 2
    np.testing.assert_array_equal(quick().fit(np.eye(40), labels).predict(np.eye(40)), labels)


@pytest.mark.parametrize("labels", [LABELS, np.c_[LABELS, VALUES]])
def test_a_regressor_regresses_on_whole_numbers_and_on_several_columns(labels):
    predictions = DestressRegressor("least-squares").fit(ROWS, labels).predict(ROWS)
    np.testing.assert_allclose(predictions, LinearRegression().fit(ROWS, labels).predict(ROWS), atol=1e-4)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"yes": 4}, {"no": 2, "yes": 0.5, "unseen": 9}])
def test_the_probabilities_are_scikit_learns(class_weight):
    labels = np.where(VALUES > 1, "yes", "no")
    ours = DestressClassifier("logistic", l2=0.05, class_weight=class_weight, options={"penalise_intercept": False})
    theirs = LogisticRegression(C=1 / (0.05 * len(ROWS)), class_weight=class_weight, tol=1e-10).fit(ROWS, labels)
    np.testing.assert_allclose(ours.fit(ROWS, labels).predict_proba(ROWS), theirs.predict_proba(ROWS), atol=1e-4)


@pytest.mark.parametrize(
    "form", [np.asarray, coo_array, pd.DataFrame, lambda rows: pa.table(list(rows.T), list("abc"))]
)
def test_each_group_is_an_agent(form):
    classifier = quick(topology="path", random_state=3, tune=False, options={"step_size": 0.1})
    classifier.fit(form(ROWS), LABELS, groups=SITES)
    members = [site == SITES for site in ["east", "north", "west"]]
    options = Options(model="softmax", l2=0.01, outer_loops=10, agents=3, topology="path", seed=3, step_size=0.1)
    run = train([ROWS[rows] for rows in members], [LABELS[rows] for rows in members], options)
    np.testing.assert_allclose(classifier.run_.x, run.x, atol=1e-12)


def test_a_frame_is_read_as_train_reads_it():
    table = TABLE.assign(b=TABLE.b.mask(TABLE.b > 1))
    classifier = quick(options={"missing": "mean"}).fit(table, pd.Series(LABELS))
    run = train(table, LABELS, Options(model="softmax", l2=0.01, outer_loops=10, tune=True, missing="mean"))
    np.testing.assert_array_equal(classifier.predict_proba(table), run.probabilities(table))
    assert classifier.feature_names_in_.tolist() == ["a", "b", "ward", "kind"]
    assert classifier.n_features_in_ == 4


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.lengthy
def test_a_search_over_a_pipeline_is_the_same_in_parallel(backend):
    pipeline = make_pipeline(StandardScaler(), quick(agents=2))
    with joblib.parallel_config(backend):
        search = GridSearchCV(pipeline, {"destressclassifier__l2": [1e3, 0.01]}, scoring="neg_log_loss", n_jobs=2)
        search.fit(ROWS, LABELS)
    assert search.best_params_ == {"destressclassifier__l2": 0.01}
    assert search.best_score_ == pytest.approx(cross_val_score(pipeline, ROWS, LABELS, scoring="neg_log_loss").mean())


def test_routed_groups_reach_the_splitter_and_the_fit():
    with sklearn.config_context(enable_metadata_routing=True):
        classifier = quick().set_fit_request(groups=True)
        folds = cross_validate(
            classifier, ROWS, LABELS, cv=GroupKFold(3), params={"groups": SITES}, return_estimator=True
        )
    assert [fitted.run_.summary["agents"] for fitted in folds["estimator"]] == [2, 2, 2]


def test_a_pickle_predicts_without_mpi(tmp_path):
    classifier = quick("mlp", hidden=4).fit(TABLE, LABELS)
    expected = classifier.predict_proba(TABLE)
    (tmp_path / "fitted").write_bytes(pickle.dumps((classifier, TABLE, expected)))
    script = (
        "import pickle, sys, destress_mpi; assert 'sklearn' not in sys.modules; sys.modules['mpi4py'] = None;"
        "classifier, table, expected = pickle.load(open('fitted', 'rb'));"
        "assert abs(classifier.predict_proba(table) - expected).max() < 1e-12"
    )
    finish(Job([sys.executable, "-c", script], cwd=tmp_path))


class Line:
    def initial(self, rng):
        self.was_used = True
        return np.zeros(3)

    def loss_and_gradient(self, x, rows, labels):
        errors = rows @ x - labels
        return errors @ errors / len(rows) / 2, rows.T @ errors / len(rows)

    def predict(self, x, rows):
        return rows @ x


def test_a_model_of_ones_own_is_copied_and_trained():
    regressor = pickle.loads(pickle.dumps(DestressRegressor(Line()).fit(ROWS, VALUES)))
    assert regressor.score(ROWS, VALUES) > 0.95
    assert not hasattr(regressor.model, "was_used")


def test_a_good_fit_is_quiet():
    with warnings.catch_warnings(action="error"):
        quick().fit(ROWS, LABELS, SITES).predict(ROWS)


def test_overfitting_is_a_warning():
    noise = np.random.default_rng(1).normal(size=(120, 100))
    with pytest.warns(UserWarning, match="has overfitted"):
        quick().fit(noise[:60], SITES[:60], test=(noise[60:], SITES[60:]))


def test_a_run_that_is_far_from_converged_is_a_warning():
    with pytest.warns(ConvergenceWarning, match="tune=True"):
        DestressClassifier("logistic", tune=False, options={"outer_loops": 1, "tol": 1e-20}).fit(ROWS, LABELS)


def test_a_value_that_auto_overrides_is_a_warning():
    with pytest.warns(UserWarning, match="name a model to train with l2=0"):
        DestressRegressor(l2=0, options={"outer_loops": 2}).fit(ROWS, VALUES)


def test_divergence_raises_and_leaves_no_model():
    regressor = DestressRegressor("least-squares").fit(ROWS, VALUES)
    with pytest.raises(RunError, match=r"diverged.*Lower step_size"):
        regressor.set_params(tune=False, options={"step_size": 1e6}).fit(ROWS, VALUES)
    with pytest.raises(NotFittedError):
        regressor.predict(ROWS)


@pytest.mark.parametrize(
    ("classifier", "arguments", "message"),
    [
        (quick(options={"sale": "max"}), {}, "no field of Options"),
        (quick(options={"seed": 1}), {}, "parameter random_state"),
        (quick(options={"task": "regression"}), {}, "sets itself"),
        (DestressClassifier(options=Options()), {}, "must be a dict"),
        (quick("least-squares"), {}, "not for classification"),
        (quick(class_weight={"1": 5}), {}, "the classes are 0, 1"),
        (quick(agents=2), {"groups": SITES}, "there are 3 groups"),
        (quick(), {"groups": SITES[1:]}, "inconsistent numbers"),
        (quick(), {"groups": [None, *SITES[1:]]}, r"groups\[0\] is missing"),
        (quick(), {"groups": pd.Series(SITES)[::-1]}, "groups has the index of X in another order"),
        (quick(), {"y": pd.Series(LABELS)[::-1]}, "y has the index of X in another order"),
        (quick(), {"y": [np.nan, *SITES[1:]]}, r"y\[0\] is missing"),
        (quick(), {"y": [1, *SITES[1:]]}, "both texts and numbers"),
        (quick(), {"y": VALUES}, "continuous"),
        (quick(), {"test": (TABLE, SITES)}, "some labels are texts"),
    ],
)
def test_bad_input_is_refused(classifier, arguments, message):
    with pytest.raises(ValueError, match=message):
        classifier.fit(**{"X": TABLE, "y": LABELS} | arguments)


def test_a_class_that_loses_all_its_rows_is_refused():
    rows = np.where((SITES == "east")[:, None], np.nan, ROWS)
    with pytest.raises(InputError, match="classes east was dropped"):
        quick(options={"missing": "drop"}).fit(rows, SITES)
