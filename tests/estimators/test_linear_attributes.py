"""coef_, intercept_ and decision_function, against scikit-learn's."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from destress_mpi import DestressClassifier, DestressRegressor
from tests.support.problems import classification


@pytest.mark.parametrize(("model", "classes"), [("logistic", 2), ("softmax", 2), ("softmax", 3)])
def test_a_classifiers_are_in_the_columns_own_units(model, classes):
    rows, labels = classification(200, 3, classes)
    rows = rows * [1, 10, 0.1] + [0, 20, 1]
    ours = DestressClassifier(model, agents=3, options={"scale": "standard"}).fit(rows, labels)
    theirs = LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-12).fit(rows, labels)
    for name in ("coef_", "intercept_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5, strict=True)
    np.testing.assert_allclose(ours.decision_function(rows), theirs.decision_function(rows), atol=1e-5, strict=True)


@pytest.mark.parametrize("shape", [(60,), (60, 2)])
def test_a_regressors(shape):
    rows, _ = classification(60, 3)
    values = np.random.default_rng(1).standard_normal(shape)
    ours = DestressRegressor("least-squares").fit(rows, values)
    theirs = LinearRegression().fit(rows, values)
    for name in ("coef_", "intercept_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8, strict=True)
    assert not hasattr(ours, "decision_function")


@pytest.mark.filterwarnings("ignore")
def test_a_text_column_has_a_weight_for_each_category_in_its_place():
    rows, labels = classification(60, 2)
    table = pd.DataFrame({"ward": np.where(rows[:, 0] > 0, "b", "a"), "age": 50 + 9 * rows[:, 1]})
    ours = DestressRegressor("least-squares", options={"scale": "standard"}).fit(table, labels)
    encoded = np.column_stack([table.ward == "a", table.ward == "b", table.age])
    np.testing.assert_allclose(encoded @ ours.coef_ + ours.intercept_, ours.predict(table))


def test_a_network_that_auto_chose_has_scores_but_no_coefficients():
    rows, _ = classification(150, 2)
    ours = DestressClassifier()
    assert not hasattr(ours, "coef_") and not hasattr(DestressClassifier("mlp"), "decision_function")
    chances = ours.fit(rows, rows[:, 0] * rows[:, 1] > 0).predict_proba(rows)
    assert not hasattr(ours, "coef_") and not hasattr(ours, "intercept_")
    np.testing.assert_allclose(1 / (1 + np.exp(-ours.decision_function(rows))), chances[:, 1], atol=1e-12)


def test_the_table_names_the_classes_as_they_came():
    rows, labels = classification(90, 2, 3)
    run = DestressClassifier("softmax").fit(rows, labels + 1).run_
    assert [name[0] for name in run.coefficients["name"]] == list("222333") and "rather than 1" in run.describe()
