"""Optimising a second objective among the optimal solutions of a programme.

By complementary slackness, those solutions are the feasible points at which every limit with a
nonzero dual stays tight: the *optimal face*. Unlike a row "no costlier than the optimum", that
description leaves an interior-point method room to move.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pypsa_ocd.optim.presolve import propagate
from pypsa_ocd.optim.programme import Bounds, Programme, Solution, TimeIndex

# Of a typical value. A coupled column that is further from its bound than this is not at it.
_NEAR = 1e-4


@dataclass(frozen=True, eq=False)
class Face:
    """The columns that are `held`, and the rows that stay `tight`, each by scenario."""

    held: np.ndarray
    tight: np.ndarray


@dataclass(frozen=True)
class FaceTolerance:
    """A typical `primal` and `dual` value, and the share of that dual which is only `noise`."""

    primal: float
    dual: float
    noise: float


def optimal_face(
    programme: Programme,
    solution: Solution,
    tolerance: FaceTolerance,
    coupled: np.ndarray,
    multipliers: np.ndarray,
    fixed: np.ndarray | None = None,
) -> Face:
    """Find the face of a solution, given that the marked columns are `fixed`.

    `multipliers` are those of the `coupled` columns' rows.

    An interior point leaves both a limit's slack and its dual positive. It binds if the dual is
    the larger. A column with a quadratic cost has only one optimal value.
    """
    columns, rows, entries = programme.columns, programme.rows, programme.entries
    x, y = solution.values, solution.duals
    probabilities = programme.probabilities if programme.scenarios else np.ones(1)
    activity = entries.times(x, len(rows))
    below, above, is_bound = _room_to_bounds(programme, x, activity, fixed)
    y = np.where(is_bound[:, None], 0.0, y)

    paid = -programme.dual_activity(y)
    paid[coupled[:, 0]] += multipliers[0][:, None]
    if programme.scenarios:
        paid[coupled[:, 1]] += multipliers[1:].T
    paid = np.where(columns.second_stage[:, None], paid / probabilities, paid)
    reduced = (programme.cost + programme.curvature * x + paid) / tolerance.dual
    distance = np.where(reduced > 0, below, above) / tolerance.primal
    distance[coupled] = np.where(distance[coupled] < _NEAR, distance[coupled], np.inf)
    held = np.abs(reduced) > np.maximum(distance, tolerance.noise)

    unit = np.zeros((len(rows), 1))
    np.maximum.at(unit[:, 0], entries.row, np.abs(entries.value).max(axis=1, initial=0))
    price = y * unit / np.where(rows.second_stage[:, None], probabilities, 1.0) / tolerance.dual
    slack = np.where(y > 0, activity - rows.lower, rows.upper - activity) / tolerance.primal
    tight = np.abs(price) > np.maximum(slack / np.where(unit > 0, unit, 1.0), tolerance.noise)
    return Face(held | (programme.curvature > 0), tight)


def _room_to_bounds(
    programme: Programme, x: np.ndarray, activity: np.ndarray, fixed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how far each column can fall and rise, and mark the rows that count as its bounds.

    Those are first-stage rows with one column that is not fixed. Between 0 and a capacity of
    nearly 0, both limits have large duals, and only their difference says whether one binds.
    """
    columns, rows, entries = programme.columns, programme.rows, programme.entries
    below, above = x - columns.lower, columns.upper - x
    is_free = entries.value[:, 0] != 0
    free = entries[is_free if fixed is None else is_free & ~fixed[entries.column]]
    is_bound = (np.bincount(free.row, minlength=len(rows)) == 1) & ~rows.second_stage
    bounds = free[is_bound[free.row]]
    value, at = bounds.value[:, :1], activity[bounds.row]
    room = (at - rows.lower[bounds.row]) / abs(value), (rows.upper[bounds.row] - at) / abs(value)
    np.minimum.at(below, bounds.column, np.where(value > 0, *room))
    np.minimum.at(above, bounds.column, np.where(value > 0, *room[::-1]))
    return below, above, is_bound


def steps_on_face(
    programme: Programme, point: np.ndarray, face: Face, is_met: np.ndarray
) -> Programme:
    """Return the programme of the steps from a point that stay on a face.

    The bounds, and the rows that the point `is_met`, are widened by the point's residual. So the
    step 0 is exactly feasible, and equations that depend on each other cannot contradict.
    """

    def moved(limits: Bounds, at: np.ndarray, fixed: np.ndarray, widen: np.ndarray) -> Bounds:
        lower, upper = limits.lower - at, limits.upper - at
        fixed = widen & (fixed | (limits.lower == limits.upper))
        lower = np.where(fixed, 0.0, np.where(widen, lower.clip(max=0), lower))
        upper = np.where(fixed, 0.0, np.where(widen, upper.clip(min=0), upper))
        return Bounds(lower, upper, limits.second_stage)

    activity = programme.entries.times(point, len(programme.rows))
    return replace(
        programme,
        columns=moved(programme.columns, point, face.held, np.ones(1, bool)),
        rows=moved(programme.rows, activity, face.tight, is_met[:, None]),
    )


@dataclass(frozen=True, eq=False)
class ReducedSteps:
    """A small `programme` for the `original` one of steps, with its `rows` and `columns` there.

    Its last column is fixed at 1, and carries the objective's constant.
    """

    original: Programme
    programme: Programme
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(
        cls, steps: Programme, needed: np.ndarray, constant: float, first_stage_only: bool
    ) -> Self:
        """Drop what cannot move, except the `needed` columns.

        With `first_stage_only`, the result is deterministic. A second-stage column that can move
        must then occur in a single row, whose slack it is.
        """
        small = _without_second_stage(steps) if first_stage_only else steps
        small, rows = propagate(small, np.zeros(len(small.rows), bool))
        has_terms = np.bincount(small.entries.row, minlength=len(rows)) > 0
        is_met = ((small.rows.lower <= 0) & (small.rows.upper >= 0)).all(axis=1)
        small, rows = small.with_rows(has_terms | ~is_met), rows[has_terms | ~is_met]
        is_kept = small.movable() | small.columns.lower.any(axis=1)
        columns = np.union1d(np.flatnonzero(is_kept), needed)
        index, one = small.time_index, np.ones((1, 1))
        small = small.restricted(np.arange(len(rows)), columns, small.entries)
        small = small.with_columns(Bounds(one, one, np.zeros(1, bool)), constant * one)
        if index:
            places = np.r_[index.columns[columns], [[0, index.columns[:, 1].max(initial=0) + 1]]]
            small = replace(small, time_index=TimeIndex(places, index.rows, index.length))
        return cls(steps, small, rows, columns)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Return the original programme's step. Slacks move as little as their rows allow."""
        original, bounds = self.original, self.programme.columns
        step = np.zeros((len(original.columns), max(original.scenarios, 1)))
        step[self.columns] = values.clip(bounds.lower, bounds.upper)[:-1]
        if original.scenarios == self.programme.scenarios:
            return step
        columns, rows = original.columns, original.rows
        activity = original.entries.times(step, len(rows))
        slacks = original.entries[_is_slack(original)[original.entries.column]]
        while len(slacks.row):
            is_next = np.zeros(len(slacks.row), bool)
            is_next[np.unique(slacks.row, return_index=True)[1]] = True
            one, slacks = slacks[is_next], slacks[~is_next]
            at = activity[one.row]
            wanted = (at.clip(rows.lower[one.row], rows.upper[one.row]) - at) / one.value
            step[one.column] = wanted.clip(columns.lower[one.column], columns.upper[one.column])
            activity[one.row] += one.value * step[one.column]
        return step


def _is_slack(steps: Programme) -> np.ndarray:
    return steps.columns.second_stage & steps.movable()


def _without_second_stage(steps: Programme) -> Programme:
    """Turn each second-stage row into one first-stage row, within its limits in all scenarios."""
    columns, rows, entries = steps.columns, steps.rows, steps.entries
    slacks = entries[_is_slack(steps)[entries.column]]
    ends = [slacks.value * side[slacks.column] for side in (columns.lower, columns.upper)]
    lower, upper = rows.lower.copy(), rows.upper.copy()
    np.subtract.at(lower, slacks.row, np.maximum(*ends))
    np.subtract.at(upper, slacks.row, np.minimum(*ends))
    limits = lower.max(axis=1, keepdims=True), upper.min(axis=1, keepdims=True)
    later = columns.second_stage[:, None]
    bounds = (np.where(later, 0.0, side[:, :1]) for side in (columns.lower, columns.upper))
    return Programme(
        np.zeros(0),
        Bounds(next(bounds), next(bounds), np.zeros(len(columns), bool)),
        steps.cost[:, :1],
        steps.curvature[:, :1],
        Bounds(*limits, np.zeros(len(rows), bool)),
        replace(entries, value=entries.value[:, :1]),
        steps.time_index,
    )
