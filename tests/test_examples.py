import re

import pytest

from tests.support import jobs

EXAMPLES = jobs.ROOT / "docs/examples"


@pytest.mark.parametrize(
    ("name", "result"), [("arrays", "converged ['up' 'down']"), ("own_loss", "converged [ 1.  -0.5]")]
)
@pytest.mark.lengthy
def test_script(tmp_path, name, result):
    assert result in jobs.finish(jobs.Job(jobs.on_ranks(3, EXAMPLES / f"{name}.py"), cwd=tmp_path)).output


@pytest.mark.lengthy
def test_torch_factory(tmp_path):
    pytest.importorskip("torch", reason="the torch extra is not installed")
    words = ["--model", "convolution:network", "--dtype", "float32", "--momentum", 0.9, "--outer-loops", 8]
    jobs.run(2, *words, "--out", tmp_path, cwd=EXAMPLES)
    assert jobs.summary(tmp_path)["test_accuracy"] > 0.85


@pytest.mark.slow
def test_an_image_dataset(tmp_path):
    output = jobs.finish(jobs.Job(jobs.on_ranks(2, EXAMPLES / "images.py"), cwd=tmp_path)).output
    assert float(re.search(r"test accuracy ([\d.]+)%", output)[1]) > 90


@pytest.mark.slow
def test_a_transformer_learns_a_text(tmp_path):
    (tmp_path / "text.txt").write_text("the quick brown fox jumps over the lazy dog. " * 100)
    command = jobs.on_ranks(None, EXAMPLES / "transformer.py", "text.txt", "--rows", 1500)
    output = jobs.finish(jobs.Job(command, cwd=tmp_path)).output
    assert float(re.search(r"test loss ([\d.]+)", output)[1]) < 0.5
