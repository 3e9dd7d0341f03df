"""Making scenarios from past forecast errors, and making do with fewer."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pypsa_ocd.data.options import check_count
from pypsa_ocd.errors import InputError, listed

_ENOUGH_DAYS = 30  # with fewer, variety matters more than the hour at which an error occurred
_SWAP_ROUNDS = 20


def add_past_errors(
    forecast: pd.DataFrame,
    past_forecasts: pd.DataFrame,
    past_actuals: pd.DataFrame,
    n: int,
    seed: int | None,
) -> pd.DataFrame:
    """Add whole stretches of past errors, at all sites at once, to a forecast."""
    check_count("n", n)
    given = {"forecast": forecast, "past_forecasts": past_forecasts, "past_actuals": past_actuals}
    for name, table in given.items():
        _check_history(name, table, getattr(forecast, "columns", pd.Index([])))
    if forecast.isna().any(axis=None):
        raise InputError(
            f"The forecast has a missing value for '{forecast.isna().any().idxmax()}'."
        )
    errors = (past_actuals[forecast.columns] - past_forecasts[forecast.columns]).sort_index()
    starts = _starts(errors, forecast.index, n)
    random = np.random.default_rng(seed)
    # Every stretch is used once before any is used again.
    drawn = np.resize(random.permutation(starts), n)
    values = forecast.to_numpy() + errors.to_numpy()[drawn[:, None] + np.arange(len(forecast))]
    index = pd.MultiIndex.from_product([range(n), forecast.index], names=["scenario", "snapshot"])
    return pd.DataFrame(values.reshape(len(index), -1).clip(0, 1), index, forecast.columns)


def pick_representatives(
    points: np.ndarray, probabilities: np.ndarray, k: int, fixed: list[int], sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return k of the points, the `fixed` ones among them, and the probability nearest to each.

    Forward selection, then swaps, lower the transport distance to the full distribution. No
    probability passes between the `sets` that the points belong to.
    """
    if k <= sets.max():
        raise InputError(f"There are {sets.max() + 1} sets of outages, so keep at least that many.")
    distance = cdist(points, points)
    distance[sets[:, None] != sets] = np.inf

    def best_beside(others: list[int]) -> int:
        nearest = distance[:, others].min(axis=1, initial=np.inf)
        left = np.minimum(distance, nearest[:, None])
        total, alone = (
            probabilities @ np.where(np.isinf(left), 0.0, left),
            np.isinf(left).sum(axis=0),
        )
        total[others] = np.inf
        return int(np.lexsort([total, alone])[0])

    chosen = list(fixed)
    while len(chosen) < k:
        chosen.append(best_beside(chosen))
    for _ in range(_SWAP_ROUNDS):
        before = list(chosen)
        for i in range(len(fixed), k):
            chosen[i] = best_beside(chosen[:i] + chosen[i + 1 :])
        if chosen == before:
            break
    kept = np.sort(chosen)
    owner = distance[:, kept].argmin(axis=1)
    owner[kept] = np.arange(k)
    return kept, np.bincount(owner, probabilities, k)


def _check_history(name: str, table: pd.DataFrame, sites: pd.Index) -> None:
    if not isinstance(table, pd.DataFrame) or table.empty or table.index.has_duplicates:
        raise InputError(f"{name} must be a DataFrame with one row per time and a column per site.")
    if not (missing := sites.difference(table.columns)).empty:
        raise InputError(f"{name} has no column {listed(missing)}, which the forecast has.")
    outside = ((table[sites] < -0.05) | (table[sites] > 1.05)).any()  # meters overshoot a little
    if outside.any():
        raise InputError(
            f"{name} of '{outside.idxmax()}' lies outside 0..1. If it is in MW, divide it by p_nom."
        )


def _starts(errors: pd.DataFrame, snapshots: pd.Index, n: int) -> np.ndarray:
    """Return where gapless stretches start; at the forecast's time of day, if enough do."""
    length, times = len(snapshots), errors.index
    windows = np.arange(max(len(errors) - length + 1, 0))[:, None] + np.arange(length)
    usable = errors.notna().all(axis=1).to_numpy()[windows].all(axis=1)
    if isinstance(times, pd.DatetimeIndex) and isinstance(snapshots, pd.DatetimeIndex):
        steps = np.diff(times.tz_localize(None).to_numpy()[windows], axis=1)
        usable &= (steps == np.diff(snapshots.tz_localize(None).to_numpy())).all(axis=1)
        same_hour = usable & (times.time[: len(usable)] == snapshots[0].time())
        usable = same_hour if same_hour.sum() >= min(n, _ENOUGH_DAYS) else usable
    if not usable.any():
        raise InputError(
            f"The past forecasts and actuals share no stretch of {length} steps without a gap, "
            "spaced like the forecast's."
        )
    return np.flatnonzero(usable)
