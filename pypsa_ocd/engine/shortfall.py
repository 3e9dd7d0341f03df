"""Saying where a market is infeasible or unbounded, from the solution of a recast one."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.errors import InfeasibleError, InputError, listed
from pypsa_ocd.model.conventions import BALANCE
from pypsa_ocd.model.model import Stage
from pypsa_ocd.model.naming import describe, when

_PLACES_SHOWN = 3
_ROUNDING = 1e-7  # of a typical power


@dataclass(frozen=True)
class Shortfall:
    """What is broken in one stage and snapshot; `stage` 0 is day-ahead, 1 the first scenario."""

    stage: int
    position: int
    when: str
    what: str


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
    slack[~block.programme.rows.real_time, 1:] = 0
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
        found.append(Shortfall(index, int(snapshot), when(model, index, int(snapshot)), what))
    return found


def contradicts(block: MarketBlock) -> bool:
    """Tell whether a variable's bounds cross, or a row fails whose variables are all fixed."""
    own, least = block.programme, _ROUNDING * (block.scales.power or 1.0)
    is_empty = np.bincount(own.entries.row, minlength=len(own.rows)) == 0
    is_missed = ((own.rows.lower > least) | (own.rows.upper < -least)).any(axis=1)
    return bool((own.columns.lower > own.columns.upper).any() or (is_empty & is_missed).any())


def check_bounds(block: MarketBlock, is_private: bool) -> None:
    """Name a variable whose own limits contradict each other."""
    model, columns = block.market.model, block.programme.columns
    for column, scenario in np.argwhere(columns.lower > columns.upper)[:1]:
        _, family, name, snapshot = model.variables.find(block.columns[column])
        stage = scenario + 1 if columns.real_time[column] else 0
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
    ordered = sorted(shortfalls, key=lambda own: (own.stage, own.position))
    places: dict[str, list[str]] = {}
    for own in ordered:
        if (own.stage == 0) == (ordered[0].stage == 0):
            places.setdefault(own.when, []).append(own.what)
    told = [f"{moment}: {', and '.join(what)}" for moment, what in places.items()]
    rest = len(told) - _PLACES_SHOWN
    more = f"; and in {rest} more snapshots or scenarios" if rest > 0 else ""
    return InfeasibleError(f"The market is infeasible {'; '.join(told[:_PLACES_SHOWN])}{more}.")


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
    named = dict.fromkeys(what for own in rays for what in own.what)
    return InputError(
        f"The market is unbounded: its cost can fall without end, through "
        f"{', and '.join(named)}. Give it a limit, or check the sign of its cost."
    )
