"""The snapshots of a market: which are cleared, what came before, and what couples them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data import components
from pypsa_ocd.data.components import CAPACITY, COMMITTABLE, active, series
from pypsa_ocd.errors import InputError, listed

_RAMP_LIMITS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")
_DAY_NUMBERS = 18264, 73051  # Excel's for 1950 and for 2100


def select_snapshots(n: pypsa.Network, snapshots: Sequence[Any] | None) -> pd.Index:
    """Return the snapshots to clear, in the network's order."""
    if len(twice := n.snapshots[n.snapshots.duplicated()]):
        raise InputError(f"The network holds snapshot {listed(twice)} more than once.")
    if snapshots is None:
        return n.snapshots
    wanted = pd.Index(snapshots if pd.api.types.is_list_like(snapshots) else [snapshots])
    position = n.snapshots.get_indexer(wanted)
    if wanted.empty:
        raise InputError("snapshots is empty. Pass None for all of them.")
    if len(unknown := wanted[position < 0]):
        known = listed(n.snapshots)
        raise InputError(f"The network has no snapshot {listed(unknown)}. It has {known}.")
    return n.snapshots[np.unique(position)]


def carry_history(whole: pypsa.Network, part: pypsa.Network) -> None:
    """Set `part`'s initial output and up and down times from the solved snapshots before it."""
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
    has_storage = any(len(active(n, component)) for component in components.STORAGE)
    if len(n.global_constraints) or has_storage or extendable(n) or len(energy_limited(n)):
        return True
    for component in COMMITTABLE:
        units = active(n, component)
        ramps = (series(n, component, attr)[units.index].notna() for attr in _RAMP_LIMITS)
        if units.committable.any() or _delayed(units) or any(r.any(axis=None) for r in ramps):
            return True
    return False


def extendable(n: pypsa.Network) -> list[str]:
    """Return the names of the active assets whose capacity is optimised."""
    flags = (active(n, c)[f"{size}_extendable"].astype(bool) for c, size in CAPACITY.items())
    return [name for flag in flags for name in flag.index[flag].unique(level=-1)]


def energy_limited(n: pypsa.Network) -> pd.Index:
    """Return the active generators with a limit on their total energy."""
    units = active(n, "Generator")
    return units.index[np.isfinite(units[["e_sum_min", "e_sum_max"]].to_numpy(float)).any(axis=1)]


def _delayed(units: pd.DataFrame) -> list[str]:
    return list(units.index[units.filter(regex=r"^delay\d*$").gt(0).any(axis=1)])


def mean_over_snapshots(n: pypsa.Network, table: pd.DataFrame) -> pd.Series:
    """Return each column's mean over the snapshots, weighted as in the objective."""
    hours = n.snapshot_weightings.objective.to_numpy()
    return table.mul(hours, axis=0).sum() / hours.sum()


@dataclass(frozen=True)
class Span:
    """The positions of the snapshots that are `solved` at once, and how many of them are `kept`."""

    solved: range
    kept: int


def spans(count: int, length: int, overlap: int = 0) -> list[Span]:
    """Cut `count` snapshots into spans of `length`, whose last `overlap` are only look-ahead."""
    step = length - overlap
    starts = range(0, count, step)
    return [Span(range(t, min(t + length, count)), min(step, count - t)) for t in starts]


def whole_period_decision(n: pypsa.Network) -> str | None:
    """Describe the first decision or limit that rules out a rolling horizon, if there is one."""
    limits = n.global_constraints[n.global_constraints.type.isin(components.OPERATIONAL_LIMITS)]
    found = {
        "extendable capacities": extendable(n),
        "a GlobalConstraint on the whole period": limits.index,
        "e_sum_min or e_sum_max": energy_limited(n),
        "a delay": [name for c in components.CONTROLLABLE for name in _delayed(active(n, c))],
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
