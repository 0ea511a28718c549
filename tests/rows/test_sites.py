"""One file for each agent."""

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression

from destress_mpi import InputError, Options, train
from destress_mpi.data.converting.conversion import prepare
from destress_mpi.options import Reading
from tests.support import reference
from tests.support.problems import classification, shards, write_plain

pytestmark = pytest.mark.mpi(min_size=4)


def test_four_unequal_sites_reach_a_stationary_point_of_the_pooled_loss(comm, shared_path):
    group = comm.Split(comm.rank < 4)
    data = shards([50, 400, 1500, 5000])
    data[0] = tuple(part[data[0][1] == 1] for part in data[0])  # this site has seen one class
    if comm.rank < 4:
        write_plain(shared_path / f"site-{comm.rank}.h5", *data[comm.rank])
        options = Options(data=shared_path / "site-{rank}.h5", model="logistic", reg=0.01, topology="path", tol=1e-14)
        run = train(options=options, comm=group)
        assert np.sum(reference.Logistic(data, 0.01).global_gradient(run.x) ** 2) < 1e-14
    group.Free()


@pytest.mark.parametrize("prepared", [False, True])
def test_sites_agree_on_columns_classes_and_scaling(comm, shared_path, prepared):
    X, y = classification(40 * comm.size, 2, 3)
    X = X[np.argsort(y)] * [1, 100] + [5, 0]
    y = np.array(["ant", "bee", "cat"])[np.sort(y)]
    region = np.array(["east", "north", "west"])[np.arange(len(y)) // 50 % 3]
    rows = [["a", "Region", "b", "kind"], *zip(X[:, 0].tolist(), region, X[:, 1].tolist(), y, strict=True)]
    mine = [rows[0], *rows[1 + 40 * comm.rank :][:40]]
    if comm.rank % 2:
        mine = [[name.upper() for name in mine[0][::-1]], *(row[::-1] for row in mine[1:])]
    path = shared_path / f"site-{comm.rank}.csv"
    delimiter = "," if comm.rank % 2 else ";"
    path.write_text("\n".join(delimiter.join(map(str, row)) for row in mine))
    source = {"data": shared_path / "site-{rank}.csv", "label": "kind"}
    if prepared:
        prepare(str(path), path.with_suffix(".h5"), Reading(label="kind"))
        source = {"data": shared_path / "site-{rank}.h5"}
    run = train(options=Options(**source, model="softmax", l2=0.05, intercept=False, tol=1e-14))

    features = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), region[:, None] == np.unique(region)])
    pooled = LogisticRegression(C=1 / (0.05 * len(y)), fit_intercept=False, tol=1e-10).fit(features, y)
    np.testing.assert_allclose(run.x.reshape(-1, 3).T, pooled.coef_, atol=1e-5)
    np.testing.assert_array_equal(run.predict([row[:3] for row in rows[1:]]), pooled.predict(features))


def test_sparse_sites_of_unequal_width(comm, shared_path):
    data = shards([30] * comm.size, features=comm.size + 1)
    data = [(X * (np.arange(X.shape[1]) <= rank + 1), y) for rank, (X, y) in enumerate(data)]
    dump_svmlight_file(*data[comm.rank], str(shared_path / f"{comm.rank}.svm"), zero_based=False)
    run = train(options=Options(data=shared_path / "{rank}.svm", model="logistic", reg=0.05, scale="none", tol=1e-14))
    assert np.sum(reference.Logistic(data, 0.05).global_gradient(run.x) ** 2) < 1e-13


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (None, "cannot read .*2.csv"),
        ("a,label\n1,0\n", "2.csv lacks the columns b"),
        ("a,b,label\nx,1,0\n", "'a' holds text in"),
        ("a,b,label\n1,2,-1\n", "-1 and others the label 0"),
        ("a,b,label\n1,2,0\n1,,1\n", "2.csv, line 3, column 'b'"),
    ],
)
def test_a_site_that_does_not_fit_is_named(comm, shared_path, odd, message):
    text = odd if comm.rank == 2 else "a,b,label\n1,2,0\n3,4,1\n"
    if text:
        (shared_path / f"{comm.rank}.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        train(options=Options(data=shared_path / "{rank}.csv", out=shared_path / "run"))
    comm.Barrier()
    assert not (shared_path / "run").exists()
