"""Shrinking a programme before it is solved."""

from dataclasses import replace

import numpy as np

from pypsa_ocd.optim.programme import Bounds, Entries, Programme

# Limits that are this close, relatively, are meant to be equal; single precision makes them cross.
_ROUNDING, _SINGLE_PRECISION = 1e-9, 1e-6
_ROUNDING = 1e-10  # of a typical power; a hundredth of the residual that a method may leave


def presolve(programme: Programme, priced: np.ndarray) -> tuple[Programme, np.ndarray]:
    """Turn rows on one variable into bounds, and drop rows that limit nothing.

    PyPSA writes every bound as a row, so this removes most of them. Rows marked `priced` stay,
    because their duals are read. Returns the smaller programme and the rows that it keeps.
    """
    rows, entries = programme.rows, programme.entries
    limiting = (np.isfinite(rows.lower) | np.isfinite(rows.upper)).any(axis=1)
    single = np.bincount(entries.row, minlength=len(rows)) == 1
    single[entries.row[(entries.value == 0).any(axis=1)]] = False
    single &= limiting & ~priced
    programme = replace(
        programme, columns=_tighten(programme.columns, rows, entries[single[entries.row]])
    )
    kept = limiting & ~single & (priced | _can_bind(programme))
    return programme.with_rows(kept), np.flatnonzero(kept)


def propagate(programme: Programme, priced: np.ndarray) -> tuple[Programme, np.ndarray]:
    """Presolve after variables have been fixed, for as long as that fixes more.

    A unit that is off would else leave rows without any interior, which slows a barrier method.
    """
    kept, count = np.arange(len(programme.rows)), -1
    while count != (count := int((fixed := ~programme.movable()).sum())):
        origin = np.where(fixed[:, None], programme.columns.lower, 0.0)
        origin = origin[:, :1] if (origin == origin[:, :1]).all() else origin
        rest = programme.entries[~fixed[programme.entries.column]]
        programme, rows = presolve(replace(programme.shifted(origin), entries=rest), priced[kept])
        kept = kept[rows]
    return programme, kept


def _can_bind(programme: Programme) -> np.ndarray:
    """Mark all rows but the inequalities that the variables' bounds already keep."""
    rows, columns = programme.rows, programme.columns
    one_sided = (np.isinf(rows.lower) | np.isinf(rows.upper)).all(axis=1)
    entries = programme.entries[one_sided[programme.entries.row]]
    bounds = np.array([columns.lower.min(axis=1), columns.upper.max(axis=1)])[:, entries.column]
    values = np.array([entries.value.min(axis=1), entries.value.max(axis=1)])
    with np.errstate(invalid="ignore"):  # 0 · ∞ is NaN, which keeps the row
        terms = (bounds * values[:, None]).reshape(4, -1)
        least, most = (
            np.bincount(entries.row, own, len(rows)) for own in (terms.min(0), terms.max(0))
        )
    return ~(one_sided & (least >= rows.lower.max(axis=1)) & (most <= rows.upper.min(axis=1)))


def _tighten(columns: Bounds, rows: Bounds, singles: Entries) -> Bounds:
    ends = rows.lower[singles.row] / singles.value, rows.upper[singles.row] / singles.value
    width = max(array.shape[1] for array in (*ends, columns.lower, columns.upper))
    lower, upper = (
        np.array(np.broadcast_to(limit, (len(columns), width)))
        for limit in (columns.lower, columns.upper)
    )
    np.maximum.at(lower, singles.column, np.where(singles.value > 0, *ends))
    np.minimum.at(upper, singles.column, np.where(singles.value > 0, *ends[::-1]))
    once = ~columns.second_stage
    lower[once] = lower[once].max(axis=1, keepdims=True)
    upper[once] = upper[once].min(axis=1, keepdims=True)
    equal = np.isclose(lower, upper, rtol=_ROUNDING, atol=_ROUNDING)
    equal |= (lower > upper) & np.isclose(lower, upper, rtol=_SINGLE_PRECISION, atol=0)
    return Bounds(lower, np.where(equal, lower, upper), columns.second_stage)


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
