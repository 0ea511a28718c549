"""scikit-learn's own checks, with no exception declared."""

import pytest
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from destress_mpi import DestressClassifier, DestressRegressor

QUICK = [
    DestressClassifier("softmax", l2=0.01, options={"outer_loops": 10}),
    DestressRegressor("least-squares"),  # Weights equal repeated rows to 1e-7 only once a fit has converged.
]
DEFAULT = [pytest.param(kind(), marks=pytest.mark.slow) for kind in (DestressClassifier, DestressRegressor)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", QUICK + DEFAULT, ids=lambda estimator: f"{estimator._task}-{estimator.model}")
@pytest.mark.lengthy
def test_scikit_learns_checks_pass(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) > 40
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
