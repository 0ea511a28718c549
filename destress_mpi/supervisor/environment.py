"""Which of this machine's variables go to other hosts. A keeper gets what the ranks get, so it starts as they do."""

import fnmatch
import os
import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise

# What tells the loader, Python and mpi4py where their files are. Without these, the same Python may not even start.
START_VARIABLES = (
    "LD_LIBRARY_PATH",
    "LD_PRELOAD",
    "DYLD_LIBRARY_PATH",
    "PYTHONHOME",
    "PYTHONPATH",
    "PYTHONUSERBASE",
    "PYTHONNOUSERSITE",
    "MPI4PY_LIBMPI",
)
OPEN_MPI_LIST = "mca_base_env_list"  # Open MPI's other way to name variables, which it refuses to mix with -x
EXPORTABLE = re.compile(r"(?!SSH_)[A-Za-z_]\w*", re.ASCII)  # names that sh takes, but not those of a host's own login


def _values_of(flags: Collection[str], words: list[str]) -> list[str]:
    return [word for flag, word in pairwise(words) if flag in flags]


def _variables(entries: Iterable[str]) -> dict[str, str]:
    """Each entry is NAME=VALUE, or the name or pattern of variables of this process."""
    variables = {}
    for entry in entries:
        name, has_value, value = entry.partition("=")
        if has_value:
            variables[name] = value
        else:
            variables |= {match: os.environ[match] for match in fnmatch.filter(os.environ, name)}
    return variables


def under_hydra(words: list[str]) -> dict[str, str]:
    """MPICH's launcher passes on all variables, unless its command, `words`, says otherwise."""
    entries = list(START_VARIABLES)
    lists = _values_of(("-genvlist", "-envlist"), words)
    passes_none = "-genvnone" in words or "-envnone" in words or os.environ.get("HYDRA_ENV") == "none"
    if not lists and not passes_none:
        entries.append("*")
    for names in lists:
        entries += names.split(",")
    for flag, name, value in zip(words, words[1:], [*words[2:], ""], strict=False):
        if flag in ("-genv", "-env"):
            entries.append(name if "=" in name else f"{name}={value}")
    return _variables(entries)


def under_open_mpi(words: list[str]) -> dict[str, str]:
    """Open MPI's launcher passes on only the variables that it is told to."""
    return _variables([*START_VARIABLES, *_exported(words), *_listed(words)])


def open_mpi_flags(words: list[str]) -> list[str]:
    """The flags that tell it of the START_VARIABLES, as far as the user has not taken charge of them."""
    if _listed(words):
        return []
    exported = _variables(_exported(words))
    return [word for name in _variables(START_VARIABLES) if name not in exported for word in ("-x", name)]


def _exported(words: list[str]) -> list[str]:
    return _values_of(("-x", "--x"), words)


def _listed(words: list[str]) -> list[str]:
    lists = [os.environ.get(f"OMPI_MCA_{OPEN_MPI_LIST}", ""), *_values_of([OPEN_MPI_LIST], words)]
    return [entry for entries in lists for entry in entries.split(";") if entry]


def script_for(program: list[str], variables: Mapping[str, str]) -> str:
    """For sh: run the program in the present folder, with these variables. None of them shows in a command line."""
    lines = [f"cd {shlex.quote(os.getcwd())} || exit"]
    for name, value in variables.items():
        if EXPORTABLE.fullmatch(name):
            lines.append(f"command export {name}={shlex.quote(value)} 2>/dev/null")  # it may be read-only there
    lines.append(f"exec {shlex.join(program)}")
    return "\n".join(lines) + "\n"
