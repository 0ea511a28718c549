"""Loading the compiled kernels, but only if they give known values.

They round by adding and subtracting a large number. A compiler with a fast floating-point model cancels the two,
and then sigmoid(0.3) is 0.5. The build forbids such models, but not every compiler says that it uses one.
"""

import ctypes
import os
import sys
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..arrays import Array

REBUILD = "Install again without a fast floating-point model, as with CC=gcc and empty CFLAGS and LDFLAGS"
FENV_BYTES = 256  # room for any platform's fenv_t
ULPS = 8  # units in the last place; the kernels' exponential and numpy's are each within a few
SAMPLES = 67  # enough for both the vectorised loop and its remainder


class Loaded(NamedTuple):
    """The compiled module, or None and the reason why numpy stands in."""

    module: ModuleType | None
    reason: str = ""
    faulty: bool = False  # whether the module exists but cannot be trusted


def _keeps_subnormals() -> bool:
    return sys.float_info.min / 2 > 0


def _sigmoid_is_right(module: ModuleType, dtype: type) -> bool:
    values: Array = np.linspace(-9.9, 9.9, SAMPLES, dtype=dtype)
    values[1] = np.nan  # NaN must come through, since that is how a run shows that it has diverged
    expected = 1 / (1 + np.exp(-values.astype(float)))
    module.sigmoid(values, None)
    return np.allclose(values, expected, rtol=ULPS * np.finfo(dtype).eps, atol=0, equal_nan=True)


def _quantising_is_right(module: ModuleType, dtype: type) -> bool:
    """The largest magnitude is 127, so the scale is 1 and the levels are the nearest whole numbers."""
    values: Array = np.linspace(-127, 100.3, SAMPLES, dtype=dtype)
    levels = np.empty(SAMPLES, np.int8)
    sent = np.empty_like(values)
    module.quantise(values, np.zeros_like(values), np.empty(1, np.float32), levels, sent)
    return np.array_equal(levels, np.rint(values)) and np.array_equal(sent, levels)


def load() -> Loaded:
    """Import the compiled module and check it, unless DESTRESS_KERNELS=0 turns it off."""
    if os.environ.get("DESTRESS_KERNELS") == "0":
        return Loaded(None, "DESTRESS_KERNELS is 0")
    # A module that was linked with a fast model changes the floating-point settings of the process as it loads.
    libc = ctypes.CDLL(None)
    environment = ctypes.create_string_buffer(FENV_BYTES)
    can_restore = hasattr(libc, "fegetenv") and libc.fegetenv(environment) == 0
    kept_subnormals = _keeps_subnormals()
    try:
        module = import_module("._compiled", __package__)
    except ModuleNotFoundError:
        return Loaded(None, "an install with a C compiler is a little faster")
    except ImportError as error:
        return Loaded(None, f"the compiled ones do not load: {error}", faulty=True)
    if kept_subnormals and not _keeps_subnormals():
        if can_restore:
            libc.fesetenv(environment)
        return Loaded(None, f"the compiled ones were linked to flush tiny numbers to zero. {REBUILD}", faulty=True)
    for dtype in (np.float32, np.float64):
        if not (_sigmoid_is_right(module, dtype) and _quantising_is_right(module, dtype)):
            return Loaded(None, f"the compiled ones give wrong values. {REBUILD}", faulty=True)
    return Loaded(module)
