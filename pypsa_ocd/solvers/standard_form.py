"""A programme prepared for an interior-point method: equations only, and a unit for everything."""

from dataclasses import replace

import numpy as np

from pypsa_ocd.solvers.programme import Programme, Ranges

_EQUILIBRATION_ROUNDS = 6
_NOTHING, _UNLIMITED = 1e-6, 1e8  # MW; users write 1e9 for no limit
_UNIT_RANGE = 1e4  # a stray tiny coefficient must not make a variable look huge


def as_equations(programme: Programme) -> Programme:
    """Give each inequality a slack variable that carries its limits."""
    rows = programme.rows
    ranged = (rows.lower != rows.upper).any(axis=1)
    limit = np.where(ranged[:, None], 0.0, rows.lower)
    with_slacks = programme.with_slacks(np.flatnonzero(ranged), -1.0, rows[ranged])
    return replace(with_slacks, rows=Ranges(limit, limit, rows.real_time))


def units(programme: Programme) -> tuple[np.ndarray, np.ndarray]:
    """Return the relative sizes of rows and of variables that bring coefficients near 1."""
    entries = programme.entries
    magnitude = np.abs(entries.value).max(axis=1)
    row_unit, column_unit = np.ones(len(programme.rows)), np.ones(len(programme.columns))
    for _ in range(_EQUILIBRATION_ROUNDS):
        scaled = magnitude * column_unit[entries.column] / row_unit[entries.row]
        row_unit *= np.sqrt(_largest(entries.row, scaled, len(row_unit)))
        column_unit /= np.sqrt(_largest(entries.column, scaled, len(column_unit)))
    return row_unit.clip(1 / _UNIT_RANGE), column_unit.clip(1 / _UNIT_RANGE, _UNIT_RANGE)


def typical(sizes: np.ndarray, default: float) -> float:
    """Return the upper quartile of the sizes that are neither nothing nor unlimited."""
    sizes = sizes[(sizes > _NOTHING) & (sizes < _UNLIMITED)]
    return float(np.quantile(sizes, 0.75, method="lower")) if len(sizes) else default


def _largest(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, group, values)
    return np.where(largest > 0, largest, 1.0)
