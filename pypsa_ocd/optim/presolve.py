"""Presolve, which shrinks a programme, and the rounding of its solution to the bounds."""

from dataclasses import replace

import numpy as np

from pypsa_ocd.optim.programme import Bounds, Entries, Programme

# Bounds within the first tolerance are equal. So are those that cross by less than the second.
_EQUAL_BOUNDS, _SINGLE_PRECISION = 1e-9, 1e-6
_NOISE = 1e-10  # of a typical value; a hundredth of the residual that a solver may leave


def presolve(programme: Programme, protected: np.ndarray) -> tuple[Programme, np.ndarray]:
    """Turn singleton rows into bounds, and drop redundant rows.

    Modelling tools may write every bound as a row. The `protected` rows stay, because their duals
    are read. Returns the smaller programme and the rows that it keeps.
    """
    rows, entries = programme.rows, programme.entries
    limiting = (np.isfinite(rows.lower) | np.isfinite(rows.upper)).any(axis=1)
    singleton = np.bincount(entries.row, minlength=len(rows)) == 1
    singleton[entries.row[(entries.value == 0).any(axis=1)]] = False
    singleton &= limiting & ~protected
    columns = _tighten(programme.columns, rows, entries[singleton[entries.row]])
    programme = replace(programme, columns=columns)
    kept = limiting & ~singleton & (protected | _can_bind(programme))
    return programme.with_rows(kept), np.flatnonzero(kept)


def propagate(programme: Programme, protected: np.ndarray) -> tuple[Programme, np.ndarray]:
    """Substitute the fixed variables and presolve, for as long as that fixes more.

    Rows such as 0 ≤ x ≤ u with u fixed at 0 have no interior, which slows an interior-point method.
    """
    kept, count = np.arange(len(programme.rows)), -1
    while count != (count := int((fixed := ~programme.movable()).sum())):
        origin = np.where(fixed[:, None], programme.columns.lower, 0.0)
        origin = origin[:, :1] if (origin == origin[:, :1]).all() else origin
        rest = programme.entries[~fixed[programme.entries.column]]
        programme = replace(programme.shifted(origin), entries=rest)
        programme, rows = presolve(programme, protected[kept])
        kept = kept[rows]
    return programme, kept


def _can_bind(programme: Programme) -> np.ndarray:
    """Mark all rows but the inequalities that the variables' bounds imply."""
    rows, columns = programme.rows, programme.columns
    one_sided = (np.isinf(rows.lower) | np.isinf(rows.upper)).all(axis=1)
    entries = programme.entries[one_sided[programme.entries.row]]
    bounds = np.array([columns.lower.min(axis=1), columns.upper.max(axis=1)])[:, entries.column]
    values = np.array([entries.value.min(axis=1), entries.value.max(axis=1)])
    with np.errstate(invalid="ignore"):  # 0 · ∞ is NaN, which keeps the row
        terms = (bounds * values[:, None]).reshape(4, -1)
        least = np.bincount(entries.row, terms.min(0), len(rows))
        most = np.bincount(entries.row, terms.max(0), len(rows))
    return ~(one_sided & (least >= rows.lower.max(axis=1)) & (most <= rows.upper.min(axis=1)))


def _tighten(columns: Bounds, rows: Bounds, singletons: Entries) -> Bounds:
    ends = (
        rows.lower[singletons.row] / singletons.value,
        rows.upper[singletons.row] / singletons.value,
    )
    width = max(array.shape[1] for array in (*ends, columns.lower, columns.upper))
    lower = np.array(np.broadcast_to(columns.lower, (len(columns), width)))
    upper = np.array(np.broadcast_to(columns.upper, (len(columns), width)))
    np.maximum.at(lower, singletons.column, np.where(singletons.value > 0, *ends))
    np.minimum.at(upper, singletons.column, np.where(singletons.value > 0, *ends[::-1]))
    first_stage = ~columns.second_stage
    lower[first_stage] = lower[first_stage].max(axis=1, keepdims=True)
    upper[first_stage] = upper[first_stage].min(axis=1, keepdims=True)
    equal = np.isclose(lower, upper, rtol=_EQUAL_BOUNDS, atol=_EQUAL_BOUNDS)
    equal |= (lower > upper) & np.isclose(lower, upper, rtol=_SINGLE_PRECISION, atol=0)
    return Bounds(lower, np.where(equal, lower, upper), columns.second_stage)


def onto_bounds(programme: Programme, values: np.ndarray, scale: float) -> np.ndarray:
    """Round to its bound each value beyond it, or so near that no row changes by more than noise.

    `scale` is a typical value. An interior-point method never reaches a bound, so a variable that
    should be 0 would otherwise stay near 1e-11, and add to the cost.
    """
    columns, entries = programme.columns, programme.entries
    coefficient = np.ones(len(columns))
    np.maximum.at(coefficient, entries.column, np.abs(entries.value).max(axis=1))
    above, below = values - columns.lower, columns.upper - values
    nearer = np.where(above < below, columns.lower, columns.upper)
    is_at_bound = np.minimum(above, below) <= _NOISE * scale / coefficient[:, None]
    return np.where(is_at_bound, nearer, values)
