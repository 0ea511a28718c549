"""Which MPI library mpi4py has loaded; or why it could load none, and the way out."""

import ctypes
import os
import re
import shlex
import sys
from contextlib import suppress
from pathlib import Path

DEBIAN_MPICH = "libmpich.so.12"  # MPICH's own build calls it libmpi.so.12, and mpi4py's wheel is linked to that name
# What the loader says of a name that mpi4py merely tried, on Linux and on macOS.
_ABSENT = re.compile(r"(.*/)?libmpi\.so[.\d]*: cannot open shared object file: No such file.*|dlopen\(.*no such file\)")


def _debian_mpich() -> str | None:
    """The path of an MPICH that loads, under Debian's name."""
    chosen = os.environ.get("MPI4PY_LIBMPI", "")
    with suppress(OSError):
        library = chosen if "libmpich" in os.path.basename(chosen) else DEBIAN_MPICH
        ctypes.CDLL(library)
        mapped = re.search(r" (/.*/libmpich\.so[.\d]*)$", Path("/proc/self/maps").read_text(), re.MULTILINE)
        if mapped:
            return str(Path(mapped[1]).with_name(DEBIAN_MPICH))
    return None


def _debian_remedy(path: str) -> str:
    in_virtual_environment = sys.prefix != sys.base_prefix
    home = Path(sys.prefix) if in_virtual_environment else Path.home() / ".local"
    folder = shlex.quote(str(home / "lib"))
    return (
        f"MPICH is installed as {path}, but mpi4py needs it under the name libmpi.so.12. Give it that name: "
        f"`mkdir -p {folder} && ln -s {shlex.quote(path)} {folder}/libmpi.so.12 && export MPI4PY_LIBMPI=libmpi.so.12 "
        f"LD_LIBRARY_PATH={folder}${{LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}}`. Or unset MPI4PY_LIBMPI, if it is set, and "
        "run `pip install mpich`."
    )


def explain_failed_load(error: ImportError | RuntimeError) -> str:
    """The cause and the way out, as a message.

    mpi4py raises RuntimeError with a line for each library that it tried, or ImportError from its own extension.
    """
    lines = [line for line in str(error).splitlines() if line != "cannot load MPI library"]
    faults = [line for line in dict.fromkeys(lines) if not _ABSENT.fullmatch(line)]
    chosen = os.environ.get("MPI4PY_LIBMPI")
    if not faults and "libmpi.so.12" in str(error):
        path = _debian_mpich()
        if path:
            return _debian_remedy(path)
    cause = "; ".join(faults or lines[:1])
    if chosen:
        return (
            f"the MPI library in MPI4PY_LIBMPI={chosen} does not load: {cause}. Correct or unset that variable, or "
            "put the folder of what is missing on LD_LIBRARY_PATH."
        )
    if faults or isinstance(error, ImportError):
        return (
            f"the MPI library does not load: {cause}. Load your site's MPI module, or put the folder of what is "
            "missing on LD_LIBRARY_PATH. Or run `pip install --force-reinstall mpich mpi4py`."
        )
    return "no MPI library was found. Run `pip install mpich`, or load your site's MPI module."


def library_name() -> str:
    """The name and version of the MPI library that mpi4py loaded."""
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def describe_library() -> str:
    from mpi4py import MPI

    standard = ".".join(map(str, MPI.Get_version()))
    return f"{library_name()} (MPI {standard}), through mpi4py {binding_version()}"


def belongs_to_another_mpi(launcher_path: str) -> bool:
    """mpirun is usually a link, and the name of the program behind it tells MPICH's from Open MPI's."""
    program = os.path.basename(os.path.realpath(launcher_path))
    if library_name().startswith("Open MPI"):
        return "hydra" in program
    return program.startswith(("orterun", "prterun"))


def binding_version() -> str:
    import mpi4py

    return mpi4py.__version__
