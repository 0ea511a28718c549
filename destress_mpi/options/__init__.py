"""Every option, declared once for the command line, TOML files, the Python API and the summary."""

from .declaration import BELOW_ONE, NOT_NEGATIVE, POSITIVE, PROBABILITY, Range, flag
from .reading import FILE_OPTIONS, Earlier, Reading
from .run import BUDGETS, FIELD_OPTIONS, METHOD_OPTIONS, Options
from .texts import agent_numbers

__all__ = [
    "BELOW_ONE",
    "BUDGETS",
    "FIELD_OPTIONS",
    "FILE_OPTIONS",
    "METHOD_OPTIONS",
    "NOT_NEGATIVE",
    "POSITIVE",
    "PROBABILITY",
    "Earlier",
    "Options",
    "Range",
    "Reading",
    "agent_numbers",
    "flag",
]
