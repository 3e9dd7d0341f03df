"""An area's side of a diagnosis: other forms of its market, and what their solutions say."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum, auto

import numpy as np
import pandas as pd

from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.errors import InfeasibleError, InputError, listed
from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.model.conventions import BALANCE, SHED
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.naming import describe, when
from pypsa_ocd.optim.programme import Bounds, Programme

_PLACES_SHOWN = 3
_ROUNDING = 1e-7  # of a typical power
# Blame falls first on a bus with demand, then on any bus, and last on other rows; and on the
# day-ahead stage only if real time cannot take it.
_AT_DEMAND, _AT_BUS, _ELSEWHERE, _DAY_AHEAD = 1.0, 3.0, 100.0, 10.0
_SINGLE_PRECISION = 2e-7
_SCARCITY_ADVICE = (
    " To leave that load unserved at voll, pass day_ahead_shedding=True (--day-ahead-shedding)."
)


@dataclass(frozen=True)
class Shortfall:
    """What is broken in one stage and snapshot; `stage` 0 is day-ahead, 1 the first scenario."""

    stage: int
    position: int
    when: str
    what: str
    is_scarcity: bool = False  # the schedule lacks power for electric load, and may not shed any


@dataclass(frozen=True)
class UnboundedRay:
    """What earns money without end."""

    what: list[str]


def find_shortfalls(
    block: MarketBlock, values: np.ndarray, threshold: float, is_private: bool
) -> list[Shortfall]:
    """Describe what a relaxed solution breaks. A private area names nothing inside it."""
    model = block.market.model
    added, removed = np.split(values[len(block.columns) :], 2)
    slack = added - removed
    slack[~block.programme.rows.second_stage, 1:] = 0
    broken = pd.DataFrame(
        [
            (*model.constraints.find(block.rows[row]), scenario, slack[row, scenario])
            for row, scenario in np.argwhere(np.abs(slack) > threshold)
        ],
        columns=["stage", "family", "name", "snapshot", "scenario", "amount"],
    )
    broken["area"] = broken["name"].map(model.n.buses.area).where(broken.family == BALANCE)
    broken = broken.fillna({"snapshot": -1, "area": ""}).assign(missing=broken.amount > 0)
    found = []
    for (stage, scenario, snapshot, family, area, missing), rows in broken.groupby(
        ["stage", "scenario", "snapshot", "family", "area", "missing"]
    ):
        amount = rows.amount.abs()
        names = rows["name"][amount.sort_values(ascending=False).index].tolist()
        if area:
            verb = "missing" if missing else "surplus"
            what = f"{amount.sum():.6g} MW are {verb} in area '{area}'"
            what += "" if is_private else f", at bus {listed(names)}"
        else:
            inner = f"a constraint of area '{model.case.area}'"
            subject = inner if is_private else describe(family, names)
            what = f"{subject} is missed by {amount.sum():.6g}"
        index = 0 if stage == Stage.DAY_AHEAD else scenario + 1
        is_scarcity = bool(area and missing and not index and _could_shed(model, names))
        moment = when(model, index, int(snapshot))
        found.append(Shortfall(index, int(snapshot), moment, what, is_scarcity))
    return found


def _could_shed(model: MarketModel, buses: list[str]) -> bool:
    is_electric = electric_buses(model.n, model.case.electric_carriers).isin(buses).any()
    return is_electric and (Stage.DAY_AHEAD, SHED) not in model.variables


def contradicts(block: MarketBlock) -> bool:
    """Tell whether a variable's bounds cross, or a row fails whose variables are all fixed."""
    programme, least = block.programme, _ROUNDING * (block.scales.primal or 1.0)
    is_empty = np.bincount(programme.entries.row, minlength=len(programme.rows)) == 0
    is_missed = ((programme.rows.lower > least) | (programme.rows.upper < -least)).any(axis=1)
    return bool(
        (programme.columns.lower > programme.columns.upper).any() or (is_empty & is_missed).any()
    )


def check_bounds(block: MarketBlock, is_private: bool) -> None:
    """Name a variable whose own limits contradict each other."""
    model, columns = block.market.model, block.programme.columns
    for column, scenario in np.argwhere(columns.lower > columns.upper)[:1]:
        _, family, name, snapshot = model.variables.find(block.columns[column])
        stage = scenario + 1 if columns.second_stage[column] else 0
        lower, upper = columns.lower[column, scenario], columns.upper[column, scenario]
        subject = (
            f"a variable of area '{model.case.area}'" if is_private else describe(family, [name])
        )
        moment = when(model, stage, -1 if snapshot is None else snapshot)
        raise InfeasibleError(
            f"The market is infeasible {moment}: "
            f"{subject} must be at least {lower:.6g} and at most {upper:.6g}, which is "
            f"{lower - upper:.6g} MW apart. Check its limits and set points."
        )


def explain(shortfalls: Iterable[Shortfall]) -> InfeasibleError:
    """Return the error for the earliest stage that falls short."""
    ordered = sorted(shortfalls, key=lambda shortfall: (shortfall.stage, shortfall.position))
    places: dict[str, list[str]] = {}
    for shortfall in ordered:
        if (shortfall.stage == 0) == (ordered[0].stage == 0):
            places.setdefault(shortfall.when, []).append(shortfall.what)
    told = [f"{moment}: {', and '.join(what)}" for moment, what in places.items()]
    rest = len(told) - _PLACES_SHOWN
    more = f"; and in {rest} more snapshots or scenarios" if rest > 0 else ""
    advice = _SCARCITY_ADVICE * any(shortfall.is_scarcity for shortfall in ordered)
    shown = "; ".join(told[:_PLACES_SHOWN])
    return InfeasibleError(f"The market is infeasible {shown}{more}.{advice}")


def describe_ray(
    block: MarketBlock, values: np.ndarray, threshold: float, is_private: bool
) -> UnboundedRay:
    """Name what earns money along a direction without end."""
    model = block.market.model
    gains = np.where(np.abs(values) > threshold, block.programme.cost * values, 0).min(axis=1)
    columns = np.argsort(gains)[: min(np.count_nonzero(gains < 0), _PLACES_SHOWN)]
    if is_private:
        return UnboundedRay([f"an asset of area '{model.case.area}'" for _ in columns[:1]])
    found = (model.variables.find(block.columns[column]) for column in columns)
    return UnboundedRay([describe(family, [name]) for _, family, name, _ in found])


def unbounded(rays: Iterable[UnboundedRay]) -> InputError:
    """Return the error for a market whose cost can fall without end."""
    named = dict.fromkeys(what for ray in rays for what in ray.what)
    return InputError(
        f"The market is unbounded: its cost can fall without end, through "
        f"{', and '.join(named)}. Give it a limit, or check the sign of its cost."
    )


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
    limits = Bounds(zero, zero + np.inf, programme.rows.second_stage[rows])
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
    penalty = np.where(balances, at_bus, _ELSEWHERE) * np.where(rows.second_stage, 1.0, _DAY_AHEAD)
    return with_elastic_rows(programme, np.arange(len(rows)), penalty)


def _directions(programme: Programme, power: float) -> Programme:
    """Keep the steps that could go on without end; one of negative cost has no optimum."""

    def endless(ranges: Bounds, reach: np.ndarray | float) -> Bounds:
        lower, upper = (
            np.where(np.isinf(side), reach, 0.0) for side in (ranges.lower, ranges.upper)
        )
        return Bounds(-lower, upper, ranges.second_stage)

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
