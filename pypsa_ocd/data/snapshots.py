"""The snapshots of a market: which are cleared, what came before, and what couples them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import (
    CAPACITY,
    COMMITTABLE,
    CONTROLLABLE,
    OPERATIONAL_LIMITS,
    STORAGE,
    active,
    series,
)
from pypsa_ocd.errors import InputError, listed

_RAMP_LIMITS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")
_DAY_NUMBERS = 18264, 73051  # Excel's for 1950 and for 2100


def select_snapshots(n: pypsa.Network, snapshots: Sequence[Any] | None) -> pd.Index:
    """Return the snapshots to clear, in the network's order."""
    if n.snapshots.has_duplicates:
        twice = n.snapshots[n.snapshots.duplicated()]
        raise InputError(f"The network holds snapshot {listed(twice)} more than once.")
    if snapshots is None:
        return n.snapshots
    wanted = pd.Index(snapshots if pd.api.types.is_list_like(snapshots) else [snapshots])
    position = n.snapshots.get_indexer(wanted)
    if wanted.empty:
        raise InputError("snapshots is empty. Pass None for all of them.")
    if (position < 0).any():
        raise InputError(
            f"The network has no snapshot {listed(wanted[position < 0])}. It has "
            f"{listed(n.snapshots)}."
        )
    return n.snapshots[np.unique(position)]


def carry_history(whole: pypsa.Network, part: pypsa.Network) -> None:
    """Start `part` from the solved snapshots before it, as PyPSA's rolling horizon does."""
    start = whole.snapshots.get_loc(part.snapshots[0])
    for component in COMMITTABLE if start else ():
        solved, static = whole.c[component].dynamic, part.c[component].static
        dispatch = solved["p" if component == "Generator" else "p0"]
        if not dispatch.empty:
            static["p_init"] = dispatch.iloc[start - 1].reindex(static.index)
        for name in solved["status"].columns.intersection(static.index):
            was_on = solved["status"][name].to_numpy()[start - 1 :: -1] > 0.5
            run = int(np.cumprod(was_on == was_on[0]).sum())
            attrs = ["up_time_before", "down_time_before"][:: 1 if was_on[0] else -1]
            earlier = static.at[name, attrs[0]] if run == start else 0
            static.loc[name, attrs] = [run + earlier, 0]


def couples_snapshots(n: pypsa.Network) -> bool:
    """Tell whether any variable or constraint spans more than one snapshot."""
    if not n.global_constraints.empty or any(len(active(n, c)) for c in STORAGE):
        return True
    if any(active(n, c)[f"{size}_extendable"].any() for c, size in CAPACITY.items()):
        return True
    if np.isfinite(active(n, "Generator")[["e_sum_min", "e_sum_max"]].to_numpy(float)).any():
        return True
    for component in COMMITTABLE:
        units = active(n, component)
        ramps = (series(n, component, attr)[units.index].notna() for attr in _RAMP_LIMITS)
        delayed = units.filter(regex=r"^delay\d*$").gt(0).any(axis=None)
        if units.committable.any() or delayed or any(r.any(axis=None) for r in ramps):
            return True
    return False


def mean_over_snapshots(n: pypsa.Network, table: pd.DataFrame) -> pd.Series:
    """Return each column's mean, with a row per snapshot and their weights in the objective."""
    hours = n.snapshot_weightings.objective.to_numpy()
    return table.mul(hours, axis=0).sum() / hours.sum()


@dataclass(frozen=True)
class Span:
    """The positions of the snapshots that are `solved` at once, and how many of them are `kept`."""

    solved: range
    kept: int


def spans(count: int, length: int, overlap: int = 0) -> list[Span]:
    """Cut so many snapshots into spans, of which the last `overlap` snapshots only look ahead."""
    step = length - overlap
    return [
        Span(range(first, min(first + length, count)), min(step, count - first))
        for first in range(0, count, step)
    ]


def whole_period_decision(n: pypsa.Network) -> str | None:
    """Name what concerns all snapshots together, if anything does."""
    limits, units = n.global_constraints, active(n, "Generator")
    grown = [active(n, c).query(f"{size}_extendable") for c, size in CAPACITY.items()]
    delayed = [active(n, c).filter(regex=r"^delay\d*$").gt(0).any(axis=1) for c in CONTROLLABLE]
    has_sum = np.isfinite(units[["e_sum_min", "e_sum_max"]].to_numpy(float)).any(axis=1)
    found = {
        "extendable capacities": [name for own in grown for name in own.index],
        "a GlobalConstraint on the whole period": limits.index[
            limits.type.isin(OPERATIONAL_LIMITS)
        ],
        "e_sum_min or e_sum_max": units.index[has_sum],
        "a delay": [name for own in delayed for name in own.index[own]],
    }
    return next((f"{what} ({listed(names)})" for what, names in found.items() if len(names)), None)


def are_day_numbers(labels: pd.Index) -> bool:
    """Tell whether labels could be dates as Excel stores them."""
    return labels.dtype.kind in "if" and bool(labels.to_series().between(*_DAY_NUMBERS).all())


def from_day_numbers(labels: pd.Index) -> pd.DatetimeIndex:
    """Read Excel's day numbers. With four decimals they are right to a few seconds only."""
    dates = pd.to_datetime(labels, unit="D", origin="1899-12-30")
    minutes = dates.round("min")
    return minutes if (abs(dates - minutes) < pd.Timedelta(seconds=5)).all() else dates.round("s")
