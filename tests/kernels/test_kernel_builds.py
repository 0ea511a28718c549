"""A fast floating-point model would make the compiled kernels wrong. Each of three defences is tried alone."""

import shutil
import sys
import sysconfig

import pytest

from tests.support import jobs
from tests.support.sampling import covering

PROBE = """
import sys, numpy as np
from destress_mpi import kernels
assert abs(kernels.sigmoid(np.array([[0.3]]))[0, 0] - 0.574442516811659) < 1e-15
assert sys.float_info.min / 2 > 0
print("compiled" if kernels.compiled else kernels.loaded.reason)
"""
SOURCE = "destress_mpi/kernels/compiled.c"
MODULE = f"destress_mpi/kernels/_compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
# As Intel documents icx: fast unless it is given -fp-model=precise.
ICX = """#!/bin/sh
case "$*" in *--version*) echo "Intel(R) oneAPI DPC++/C++ Compiler"; exit ;; esac
model=-ffast-math
for word; do shift; [ "$word" = -fp-model=precise ] && model= || set -- "$@" "$word"; done
exec clang "$@" $model
"""


@pytest.fixture
def shell(tmp_path):
    """Runs commands in a copy of the source."""
    shutil.copytree(jobs.ROOT / "destress_mpi", tmp_path / "destress_mpi", ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(jobs.ROOT / name, tmp_path)

    def run(*words, code=0, **environment):
        job = jobs.Job(words, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)} | environment)
        return jobs.finish(job, code).output

    return run


def need(compiler):
    if not shutil.which(compiler) or sys.platform != "linux":
        pytest.skip(f"needs {compiler} on Linux")


def by_hand(compiler, *flags):
    return [compiler, "-shared", "-fPIC", f"-I{sysconfig.get_path('include')}", *flags, SOURCE, "-o", MODULE]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "flags"), covering(["gcc", "clang", "./icx"], ["-Ofast", "-ffast-math -funsafe-math-optimizations"])
)
def test_the_build_overrides_a_fast_model(tmp_path, shell, compiler, flags):
    need("gcc" if compiler == "gcc" else "clang")
    (tmp_path / "icx").write_text(ICX)
    (tmp_path / "icx").chmod(0o755)
    install = ["-m", "pip", "install", "-q", "--no-deps", "--target", "site", "."]
    shell(sys.executable, *install, CC=compiler, CFLAGS=flags, LDFLAGS=flags)
    assert shell(sys.executable, "-P", "-c", PROBE, PYTHONPATH="site") == "compiled\n"


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_source_refuses_a_fast_model(shell, compiler):
    need(compiler)
    assert "need exact rounding" in shell(*by_hand(compiler, "-ffast-math"), code=1)


def test_wrong_kernels_are_not_used_and_doctor_says_why(shell):
    need("clang")
    shell(*by_hand("clang", "-O1", "-fassociative-math", "-fno-signed-zeros", "-U__ASSOCIATIVE_MATH__"))
    assert "give wrong values" in shell(sys.executable, "-c", PROBE)
    jobs.need_mpi()
    report = shell(sys.executable, "-m", "destress_mpi", "doctor")
    assert "warning  kernels        numpy on rank 0, since the compiled ones give wrong values" in report


def test_kernels_that_flush_to_zero_leave_the_process_as_it_was(shell):
    need("gcc")
    start_up_code = shell("gcc", "-print-file-name=crtfastmath.o").strip()  # what linking with -ffast-math adds
    shell(*by_hand("gcc", start_up_code))
    assert "flush tiny numbers to zero" in shell(sys.executable, "-c", PROBE)
