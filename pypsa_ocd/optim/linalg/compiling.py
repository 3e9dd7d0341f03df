"""Compiling loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import njit

INDEX = np.uint32  # unsigned, which spares compiled code the check for negative indices
signed: Any = np.int64  # turns an index into a number that can be subtracted from
Range = tuple[int, int]  # the start and the stop of one thread's share
Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Without its runtime Numba cannot allocate arrays, but nor does it count references to them,
    # which otherwise takes most of the time of a loop that calls a function.
    "_nrt": False,
}


def compiled(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code where a folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no place for its cache
        return njit(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a short function as part of each caller, where a call would cost more than it."""
    return njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
