"""The snapshots of a market: which are cleared, what came before, and what couples them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, CONTROLLABLE, STORAGE, active, series
from pypsa_ocd.errors import InputError, listed

_RAMPING = ("Generator", *CONTROLLABLE)
_RAMP_LIMITS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")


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
    for component in _RAMPING if start else ():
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
    for component in _RAMPING:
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
