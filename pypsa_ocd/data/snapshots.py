"""The snapshots of a market: which are cleared, what came before, and what couples them."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data import components
from pypsa_ocd.data.components import CAPACITY, COMMITTABLE, active, series
from pypsa_ocd.data.options import check_count
from pypsa_ocd.data.periods import cost_weights
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.errors import InputError, listed

SnapshotSelection = Sequence[Any] | pd.Index | slice | date | pd.Period | int | None
_RAMP_LIMITS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")
_DAY_NUMBERS = 18264, 73051  # Excel's for 1950 and for 2100
_STATUS_BEFORE = "status_before_"
_WHOLE = 1e-6  # a status so near 0 or 1 is that, but for a solver's noise
BETWEEN_DATES = re.compile(r"\s*(?:\.\.|\sto\s|[/:](?=\s*\d{4}-))\s*")


def select_snapshots(n: pypsa.Network, snapshots: Any) -> pd.Index:
    """Return the snapshots to clear, in the network's order.

    `snapshots` is None for all, or one or more of: a snapshot, a day or other period, and a slice.
    """
    known = n.snapshots
    if len(twice := known[known.duplicated()]):
        raise InputError(f"The network holds snapshot {listed(twice)} more than once.")
    if snapshots is None:
        return known
    is_pair = known.nlevels > 1 and isinstance(snapshots, tuple) and snapshots in known
    wanted = [snapshots] if is_pair else as_list(snapshots)
    if not wanted:
        raise InputError("snapshots is empty. Pass None for all of them.")
    is_alike = isinstance(snapshots, pd.Index) and snapshots.nlevels == known.nlevels
    if is_alike and snapshots.dtype == known.dtype:  # quick for a year
        found = [at[at >= 0] for at in known.get_indexer(snapshots)[:, None]]
    else:
        found = [_positions(known, item) for item in wanted]
    if unknown := [item for item, at in zip(wanted, found, strict=True) if not len(at)]:
        raise InputError(f"The network has no snapshot {listed(unknown)}. It has {listed(known)}.")
    return known[np.unique(np.concatenate(found))]


def _positions(known: pd.Index, item: Any) -> np.ndarray:
    """Return the positions of the snapshots that one item names, or none."""
    every = np.arange(len(known))
    if item is None:
        return every[:0]
    ends = [item.start, item.stop] if isinstance(item, slice) else [item, item]
    step = item.step if isinstance(item, slice) else None
    if step is not None:
        check_count("The step of a slice of snapshots", step)
    if isinstance(item, slice) and all(isinstance(end, Integral | None) for end in ends):
        return every[:0] if any(abs(end or 0) > len(known) for end in ends) else every[item]
    try:
        if isinstance(known, pd.DatetimeIndex):
            return np.flatnonzero(are_between(known, *_split_range(ends)))[::step]
        if isinstance(item, slice):
            return every[known.slice_indexer(*ends, step)]
        return np.atleast_1d(every[known.get_loc(item)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return every[:0]


def _split_range(ends: list[Any]) -> list[Any]:
    """Read text such as "2030-01-02..2030-01-04" as its two ends."""
    is_text = isinstance(ends[0], str) and ends[0] == ends[1]
    parts = BETWEEN_DATES.split(ends[0].strip()) if is_text else []
    return parts if len(parts) == 2 else ends


def are_between(snapshots: pd.DatetimeIndex, first: Any, last: Any) -> np.ndarray:
    """Mark the snapshots from the start of one date to the end of another; None leaves it open."""
    inside = np.ones(len(snapshots), bool)
    if first is not None:
        inside &= snapshots >= _extent(first)[0]
    if last is not None:
        inside &= snapshots <= _extent(last)[1]
    return inside


def _extent(when: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and last instant of a time, day, month or year; in UTC if it has a zone."""
    if not isinstance(when, str | date | np.datetime64 | pd.Period) or pd.isna(when):
        raise ValueError(f"{when!r} is no date")
    if not isinstance(when, pd.Period):
        if (instant := pd.Timestamp(when)) is pd.NaT:
            raise ValueError(f"{when!r} is no date")
        if instant.tz or isinstance(when, datetime):
            instant = instant.tz_convert(None) if instant.tz else instant
            return instant, instant
        when = pd.Period(str(when))
    return when.start_time, when.end_time


def carry_history(whole: pypsa.Network, part: pypsa.Network) -> None:
    """Set `part`'s initial output and up and down times from the solved snapshots before it.

    Those times cannot hold a status between 0 and 1. Where there is one, the columns
    `status_before_1`, `status_before_2`, … hold the statuses so many snapshots before the first.
    """
    start = whole.snapshots.get_loc(part.snapshots[0])
    for component in COMMITTABLE if start else ():
        solved, static = whole.c[component].dynamic, part.c[component].static
        dispatch = solved["p" if component == "Generator" else "p0"]
        if not dispatch.empty:
            static["p_init"] = dispatch.iloc[start - 1].reindex(static.index)
        if not (solved["status"].empty or whole.has_periods):
            _carry_relaxed_status(static, solved["status"].iloc[start - 1 :: -1])
        for name in solved["status"].columns.intersection(static.index):
            was_on = solved["status"][name].to_numpy()[start - 1 :: -1] > 0.5
            run = int(np.cumprod(was_on == was_on[0]).sum())
            attrs = ["up_time_before", "down_time_before"][:: 1 if was_on[0] else -1]
            earlier = static.at[name, attrs[0]] if run == start else 0
            static.loc[name, attrs] = [run + earlier, 0]


def _carry_relaxed_status(static: pd.DataFrame, latest_first: pd.DataFrame) -> None:
    """Keep as many statuses as the minimum up and down times look back, if any is fractional."""
    units, stated = static[static.committable.astype(bool)], _statuses_before(static)
    times = units[["min_up_time", "min_down_time"]].fillna(0).to_numpy()
    length = 1 + int(times.max(initial=1))
    solved = latest_first.iloc[:length].reindex(columns=units.index).T
    history = np.c_[solved.fillna(1.0), _status_history(units, length)][:, :length]
    static.drop(columns=stated.columns, inplace=True)
    if (np.abs(history - history.round()) > _WHOLE).any():
        for lag, statuses in enumerate(history.T, 1):
            static[f"{_STATUS_BEFORE}{lag}"] = pd.Series(statuses, units.index)


def _statuses_before(static: pd.DataFrame) -> pd.DataFrame:
    return static.filter(regex=rf"^{_STATUS_BEFORE}\d+$")


def _status_history(units: pd.DataFrame, length: int) -> np.ndarray:
    """Return the statuses by (unit, lag): as stated, or else as PyPSA reads the times before."""
    lags = np.arange(1, length + 1)
    up, down = (units[[f"{way}_time_before"]].to_numpy() for way in ("up", "down"))
    stated = units.reindex(columns=[f"{_STATUS_BEFORE}{lag}" for lag in lags]).to_numpy(float)
    return np.where(np.isnan(stated), np.where(down > 0, lags > down, lags <= up), stated)


def prepend_relaxed_status(n: pypsa.Network) -> None:
    """Put `carry_history`'s statuses in front as solved snapshots, where PyPSA reads them."""
    lengths = {c: _statuses_before(n.c[c].static).shape[1] for c in COMMITTABLE}
    if not (length := max(lengths.values())):
        return
    lags, later = np.arange(length, 0, -1), n.snapshots
    if later.dtype.kind in "Mif":
        earlier = later.min() - (pd.to_timedelta(lags, "s") if later.dtype.kind == "M" else lags)
    else:
        earlier = [f"{_STATUS_BEFORE}{lag}" for lag in lags]
    solved = {c: n.c[c].dynamic["status"] for c in COMMITTABLE}
    n.set_snapshots(pd.Index(earlier, later.dtype).append(later))
    for component, status in solved.items():
        units = n.c[component].static.query("committable")
        if len(units) and (lengths[component] or not status.empty):
            history = _status_history(units, length).T[::-1]
            given = status.reindex(index=later, columns=units.index, fill_value=0.0)
            values = np.r_[history, given]
            n.c[component].dynamic["status"] = pd.DataFrame(values, n.snapshots, units.index)


def round_relaxed_status(n: pypsa.Network) -> None:
    """Leave only the up and down times of `carry_history`, which count a status from 0.5 as on."""
    for component in COMMITTABLE:
        static = n.c[component].static
        static.drop(columns=_statuses_before(static).columns, inplace=True)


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


def ramp_limited(n: pypsa.Network, component: str) -> pd.Index:
    """Return the assets that in some snapshot may move by less than their capacity."""
    if component not in COMMITTABLE:
        return pd.Index([])
    up, down = ((series(n, component, attr) < 1).any() for attr in _RAMP_LIMITS[:2])
    return up.index[up | down]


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
    hours = cost_weights(n).to_numpy()
    return table.mul(hours, axis=0).sum() / hours.sum()


def whole_period_decision(n: pypsa.Network) -> str | None:
    """Describe the first decision or limit that rules out a rolling horizon, if there is one."""
    limits = n.global_constraints[n.global_constraints.type.isin(components.OPERATIONAL_LIMITS)]
    found = {
        "investment periods": n.periods,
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
