"""A subject's rows stay together."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, KFold

from destress_mpi import DestressClassifier, InputError, Options, train
from destress_mpi.data.partition import Pool, share_out
from destress_mpi.data.schema import Schema
from destress_mpi.data.shard import Samples, Shard
from destress_mpi.data.tags import Tags, subject_digests, subjects_in
from destress_mpi.job.auto.folds import NEVER, deal_folds
from destress_mpi.runtime.alone import Alone
from destress_mpi.runtime.team import Team
from tests.support.problems import visits


def is_whole(subjects, places):
    """Whether no subject is in two places."""
    return len(set(zip(subjects.tolist(), places.tolist(), strict=True))) == len(set(subjects.tolist()))


@pytest.mark.parametrize("seed", range(8))
def test_no_split_parts_a_subject(seed):
    rng = np.random.default_rng(seed)
    subjects = subjects_in(rng.integers(60, size=300))
    labels = rng.choice(3, 300, p=[0.6, 0.39, 0.01])
    partition = ["random", "contiguous", "label", "dirichlet:0.3"][seed % 4]
    shares = share_out(partition, 300, lambda: labels, range(5), 5, seed, subjects)
    test_shares = Pool([0, 1, 3], 4, absent=[2]).test_shares(300, subjects)
    for dealt in (shares, test_shares):
        assert sorted(np.concatenate(dealt)) == list(range(300)) and all(map(len, dealt))
        assert is_whole(subjects[np.concatenate(dealt)], np.repeat(range(len(dealt)), list(map(len, dealt))))

    samples = Samples.of_one_agent(np.zeros((300, 1)), labels, Tags(subjects=subjects)).picked(shares)
    held_out = samples.validation_rows(0.3, seed, range(5))
    assert is_whole(samples.tags.subjects, held_out) and 0.1 < held_out.mean() < 0.5
    shard = Shard(samples, samples.emptied(), Schema("matrix", 1, classes=list("abc")))
    folds = deal_folds(Team(Alone()), shard, list(range(5)), seed)
    assert is_whole(samples.tags.subjects, folds.of_rows) and len(folds.held_out) == 5
    assert folds.subjects == len(set(samples.tags.subjects[folds.of_rows != NEVER]))


def test_a_subject_is_the_same_in_any_spelling():
    assert len({*subject_digests(["7", "007", "7.0"]), *subjects_in(np.array([7])), *subjects_in(np.array([7.0]))}) == 1
    assert len(set(subject_digests(["1200", "1,200", "1.200", "1 200"]))) == 1
    assert len(set(subjects_in(np.array([2**60, 2**60 + 1])))) == 2


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.lengthy
def test_a_model_that_learns_its_patients_by_heart_gets_no_credit(tmp_path, sites):
    """With three sites, each has some visits of nearly every patient."""
    table = visits(patients=150, signal=0)
    for site in range(sites):
        table[site::sites].to_csv(tmp_path / f"{site}.csv", index=False)
    data = tmp_path / ("{rank}.csv" if sites > 1 else "0.csv")
    common = {"data": data, "agents": 3, "test_fraction": 0.3, "tune": True, "outer_loops": 40, "nonlinearity": "relu"}
    assert train(options=Options(**common, drop="patient")).summary["test_accuracy"] > 0.8
    summary = train(options=Options(**common, subject="patient")).summary
    assert summary["test_accuracy"] < 0.7 and summary["test_rows"] % 5 == 0


def test_arrays_frames_and_estimators_split_as_a_file_does(tmp_path, cli):
    table = visits(patients=30)
    table.to_csv(tmp_path / "t.csv", index=False)
    rows = table.drop(columns=["patient", "label"]).to_numpy()
    further = {"validation_fraction": 0.3, "outer_loops": 3, "scale": "standard"}
    common = {"model": "logistic", "agents": 3, "tune": True, **further}
    from_file = train(options=Options(data=tmp_path / "t.csv", subject="patient", out=tmp_path / "run", **common))
    classifier = DestressClassifier("logistic", agents=3, options=further)
    for run in (
        train(rows, table.label, Options(**common), subjects=list(table.patient)),
        train(table.drop(columns="label"), table.label, Options(subject="patient", **common)),
        classifier.fit(rows, table.label, subjects=table.patient).run_,
    ):
        assert run.summary["validation_rows"] == from_file.summary["validation_rows"]
        np.testing.assert_allclose(run.x, from_file.x, atol=1e-6)
    table.drop(columns="patient").to_csv(tmp_path / "new.csv", index=False)
    assert "150 predictions" in cli("predict", tmp_path / "run", tmp_path / "new.csv", "-o", tmp_path / "out.csv")


def test_long_subjects_beside_a_gap_stay_apart():
    subjects = pd.Series([None, *range(2**60, 2**60 + 19)], dtype="Int64")
    options = Options(agents=19, missing="drop", outer_loops=1)
    assert train(np.eye(20), np.arange(20) % 2, options, subjects=subjects).summary["rows"] == 19


def test_cv_heeds_a_subject_column():
    table = visits(patients=12)
    further = {"subject": "patient", "outer_loops": 1}

    def fit(cv):
        return DestressClassifier(l2=0.1, cv=cv, options=further).fit(table.drop(columns="label"), table.label)

    assert fit(GroupKFold(2)).run_.summary["auto"]["trials"] == 4
    with pytest.raises(InputError, match="several folds"), pytest.warns(UserWarning, match="groups"):
        fit(KFold(2, shuffle=True, random_state=0))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_a_missing_subject_is_named(tmp_path, suffix):
    table = visits(patients=10)
    table.loc[7, "patient"] = None
    path = tmp_path / f"t.{suffix}"
    writers = {
        "csv": lambda: table.to_csv(path, index=False),
        "parquet": lambda: table.to_parquet(path),
        "jsonl": lambda: table.to_json(path, orient="records", lines=True),
    }
    writers[suffix]()
    with pytest.raises(InputError, match=r"(line 9|row 8), column 'patient': the subject is missing"):
        train(options=Options(data=path, subject="patient"))
    assert train(options=Options(data=path, subject="patient", missing="drop", outer_loops=1)).summary["rows"] == 49
    with pytest.raises(InputError, match="row 8: the subject is missing"):
        train(table[["m0"]], table.label, subjects=pd.array(table.patient))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agents": 11}, "10 training subjects but the job has 11 agents"),
        ({"label": "patient"}, "--label and --subject both name"),
        ({"subject": "person"}, "--subject person: .* has no such column"),
    ],
)
def test_subjects_that_cannot_be_used(tmp_path, options, message):
    visits(patients=10).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=message):
        train(options=Options(data=tmp_path / "t.csv", **{"subject": "patient"} | options))


@pytest.mark.mpi(min_size=2)
def test_ranks_split_and_weigh_as_one_process_does(comm, shared_path):
    table = visits(patients=60)
    table.insert(0, "weight", np.arange(len(table)) % 4)
    if comm.rank == 0:
        table.to_csv(shared_path / "t.csv", index=False)
    comm.Barrier()
    columns = {"subject": "patient", "row_weight": "weight", "test_fraction": 0.3, "validation_fraction": 0.2}
    options = Options(data=shared_path / "t.csv", model="logistic", agents=comm.size, outer_loops=3, **columns)
    alone = comm.Split(comm.rank)
    together, expected = (train(options=options, comm=ranks).summary for ranks in (comm, alone))
    alone.Free()
    for name in ("loss", "test_accuracy", "test_roc_auc", "validation_loss"):
        assert together[name] == pytest.approx(expected[name])
    with pytest.raises(InputError, match="differ in whether sample_weight is passed"):
        train(np.eye(2), [0, 1], sample_weight=[1, 2] if comm.rank else None)
