"""A model whose own code fails while it is scored is saved all the same."""

import numpy as np
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support.models import Quadratic
from tests.support.problems import classification

ROWS, _ = classification(40)
TARGET = np.arange(5.0)
TEST_ROWS = ROWS[:7] + 100  # no training row is as large
OPTIONS = {"step_size": 0.2, "batch_size": 4, "inner_steps": 2, "outer_loops": 4}


class Fragile(Quadratic):
    """Fails on the test rows once `on_test_rows` is set, and on all rows once `on_all_rows` is."""

    on_test_rows = False
    on_all_rows = False

    def _check(self, rows):
        if self.on_all_rows or (self.on_test_rows and rows.max() > 50):
            raise ZeroDivisionError("a fault in scoring")

    def loss_and_gradient(self, x, rows, labels):
        self._check(rows)
        return super().loss_and_gradient(x, rows, labels)

    def predict(self, x, rows):
        self._check(rows)
        return super().predict(x, rows)


def fit(fault=None, from_loop=0, **options):
    model = Fragile(5)

    def set_fault(progress):
        if fault and progress.outer == from_loop:
            setattr(model, fault, True)

    test = (TEST_ROWS, TEST_ROWS @ TARGET)
    return train(ROWS, ROWS @ TARGET, Options(**OPTIONS | options), model=model, test=test, callback=set_fault)


@pytest.mark.parametrize(
    "options", [{}, {"guard": True}, {"monitor": "exact"}, {"algorithm": "dsgd", "agents": 3}], ids=str
)
@pytest.mark.parametrize(("fault", "from_loop"), [("on_test_rows", 1), ("on_all_rows", 4)])
def test_the_model_is_that_of_a_run_without_the_fault(tmp_path, fault, from_loop, options):
    sound = fit(**options)
    with pytest.warns(UserWarning, match=r"failed on rank 0, in the model \(.*line \d+\): ZeroDivisionError: a fault"):
        fit(fault, from_loop, out=tmp_path, **options)
    run = load_run(tmp_path, model=Quadratic(5))
    np.testing.assert_array_equal(run.predict(ROWS), ROWS @ sound.x)
    assert (run.status, run.summary["test_loss"]) == ("completed", None)
    assert run.summary["loss"] == (sound.summary["loss"] if fault == "on_test_rows" else None)
    assert run.summary["notes"] == sound.summary["notes"] + run.summary["scoring_errors"]


@pytest.mark.filterwarnings("ignore:scoring the")
def test_a_failed_pass_of_the_monitor_is_no_divergence():
    class SmallBatchesOnly(Quadratic):
        def loss_and_gradient(self, x, rows, labels):
            if x.any() and len(labels) > 4:
                raise MemoryError
            return super().loss_and_gradient(x, rows, labels)

    for options in ({}, {"validation_fraction": 0.3}):
        options = Options(**OPTIONS | options, algorithm="dsgd")
        run = train(ROWS, ROWS @ TARGET, options, model=SmallBatchesOnly(5))
        assert (run.status, run.summary["kept_outer_loop"]) == ("completed", 4)
        np.testing.assert_array_equal(run.x, train(ROWS, ROWS @ TARGET, options, model=Quadratic(5)).x)


def test_predictions_of_the_wrong_shape_are_still_refused_before_training():
    model = Quadratic(5)
    model.predict = lambda x, rows: np.zeros((len(rows), 1))
    data = classification(40)
    with pytest.raises(InputError, match="one value a row"):
        train(*data, Options(**OPTIONS), model=model, test=data)


def test_a_torch_module_that_fails_in_scoring_gets_its_weights():
    torch = pytest.importorskip("torch")

    class Module(torch.nn.Linear):
        fails = False

        def forward(self, rows):
            if self.fails and rows.max() > 50:
                raise RuntimeError("a fault in scoring")
            return super().forward(rows)

    def fit_module(fails):
        torch.manual_seed(0)
        Module.fails = False
        _, labels = classification(40)
        more = {"test": (TEST_ROWS, labels[:7]), "callback": lambda _: setattr(Module, "fails", fails)}
        return train(ROWS, labels, Options(**OPTIONS), model=Module(5, 2), **more)

    with pytest.warns(UserWarning, match="scoring the test rows failed"):
        run = fit_module(fails=True)
    np.testing.assert_array_equal(run.x, fit_module(fails=False).x)
    assert run.summary["test_accuracy"] is None and run.summary["train_accuracy"] > 0.5


@pytest.mark.mpi(min_size=4)
@pytest.mark.parametrize("failing", [[1], [0, 1, 2, 3]], ids=str)
@pytest.mark.parametrize(("fault", "from_loop"), [("on_test_rows", 1), ("on_all_rows", 4)])
def test_all_ranks_hear_of_a_fault_and_keep_the_model(comm, shared_path, failing, fault, from_loop):
    with pytest.warns(UserWarning, match=f"failed on ranks? {', '.join(map(str, failing))}, in"):
        run = fit(fault if comm.rank in failing else None, from_loop, out=shared_path, guard=True)
    np.testing.assert_array_equal(load_run(shared_path).x, fit(guard=True).x)
    assert (run.status, run.summary["test_loss"]) == ("completed", None)
