"""The compiled kernels, which setup.cfg cannot declare. Without a C compiler, numpy stands in for them."""

import subprocess
from contextlib import suppress

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernels need exact rounding. These flags follow CFLAGS and LDFLAGS, and so override a fast floating-point model.
# Linking with one would also make the whole process flush subnormal numbers to zero. -O3 cancels -Ofast.
KERNELS = Extension(
    "destress_mpi.kernels._compiled",
    ["destress_mpi/kernels/compiled.c"],
    depends=["destress_mpi/kernels/loops.h", "destress_mpi/kernels/eigenvectors.h"],
    extra_compile_args=["-O3", "-g0", "-fno-fast-math", "-fno-trapping-math", "-fno-math-errno"],
    extra_link_args=["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations"],
    optional=True,
)


def is_intel(compiler: list[str]) -> bool:
    with suppress(OSError):
        return b"Intel(R)" in subprocess.run([*compiler, "--version"], capture_output=True, check=False).stdout
    return False


class BuildExactly(build_ext):
    """Intel's icx has a fast model by default, and a flag of its own against it, which other compilers refuse."""

    def build_extension(self, extension: Extension) -> None:
        if is_intel(self.compiler.compiler_so):
            extension.extra_compile_args.insert(0, "-fp-model=precise")
            extension.extra_link_args.insert(0, "-fp-model=precise")
        super().build_extension(extension)


setup(ext_modules=[KERNELS], cmdclass={"build_ext": BuildExactly})
