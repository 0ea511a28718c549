"""A linear model's table, against statsmodels on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.sparse import csr_array

from destress_mpi import InputError, Options, train
from tests.support import jobs

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")
FAMILIES = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson}
COLUMNS = ["age", "ward", "dose", "sex"]


def patients(model, rows=300, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 12, rows),
            "ward": rng.choice(["east", "north", "west"], rows),
            "dose": rng.exponential(0.002, rows),
            "sex": rng.choice(["f", "m"], rows),
            "weight": rng.uniform(0.2, 3, rows),
            "patient": rng.integers(60, size=rows),
        }
    )
    scores = 0.03 * (table.age - 60) + 100 * table.dose + 0.5 * (table.ward == "west") + np.sin(table.patient) / 2
    labels = {
        "logistic": (scores + rng.logistic(size=rows) > 0).astype(int),
        "softmax": np.digitize(scores + rng.logistic(size=rows), [-0.5, 1]),
        "poisson": rng.poisson(np.exp(scores)),
        "least-squares": 1000 + 50 * (scores + rng.standard_normal(rows)),
    }
    return table.assign(y=labels[model])


def fit(table, model, columns=COLUMNS, **options):
    tags = [options[name] for name in ("row_weight", "subject") if name in options]
    options = {"model": model, "tune": True, "agents": 5, "scale": "standard"} | options
    return train(table[columns + tags], table.y, Options(**options))


def as_frame(run):
    return pd.DataFrame(run.coefficients).set_index("name")


def pooled(table, model, columns=COLUMNS, row_weight=None, subject=None):
    formula = "y ~ " + " + ".join(columns)
    weights = table[row_weight] if row_weight else np.ones(len(table))
    kind = {"cov_type": "HC0"} if row_weight else {}
    if subject:
        kind = {"cov_type": "cluster", "cov_kwds": {"groups": table[subject]}}
    if model == "least-squares":
        return smf.wls(formula, table, weights=weights).fit(**kind)
    return smf.glm(formula, table, family=FAMILIES[model](), var_weights=weights).fit(tol=1e-13, **kind)


def assert_same(found, result):
    expected = pd.concat([result.params, result.bse, result.conf_int()], axis=1)
    expected.index = [
        re.sub(r"\[T\.(.*)\]", r"=\1", name).replace("Intercept", "(intercept)") for name in expected.index
    ]
    assert sorted(found.index) == sorted(expected.index)
    found = found.loc[expected.index, ["estimate", "standard_error", "low", "high"]].to_numpy()
    errors = result.bse.to_numpy()[:, None]
    np.testing.assert_allclose(found / errors, expected / errors, rtol=0, atol=1e-6)


@pytest.mark.parametrize("model", ["logistic", "least-squares", "poisson"])
@pytest.mark.parametrize(
    "tags",
    [{}, {"row_weight": "weight"}, {"subject": "patient"}, {"row_weight": "weight", "subject": "patient"}],
    ids=str,
)
def test_estimates_errors_and_intervals_are_statsmodels(model, tags):
    table = patients(model)
    run = fit(table, model, **tags)
    assert_same(as_frame(run), pooled(table, model, **tags))
    assert ("robust" in run.describe()) == bool(tags) and "converged:" not in run.describe()


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "none"},
        {"scale": "max"},
        {"scale_labels": True, "row_weight": "weight"},
        {"scale_labels": True},
        {"agents": 30, "partition": "label"},
        {"agents": 1},
        {"topology": "base:1"},
        {"algorithm": "dsgt", "tol": 1e-16},
    ],
    ids=str,
)
def test_the_table_does_not_depend_on_how_it_was_trained(options):
    table = patients("least-squares", seed=1)
    result = pooled(table, "least-squares", row_weight=options.get("row_weight"))
    assert_same(as_frame(fit(table, "least-squares", **options)), result)


@pytest.mark.lengthy
def test_sites_on_real_ranks(tmp_path):
    table = patients("logistic")
    for site in range(3):
        table[table.patient % 3 == site].to_csv(tmp_path / f"{site}.csv", index=False)
    words = ["--data={rank}.csv", "--label=y", "--subject=patient", "--row-weight=weight", "--model=logistic", "--tune"]
    jobs.run(3, *words, "--out=run", cwd=tmp_path)
    jobs.run(None, "show", "run", "-o", "table.csv", cwd=tmp_path, env={"MPI4PY_LIBMPI": jobs.NO_MPI})
    result = pooled(table, "logistic", row_weight="weight", subject="patient")
    assert_same(pd.read_csv(tmp_path / "table.csv", index_col="name"), result)


@pytest.mark.lengthy
def test_the_hospitals_and_what_their_first_run_costs(tmp_path, public_data):
    jobs.run(None, "fetch", "heart", "--source", public_data / "heart", "-o", tmp_path)
    common = {"data": str(tmp_path / "{rank}.csv"), "label": "disease", "agents": 4, "tune": True}
    table = pd.concat([pd.read_csv(tmp_path / f"{site}.csv") for site in range(4)], ignore_index=True)
    result = pooled(table.rename(columns={"disease": "y"}), "logistic", table.columns.drop("disease"))
    assert_same(as_frame(train(options=Options(**common, model="logistic"))), result)
    summary = train(options=Options(**common, model="auto", test_fraction=0.3)).summary
    assert summary["rounds"] + summary["setup_rounds"] <= 500 and summary["global_sums"] <= 100


def test_classes_are_set_against_the_first():
    table = patients("softmax")
    found = as_frame(fit(table, "softmax", ["age", "dose"]))
    result = smf.mnlogit("y ~ age + dose", table).fit(disp=0)
    assert list(found.index[:4]) == ["1: (intercept)", "1: age", "1: dose", "2: (intercept)"]
    np.testing.assert_allclose(found.estimate, result.params.T.to_numpy().ravel(), rtol=1e-6)
    np.testing.assert_allclose(found.standard_error, result.bse.T.to_numpy().ravel(), rtol=1e-6)
    assert found.odds_ratio["2: age"] == pytest.approx(np.exp(result.params[1]["age"]))


def test_sparse_rows_with_subjects_and_several_labels():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((120, 3)) * (rng.random((120, 3)) < 0.6)
    labels = rng.standard_normal((120, 2)) * [1, 30]
    subjects = rng.integers(25, size=120)
    options = Options(model="least-squares", tune=True, agents=3)
    for groups, kind in ((None, {}), (subjects, {"cov_type": "cluster", "cov_kwds": {"groups": subjects}})):
        found = train(csr_array(rows), labels, options, subjects=groups).coefficients
        expected = [sm.OLS(column, sm.add_constant(rows)).fit(**kind).bse for column in labels.T]
        np.testing.assert_allclose(found["standard_error"], np.ravel(expected), rtol=1e-6)


def test_gaps_in_a_text_column_are_a_category_of_their_own():
    table = patients("logistic")
    is_gap = table.index % 7 == 0
    found = as_frame(fit(table.assign(ward=table.ward.mask(is_gap)), "logistic", missing="mean"))
    result = pooled(table.assign(ward=table.ward.mask(is_gap, "zz")), "logistic")
    assert_same(found.rename({"ward=(missing)": "ward=zz"}), result)


@pytest.mark.parametrize("l2", [0.0, 0.01])
def test_columns_that_cannot_be_told_apart_get_no_error(l2):
    table = patients("logistic")
    table = table.assign(months=12 * table.age, fixed=0.1)
    found = as_frame(fit(table, "logistic", [*COLUMNS, "months", "fixed"], l2=l2))
    marked = found[found.remark != ""]
    assert marked.remark.to_dict() == {"age": "collinear", "months": "collinear", "fixed": "does not vary"}
    assert marked[["standard_error", "low", "high", "odds_ratio"]].isna().all(axis=None)
    if not l2:
        expected = pooled(table, "logistic").bse[["Intercept", "dose"]]
        np.testing.assert_allclose(found.standard_error[["(intercept)", "dose"]], expected, rtol=1e-6)


@pytest.mark.parametrize("model", ["logistic", "poisson"])
@pytest.mark.parametrize("options", [{}, {"l2": 0.01}, {"tol": 1e-6}], ids=str)
def test_a_category_with_one_outcome_is_separated_and_is_no_reference(model, options):
    table = patients(model)
    table.loc[table.index[:9], ["ward", "y"]] = "annex", 0
    found = as_frame(fit(table, model, **options))
    assert found.remark[found.remark != ""].to_dict() == {"ward=annex": "separated"}
    assert found.reference["ward=annex"] == "east" and np.isnan(found.standard_error["ward=annex"])
    if not options:
        assert_same(found.drop("ward=annex"), pooled(table[9:], model))


def test_separation_by_numbers():
    table = patients("logistic")
    table = table.assign(marker=np.where((table.y == 1) & (table.index < 20), table.age, 0))
    found = as_frame(fit(table, "logistic", [*COLUMNS, "marker"]))
    assert found.remark[found.remark != ""].to_dict() == {"marker": "separated"}
    for l2 in (0.0, 1e-7):
        run = fit(table.assign(y=(table.age.round(-1) > 60).astype(int), age=table.age.round(-1)), "logistic", l2=l2)
        assert set(run.coefficients["remark"]) == {"separated"}
        assert np.isnan(run.coefficients["standard_error"]).all()


@pytest.mark.parametrize("awkward", ["outlier", "offset", "light category", "tiny rates"])
def test_what_only_looks_separated_or_collinear_keeps_its_errors(awkward):
    model = {"light category": "least-squares", "tiny rates": "poisson"}.get(awkward, "logistic")
    table = patients(model)
    tags = {"light category": {"row_weight": "weight"}, "tiny rates": {"subject": "patient"}}.get(awkward, {})
    if awkward == "outlier":
        table.loc[0, ["age", "y"]] = 999_999, 1
    table = table.assign(
        **{
            "offset": {"age": table.age + 1e5},
            "light category": {"weight": np.where(table.ward == "west", 1e-5, 1)},
            "tiny rates": {"y": 1e-5 * table.y},
        }.get(awkward, {})
    )
    found = as_frame(fit(table, model, scale="none", **tags))
    assert set(found.remark) == {""}
    expected = pooled(table, model, **tags).bse[["Intercept", "age", "dose"]]
    np.testing.assert_allclose(found.standard_error[["(intercept)", "age", "dose"]], expected, rtol=1e-3)


def test_a_penalty_hides_no_separation_by_gaps_or_by_zeros():
    table = patients("logistic")
    is_first = table.index < 12
    table = table.assign(y=table.y.mask(is_first, 1), usual=(~is_first).astype(float))
    gaps = as_frame(fit(table.assign(ward=table.ward.mask(is_first)), "logistic", l2=0.01, missing="mean"))
    assert gaps.remark[gaps.remark != ""].to_dict() == {"ward=(missing)": "separated"}
    zeros = as_frame(fit(table, "logistic", ["dose", "usual"], l2=0.01, scale="none"))
    assert zeros.remark.to_dict() == {"(intercept)": "separated", "dose": "", "usual": "separated"}


def test_a_category_of_one_subject_gets_no_robust_error_and_numbers_sort_as_numbers():
    table = patients("least-squares")
    table = table.assign(ward=np.where(table.patient == 0, 1, np.where(table.ward == "west", 10, 2)))
    found = as_frame(fit(table, "least-squares", subject="patient", categorical="ward"))
    assert found.remark[found.remark != ""].to_dict() == {"ward=1": "one case"}
    assert found.reference["ward=10"] == "2"


@pytest.mark.parametrize("options", [{}, {"pairs": 20}], ids=str)
def test_a_constant_column_gets_no_weight(options):
    run = fit(patients("logistic").assign(fixed=0.1), "logistic", ["age", "fixed"], **options)
    assert abs(as_frame(run).estimate["fixed"]) < 1e-6


def test_a_penalty_counts_as_a_prior():
    table = patients("logistic")
    rows = table[["age", "dose"]].to_numpy() * [0.1, 500]
    run = train(rows, table.y, Options(model="logistic", l2=0.05, tune=True, agents=3))
    design = sm.add_constant(rows)
    chances = run.probabilities(rows)[:, 1]
    precision = design.T * (chances * (1 - chances)) @ design + 300 * 0.05 * np.eye(3)
    np.testing.assert_allclose(run.coefficients["standard_error"], np.sqrt(np.linalg.inv(precision).diagonal()))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l2": 0.01}, "penalised by --l2 0.01.*--model logistic --tune, and no --l2"),
        ({"outer_loops": 1}, "has not converged: estimates may be off by"),
        ({"tune": False, "outer_loops": 1}, "(?s)no standard errors.*may not have converged"),
        ({"model": "auto"}, "--model auto chose the model"),
        ({"intercept": False}, "goes through the columns' means"),
        ({"class_weight": "1,3"}, "(?s)robust.*--class-weight has moved the intercept"),
    ],
    ids=str,
)
def test_it_says_what_the_intervals_are_worth(options, words):
    assert re.search(words, fit(patients("logistic", 120), **{"model": "logistic"} | options).describe())


def test_counts_that_vary_too_much_get_a_note():
    table = patients("poisson")
    assert "times as much as Poisson's" in fit(table.assign(y=5 * table.y), "poisson").describe()


def test_as_many_parameters_as_rows_leave_no_errors_and_an_exact_fit_is_converged():
    table = patients("least-squares")
    run = fit(table[:3], "least-squares", ["age", "dose"], agents=1)
    assert np.isnan(run.coefficients["standard_error"]).all() and "too few rows" in run.describe()
    assert "not converged" not in fit(table.assign(y=2 * table.age), "least-squares").describe()


def test_a_network_has_none():
    run = fit(patients("logistic"), "mlp", outer_loops=1)
    assert "mlp" in run.describe()
    with pytest.raises(InputError, match="only a built-in linear model"):
        run.coefficients  # noqa: B018
