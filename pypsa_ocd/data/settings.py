"""Checks of single numbers that a user sets."""

from numbers import Integral, Real

import numpy as np

from pypsa_ocd.errors import InputError


def check_count(name: str, count: int, least: int = 1) -> int:
    """Return a setting that is a whole number, and not too small."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {count!r}.")
    return int(count)


def check_voll(voll: float) -> None:
    """Refuse a value of lost load that makes shedding free or undefined."""
    if not isinstance(voll, int | float | np.number) or not voll > 0:
        raise InputError(f"voll must be a positive cost per MWh, or infinite, but is {voll!r}.")


def check_positive(name: str, value: object) -> float:
    """Return a setting that is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive, finite number, but is {value!r}.")
    return float(value)
