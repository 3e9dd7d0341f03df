"""Investment periods: what they weigh, and which assets are in service in each.

Snapshots are then (period, timestep). A network without periods counts as one period of weight 1.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CYCLIC, LEVEL
from pypsa_ocd.errors import InputError, listed


def check_periods(n: pypsa.Network) -> None:
    """Refuse periods that are no years in ascending order, or that lack a weighting."""
    if not n.has_periods:
        return
    periods = n.snapshots.get_level_values("period")
    if periods.dtype.kind not in "iu" or not periods.is_monotonic_increasing:
        raise InputError(
            f"The investment periods {listed(n.periods)} must be integer years, such as 2030, and "
            "the snapshots must be sorted by them."
        )
    weightings = n.investment_period_weightings.reindex(n.periods, columns=["objective", "years"])
    for column, weights in weightings.items():
        if len(bad := weights.index[~weights.astype(float).between(0, np.inf, "left")]):
            raise InputError(
                f"investment_period_weightings has a missing, infinite or negative value in "
                f"{column} for period {listed(bad)}. Correct it."
            )


def periods_of(n: pypsa.Network) -> np.ndarray:
    """Return each snapshot's period."""
    if not n.has_periods:
        return np.zeros(len(n.snapshots), int)
    return n.snapshots.get_level_values("period").to_numpy()


def period_starts(n: pypsa.Network) -> np.ndarray:
    """Mark the first snapshot of each period."""
    return np.r_[True, np.diff(periods_of(n)) != 0]


def in_period(n: pypsa.Network, period: float) -> np.ndarray:
    """Mark the snapshots of a global constraint's `investment_period`; all, if that is NaN."""
    return (periods_of(n) == period) | pd.isna(period)


def period_weights(n: pypsa.Network, column: str) -> np.ndarray:
    """Return the "objective" or "years" weighting of each snapshot's period."""
    if not n.has_periods:
        return np.ones(len(n.snapshots))
    return n.investment_period_weightings[column].reindex(periods_of(n)).to_numpy(float)


def cost_weights(n: pypsa.Network) -> pd.Series:
    """Return what each snapshot's hourly costs weigh in the objective."""
    return n.snapshot_weightings.objective * period_weights(n, "objective")


def hours_of(n: pypsa.Network, column: str = "objective") -> pd.Series:
    """Return the hours that each snapshot stands for, in all years of its period."""
    return n.snapshot_weightings[column] * period_weights(n, "years")


def in_service(n: pypsa.Network, component: str) -> pd.DataFrame:
    """Mark, by snapshot and name, the assets that are active, built and not yet retired."""
    static = n.c[component].static
    marks = np.broadcast_to(static.active.to_numpy(bool), (len(n.snapshots), len(static)))
    if n.has_periods and "build_year" in static:
        age = periods_of(n)[:, None] - static.build_year.to_numpy(float)
        marks = marks & (age >= 0) & (age < static.lifetime.to_numpy(float))
    return pd.DataFrame(marks, n.snapshots, static.index)


def branches_by_period(
    n: pypsa.Network, branches: pd.DataFrame
) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """Yield marks of each period's snapshots, and the rows of `branches` that are then in service.

    `branches` is indexed by (component, name).
    """
    periods = periods_of(n)
    if not n.has_periods or branches.empty:
        yield np.ones(len(periods), bool), branches
        return
    marks = pd.concat({c: in_service(n, c) for c in branches.index.unique("component")}, axis=1)
    for start in np.flatnonzero(period_starts(n)):
        yield periods == periods[start], branches[marks.iloc[start][branches.index].to_numpy()]


def storage_cycles(n: pypsa.Network, component: str, names: pd.Index) -> pd.DataFrame:
    """Return a row for each span of snapshots through which a unit carries its level.

    That is its time in service or, for a `*_per_period` unit, each period of it. The index is the
    unit's name. `first` and `last` are positions, and `cyclic` tells whether the span starts from
    its own last level, and not from the initial one.
    """
    units, serves = n.c[component].static.loc[names], in_service(n, component)[names].to_numpy(bool)
    cyclic, per_period = units[CYCLIC[component]].to_numpy(bool), np.zeros(len(names), bool)
    if n.has_periods:
        cycles_in_each = units[f"{CYCLIC[component]}_per_period"].to_numpy(bool)
        per_period = cycles_in_each | units[f"{LEVEL[component]}_initial_per_period"].to_numpy(bool)
        cyclic = np.where(per_period, cycles_in_each, cyclic)
    carried = np.zeros((len(serves) + 1, len(names)), bool)  # into each snapshot, and beyond
    carried[1:-1] = serves[1:] & serves[:-1] & ~(period_starts(n)[1:, None] & per_period)
    (unit, first), (_, last) = (np.nonzero((serves & ~c).T) for c in (carried[:-1], carried[1:]))
    return pd.DataFrame({"first": first, "last": last, "cyclic": cyclic[unit]}, names[unit])


def growth_limits(n: pypsa.Network) -> pd.DataFrame:
    """Return the carriers' `max_growth` in the form of global constraints, one for each period."""
    limited = n.carriers[np.isfinite(n.carriers.max_growth.astype(float))]
    rows = {
        growth_name(carrier, period): (carrier, period, row.max_growth, row.max_relative_growth)
        for carrier, row in limited.iterrows()
        for period in n.periods
    }
    columns = ["carrier_attribute", "investment_period", "constant", "relative"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), object), columns)
    return table.assign(type="max_growth", sense="<=")


def growth_name(carrier: Any, period: Any) -> str:
    """Name a carrier's limit on growth in a period."""
    return f"max_growth of {carrier} in {period}"


def as_text(snapshots: pd.Index) -> pd.Index:
    """Return the snapshots as areas exchange them, and as charts show them."""
    return pd.Index(list(map(spelled, snapshots)), dtype=str)


def spelled(snapshot: Any) -> str:
    """Return a snapshot as text. A (period, timestep) reads "2030, 2019-01-01 12:00:00"."""
    return ", ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)


def in_each_snapshot(outer: pd.Index, snapshots: pd.Index) -> pd.MultiIndex:
    """Return the rows (`outer`, snapshot), with (period, timestep) in place of the snapshot."""
    first, last = (
        index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_product([index])
        for index in (outer, snapshots)
    )
    codes = [np.repeat(level, len(last)) for level in first.codes]
    codes += [np.tile(level, len(first)) for level in last.codes]
    names = [*outer.names, *(snapshots.names if snapshots.nlevels > 1 else ["snapshot"])]
    return pd.MultiIndex([*first.levels, *last.levels], codes, names=names)
