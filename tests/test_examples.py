import pytest

from tests.support import jobs

EXAMPLES = jobs.ROOT / "docs/examples"


@pytest.mark.parametrize(
    ("name", "result"), [("arrays", "converged ['up' 'down']"), ("own_loss", "converged [ 1.  -0.5]")]
)
def test_script(tmp_path, name, result):
    assert result in jobs.finish(jobs.Job(jobs.on_ranks(3, EXAMPLES / f"{name}.py"), cwd=tmp_path)).output


def test_torch_factory(tmp_path):
    pytest.importorskip("torch", reason="the torch extra is not installed")
    words = ["--model", "convolution:network", "--dtype", "float32", "--momentum", 0.9, "--outer-loops", 8]
    jobs.run(2, *words, "--out", tmp_path, cwd=EXAMPLES)
    assert jobs.summary(tmp_path)["test_accuracy"] > 0.85
