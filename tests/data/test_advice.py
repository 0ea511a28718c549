"""An error advises no option that is already on, and none that the subcommand lacks."""

import re

import numpy as np
import pytest

from destress_mpi import InputError, Options, train


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        ("a;y\n1;0\n2;1\n1;0\n2;1\n", "delimiter", ","),
        ("a;y\n1.5;0\n2.5;1\n3.5;1\n2,5;1\n", "decimal", "."),
        (b"a,y\n1,\xff\n", "encoding", "utf-8"),
    ],
)
def test_an_option_that_is_on_is_not_advised(write, convert, content, option, value):
    with pytest.raises(InputError) as error:
        convert(write(content), header=True, **{option: value})
    assert f"--{option}" not in str(error.value)


@pytest.mark.parametrize(
    "content", ["a,label,target\n1,2,3\n", "a,b\n1,2\n3,4\n5,six\n", '{"a": 1, "b": {"c": 2}}\n', "1,2,3,4,5\n"]
)
def test_predict_advises_only_its_own_options(tmp_path, write, cli, content):
    train(np.eye(2), [0, 1], options=Options(model="logistic", outer_loops=1, out=tmp_path / "run"))
    error = cli("predict", tmp_path / "run", write(content), "-o", tmp_path / "out.csv", code=2)
    assert set(re.findall(r"--[a-z-]+", error)) <= {"--keep", "--missing-value"}
