"""The other markets that tell why a method failed. The same method clears them, area by area."""

from dataclasses import replace
from enum import StrEnum, auto

import numpy as np

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.optim.programme import Bounds, Programme

# Blame falls first on a bus with demand, then on any bus, and last on other rows; and on the
# day-ahead stage only if real time cannot take it.
_AT_DEMAND, _AT_BUS, _ELSEWHERE, _DAY_AHEAD = 1.0, 3.0, 100.0, 10.0
_SINGLE_PRECISION, _FRICTION = 2e-7, 1e-4


class DiagnosticForm(StrEnum):
    """Which market the areas hold."""

    OWN = auto()
    RELAXED = auto()
    DIRECTIONS = auto()
    LOOSENED = auto()
    INSECURE = auto()


def recast(subproblem: Subproblem, form: DiagnosticForm, power: float) -> Subproblem:
    """Return an area's part of one of these markets, given a typical power."""
    own = subproblem.programme
    if form == DiagnosticForm.RELAXED:
        own = _relaxed(own, subproblem.balances)
    elif form == DiagnosticForm.DIRECTIONS:
        own = _directions(own, power)
    elif form == DiagnosticForm.LOOSENED:
        own = replace(own, columns=_loosened(own.columns), rows=_loosened(own.rows))
    return replace(subproblem, programme=own)


def insecure(subproblem: Subproblem, base: int, rows: np.ndarray, soft: np.ndarray) -> Subproblem:
    """Drop the costs, and let the given rows be missed, most readily the `soft` ones.

    The columns from `base` on are those of security, which must not drift off for free.
    """
    own = subproblem.programme
    cost = _FRICTION * (own.cost[:, :1] > 0) * (np.arange(len(own.columns)) >= base)[:, None]
    own, zero = replace(own, cost=cost, curvature=0 * cost), np.zeros((len(rows), 1))
    limits = Bounds(zero, zero + np.inf, own.rows.real_time[rows])
    for sign in (1.0, -1.0):
        own = own.with_slacks(rows, sign, limits, np.where(soft, 1.0, _ELSEWHERE)[:, None])
    return replace(subproblem, programme=own)


def can_gain_without_end(own: Programme) -> bool:
    """Tell whether the cost of some variable falls in a direction in which it has no bound."""
    bound = np.where(own.cost < 0, own.columns.upper, own.columns.lower)
    return bool(((own.cost != 0) & np.isinf(bound) & (own.curvature == 0)).any())


def _relaxed(own: Programme, balances: np.ndarray) -> Programme:
    """Drop the costs, and give every row a paid slack in each direction."""
    rows, zero = own.rows, np.zeros((len(own.rows), 1))
    relaxed = replace(own, cost=0 * own.cost[:, :1], curvature=0 * own.cost[:, :1])
    for sign in (1.0, -1.0):
        at_bus = np.where(sign * rows.lower.max(axis=1) > 0, _AT_DEMAND, _AT_BUS)
        cost = np.where(balances, at_bus, _ELSEWHERE) * np.where(rows.real_time, 1.0, _DAY_AHEAD)
        limits = Bounds(zero, zero + np.inf, rows.real_time)
        relaxed = relaxed.with_slacks(np.arange(len(rows)), sign, limits, cost[:, None])
    return relaxed


def _directions(own: Programme, power: float) -> Programme:
    """Keep the steps that could go on without end; one of negative cost has no optimum."""

    def endless(ranges: Bounds, reach: np.ndarray | float) -> Bounds:
        lower, upper = (
            np.where(np.isinf(side), reach, 0.0) for side in (ranges.lower, ranges.upper)
        )
        return Bounds(-lower, upper, ranges.real_time)

    columns = endless(own.columns, np.where(own.curvature > 0, 0.0, power))
    return replace(
        own, columns=columns, rows=endless(own.rows, np.inf), curvature=0 * own.curvature
    )


def _loosened(ranges: Bounds) -> Bounds:
    """Widen each limit by the rounding of a single-precision file."""
    lower = ranges.lower - _SINGLE_PRECISION * np.abs(ranges.lower)
    return replace(
        ranges, lower=lower, upper=ranges.upper + _SINGLE_PRECISION * np.abs(ranges.upper)
    )
