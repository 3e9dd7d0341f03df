"""Finding where an infeasible market falls short.

The same method clears a relaxed market, which always has a solution and pays only for breaking
rows. What it breaks is the diagnosis.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_ocd.errors import InfeasibleError, listed
from pypsa_ocd.execution.blocks import Block
from pypsa_ocd.market.model import BALANCE, MarketModel, Stage
from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.solvers.programme import Ranges

# Blame falls first on a bus with demand, then on any bus, and last on other rows; and on the
# day-ahead stage only if real time cannot take it.
_AT_DEMAND, _AT_BUS, _ELSEWHERE, _DAY_AHEAD = 1.0, 3.0, 100.0, 10.0
_PLACES_SHOWN = 3


@dataclass(frozen=True)
class Shortfall:
    """What is broken in one stage and snapshot; `stage` 0 is day-ahead, 1 the first scenario."""

    stage: int
    position: int
    when: str
    what: str


def relax(subproblem: Subproblem) -> Subproblem:
    """Drop the costs, and give every row a paid slack in each direction."""
    own = subproblem.programme
    rows, zero = own.rows, np.zeros((len(own.rows), 1))
    relaxed = replace(own, cost=0 * own.cost[:, :1], curvature=0 * own.cost[:, :1])
    for sign in (1.0, -1.0):
        at_bus = np.where(sign * rows.lower.max(axis=1) > 0, _AT_DEMAND, _AT_BUS)
        cost = np.where(subproblem.balances, at_bus, _ELSEWHERE)
        cost *= np.where(rows.real_time, 1.0, _DAY_AHEAD)
        limits = Ranges(zero, zero + np.inf, rows.real_time)
        relaxed = relaxed.with_slacks(np.arange(len(rows)), sign, limits, cost[:, None])
    return replace(subproblem, programme=relaxed)


def find_shortfalls(
    model: MarketModel, block: Block, values: np.ndarray, threshold: float, discreet: bool
) -> list[Shortfall]:
    """Describe what a relaxed solution breaks. A `discreet` area names nothing inside it."""
    added, removed = np.split(values[len(block.columns) :], 2)
    slack = added - removed
    slack[~block.subproblem.programme.rows.real_time, 1:] = 0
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
        names = listed(rows["name"][amount.sort_values(ascending=False).index])
        if area:
            verb = "missing" if missing else "surplus"
            what = f"{amount.sum():.6g} MW are {verb} in area '{area}'"
            what += "" if discreet else f", at bus {names}"
        else:
            what = f"{_constraint(model, family, names, discreet)} is missed by {amount.sum():.6g}"
        index = 0 if stage == Stage.DAY_AHEAD else scenario + 1
        found.append(Shortfall(index, int(snapshot), _when(model, index, int(snapshot)), what))
    return found


def check_bounds(model: MarketModel, block: Block, discreet: bool) -> None:
    """Name a variable whose own limits contradict each other."""
    columns = block.subproblem.programme.columns
    for column, scenario in np.argwhere(columns.lower > columns.upper)[:1]:
        _, family, name, snapshot = model.variables.find(block.columns[column])
        stage = scenario + 1 if columns.real_time[column] else 0
        lower, upper = columns.lower[column, scenario], columns.upper[column, scenario]
        subject = f"a variable of area '{model.case.area}'" if discreet else f"{family} of '{name}'"
        when = _when(model, stage, -1 if snapshot is None else snapshot)
        raise InfeasibleError(
            f"The market is infeasible {when}: "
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
    told = [f"{when}: {', and '.join(what)}" for when, what in places.items()]
    rest = len(told) - _PLACES_SHOWN
    more = f"; and in {rest} more snapshots or scenarios" if rest > 0 else ""
    return InfeasibleError(f"The market is infeasible {'; '.join(told[:_PLACES_SHOWN])}{more}.")


def _constraint(model: MarketModel, family: str, names: str, discreet: bool) -> str:
    if discreet:
        return f"a constraint of area '{model.case.area}'"
    return f"the constraint {family}" + ("" if names == "''" else f" of {names}")


def _when(model: MarketModel, stage: int, snapshot: int) -> str:
    scenarios = model.case.uncertainty.probabilities.index
    text = (
        f"in real time, in scenario '{scenarios[stage - 1]}'" if stage else "in the day-ahead stage"
    )
    return text + (f" at snapshot '{model.n.snapshots[snapshot]}'" if snapshot >= 0 else "")
