"""Cleaning a solution up after it is found."""

import numpy as np

from pypsa_ocd.solvers.programme import Programme

_ROUNDING = 1e-10  # of a typical power; a hundredth of the residual that a method may leave


def onto_bounds(programme: Programme, values: np.ndarray, power: float) -> np.ndarray:
    """Put on its bound each value that lies beyond it, or so near that no row can tell.

    A barrier method never reaches a bound, so an idle unit would else run at 1e-11 MW, at a cost.
    """
    columns, entries = programme.columns, programme.entries
    leverage = np.ones(len(columns))
    np.maximum.at(leverage, entries.column, np.abs(entries.value).max(axis=1))
    above, below = values - columns.lower, columns.upper - values
    nearer = np.where(above < below, columns.lower, columns.upper)
    is_there = np.minimum(above, below) <= _ROUNDING * power / leverage[:, None]
    return np.where(is_there, nearer, values)
