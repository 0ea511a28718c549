"""--model auto predicts about as well as scikit-learn does on the pooled rows."""

import pytest

from launch.benchmarks.auto import quality
from launch.benchmarks.tables import made_up_tables, public_tables

pytestmark = pytest.mark.slow


def assert_close_to_scikit_learn(tables):
    rows = list(quality(tables))
    print(*rows, sep="\n")
    assert max(float(row["ratio"]) for row in rows) <= 1.1
    assert max(int(row["most rounds"]) for row in rows) <= 1000


def test_on_made_up_tables():
    assert_close_to_scikit_learn(made_up_tables())


def test_on_public_tables(public_data):
    assert_close_to_scikit_learn(public_tables(public_data))
