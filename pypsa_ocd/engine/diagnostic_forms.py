"""The other markets that tell why a method failed. The same method clears them, area by area."""

from dataclasses import replace
from enum import StrEnum, auto

import numpy as np

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.optim.programme import Bounds, Programme

# Blame falls first on a bus with demand, then on any bus, and last on other rows; and on the
# day-ahead stage only if real time cannot take it.
_AT_DEMAND, _AT_BUS, _ELSEWHERE, _DAY_AHEAD = 1.0, 3.0, 100.0, 10.0
_SINGLE_PRECISION = 2e-7


class DiagnosticForm(StrEnum):
    """Which market the areas offer."""

    OWN = auto()
    RELAXED = auto()  # every row may be missed, and only that costs
    DIRECTIONS = auto()  # the rays along which the market could go on without end
    LOOSENED = auto()  # every limit is wider by a file's rounding


def recast(subproblem: Subproblem, form: DiagnosticForm, power: float) -> Programme:
    """Return an area's part of one of these markets, given a typical MW."""
    programme = subproblem.programme
    if form == DiagnosticForm.RELAXED:
        return _relaxed(programme, subproblem.balances)
    if form == DiagnosticForm.DIRECTIONS:
        return _directions(programme, power)
    if form == DiagnosticForm.LOOSENED:
        columns, rows = _loosened(programme.columns), _loosened(programme.rows)
        return replace(programme, columns=columns, rows=rows)
    return programme


def with_elastic_rows(
    programme: Programme, rows: np.ndarray, penalty: np.ndarray, cost: np.ndarray | None = None
) -> Programme:
    """Drop the costs, or put others in their place, and let some rows be missed at a penalty."""
    cost = np.zeros((len(programme.columns), 1)) if cost is None else cost
    elastic, zero = replace(programme, cost=cost, curvature=0 * cost), np.zeros((len(rows), 1))
    limits = Bounds(zero, zero + np.inf, programme.rows.real_time[rows])
    for sign, paid in zip((1.0, -1.0), np.broadcast_to(penalty, (2, len(rows))), strict=True):
        elastic = elastic.with_slacks(rows, sign, limits, paid[:, None])
    return elastic


def can_gain_without_end(programme: Programme) -> bool:
    """Tell whether the cost of some variable falls in a direction in which it has no bound."""
    bound = np.where(programme.cost < 0, programme.columns.upper, programme.columns.lower)
    return bool(((programme.cost != 0) & np.isinf(bound) & (programme.curvature == 0)).any())


def _relaxed(programme: Programme, balances: np.ndarray) -> Programme:
    """Let every row be missed in each direction."""
    rows, signs = programme.rows, np.array([[1.0], [-1.0]])
    at_bus = np.where(signs * rows.lower.max(axis=1) > 0, _AT_DEMAND, _AT_BUS)
    penalty = np.where(balances, at_bus, _ELSEWHERE) * np.where(rows.real_time, 1.0, _DAY_AHEAD)
    return with_elastic_rows(programme, np.arange(len(rows)), penalty)


def _directions(programme: Programme, power: float) -> Programme:
    """Keep the steps that could go on without end; one of negative cost has no optimum."""

    def endless(ranges: Bounds, reach: np.ndarray | float) -> Bounds:
        lower, upper = (
            np.where(np.isinf(side), reach, 0.0) for side in (ranges.lower, ranges.upper)
        )
        return Bounds(-lower, upper, ranges.real_time)

    columns = endless(programme.columns, np.where(programme.curvature > 0, 0.0, power))
    return replace(
        programme,
        columns=columns,
        rows=endless(programme.rows, np.inf),
        curvature=0 * programme.curvature,
    )


def _loosened(ranges: Bounds) -> Bounds:
    """Widen each limit by the rounding of a single-precision file."""
    lower = ranges.lower - _SINGLE_PRECISION * np.abs(ranges.lower)
    return replace(
        ranges, lower=lower, upper=ranges.upper + _SINGLE_PRECISION * np.abs(ranges.upper)
    )
