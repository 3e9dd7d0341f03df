"""A programme prepared for an interior-point method: in standard form, and equilibrated."""

from dataclasses import replace

import numpy as np

from pypsa_ocd.optim.programme import Bounds, Programme, Solution, stack

_EQUILIBRATION_ROUNDS = 6
_UNIT_RANGE = 1e4  # a stray tiny coefficient must not make a variable look huge


class StandardForm:
    """Gives each inequality a slack variable that carries its limits.

    An upper and a lower limit on the same two terms, such as ramp limits, share one row. A row
    without any limit is left out.
    """

    def __init__(self, programme: Programme) -> None:
        self._columns = len(programme.columns)
        self._above, self._below = above, below = _opposite_rows(programme)
        lower = stack([programme.rows.lower, programme.rows.upper[:0]])
        lower[above] = lower[below]
        self._kept = (np.isfinite(lower) | np.isfinite(programme.rows.upper)).any(axis=1)
        self._kept[below] = False
        merged = replace(programme, rows=replace(programme.rows, lower=lower)).with_rows(self._kept)
        rows = merged.rows
        ranged = (rows.lower != rows.upper).any(axis=1)
        limit = np.where(ranged[:, None], 0.0, rows.lower)
        with_slacks = merged.with_slacks(np.flatnonzero(ranged), -1.0, rows[ranged])
        self.programme = replace(with_slacks, rows=Bounds(limit, limit, rows.second_stage))

    def extend(self, given: Solution) -> Solution:
        """Undo `restore`: add the slacks' values."""
        entries, count = self.programme.entries, self._columns
        original, slack = entries[entries.column < count], entries[entries.column >= count]
        activity = original.times(given.values, len(self.programme.rows))
        duals = given.duals.copy()
        duals[self._above] += duals[self._below]
        return Solution(np.r_[given.values, activity[slack.row]], duals[self._kept])

    def restore(self, found: Solution) -> Solution:
        """Return the original programme's solution, without columns and rows added since."""
        duals = np.zeros((len(self._kept), found.duals.shape[1]))
        duals[self._kept] = found.duals[: len(self.programme.rows)]
        duals[self._below] = duals[self._above].clip(min=0)
        duals[self._above] -= duals[self._below]
        return Solution(found.values[: self._columns], duals)


def _opposite_rows(programme: Programme) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of rows of two equal terms: one with an upper limit, and one with a lower."""
    rows, entries = programme.rows, programme.entries
    entries = entries[np.bincount(entries.row)[entries.row] == 2]
    entries = entries[np.lexsort([entries.column, entries.row])]
    row = entries.row[::2]
    values = entries.value.reshape(len(row), 2 * entries.value.shape[1])
    terms = np.c_[rows.second_stage[row], entries.column.reshape(-1, 2), values]
    only_upper = np.isinf(rows.lower[row]).all(axis=1)
    order = np.lexsort([~only_upper, *terms.T])
    above, below = row[order[:-1]], row[order[1:]]
    paired = (terms[order[:-1]] == terms[order[1:]]).all(axis=1)
    paired &= only_upper[order[:-1]] & ~only_upper[order[1:]]
    paired &= np.isinf(rows.upper[below]).all(axis=1)
    paired &= (rows.lower[below] <= rows.upper[above]).all(axis=1)
    return above[paired], below[paired]


def equilibrate(programme: Programme, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return row and column units, as multiples of `scale`, that bring coefficients near 1.

    This is Ruiz's equilibration, but a variable's unit is at most its range. The duals of a narrow
    variable can be that much larger, and a start that ignores this takes dozens more iterations. A
    slack in a row with such a variable takes the row's unit, rather than keep it from shrinking.
    """
    columns, entries = programme.columns, programme.entries
    width = (columns.upper - columns.lower).max(axis=1) / scale
    largest_unit = np.where(width > 0, width.clip(1 / _UNIT_RANGE), np.inf)
    is_narrow = np.bincount(entries.row, largest_unit[entries.column] < 1, len(programme.rows)) > 0
    is_slack = np.bincount(entries.column, minlength=len(columns)) == 1
    is_slack &= programme.cost[:, 0] == 0
    is_dependent = is_slack[entries.column] & is_narrow[entries.row] & entries.value.all(axis=1)
    is_dependent &= np.bincount(entries.row)[entries.row] > 1
    slacks, entries = entries[is_dependent], entries[~is_dependent]
    magnitude = np.abs(entries.value).max(axis=1)
    row_unit, column_unit = np.ones(len(programme.rows)), largest_unit.clip(max=1.0)
    for _ in range(_EQUILIBRATION_ROUNDS):
        scaled = magnitude * column_unit[entries.column] / row_unit[entries.row]
        row_unit *= np.sqrt(_largest(entries.row, scaled, len(row_unit)))
        column_unit /= np.sqrt(_largest(entries.column, scaled, len(columns)))
        column_unit = np.minimum(column_unit, largest_unit)
    column_unit[slacks.column] = row_unit[slacks.row] / np.abs(slacks.value).max(axis=1)
    return row_unit.clip(1 / _UNIT_RANGE), column_unit.clip(1 / _UNIT_RANGE, _UNIT_RANGE)


def _largest(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, group, values)
    return np.where(largest > 0, largest, 1.0)
