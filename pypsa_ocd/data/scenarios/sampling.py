"""Block bootstrap of past forecast errors, and scenario reduction."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pypsa_ocd.data.options import check_count
from pypsa_ocd.data.periods import in_each_snapshot
from pypsa_ocd.data.scenarios.memory import check_distances_fit, check_draws_fit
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
    """Return `n` scenarios, each the forecast plus the errors of one past period at all sites."""
    n = check_count("n", n)
    given = {"forecast": forecast, "past_forecasts": past_forecasts, "past_actuals": past_actuals}
    for name, table in given.items():
        _check_history(name, table, getattr(forecast, "columns", pd.Index([])))
    if (has_gap := forecast.isna().any()).any():
        raise InputError(f"The forecast has a missing value for '{has_gap.idxmax()}'.")
    check_draws_fit(n, *forecast.shape)
    actual, expected = (_in_zone_of(forecast, past) for past in (past_actuals, past_forecasts))
    errors = (actual[forecast.columns] - expected[forecast.columns]).sort_index()
    starts = _starts(errors, forecast.index, n)
    # Every period is used once before any is used again.
    drawn = np.resize(np.random.default_rng(seed).permutation(starts), n)
    values = forecast.to_numpy() + errors.to_numpy()[drawn[:, None] + np.arange(len(forecast))]
    index = in_each_snapshot(pd.RangeIndex(n, name="scenario"), forecast.index)
    return pd.DataFrame(values.reshape(len(index), -1).clip(0, 1), index, forecast.columns)


def pick_representatives(
    points: np.ndarray, probabilities: pd.Series, k: int, fixed: list[int], sets: np.ndarray
) -> pd.Series:
    """Keep k scenarios, those at the positions `fixed` among them, and return their probabilities.

    Forward selection, then swaps, lower the Wasserstein distance to the full distribution. Each
    dropped scenario gives its probability to the nearest kept one with the same label in `sets`.
    """
    if k <= sets.max():
        raise InputError(f"There are {sets.max() + 1} sets of outages, so keep at least that many.")
    check_distances_fit(len(points))
    distance, weights = cdist(points, points), probabilities.to_numpy()
    distance[sets[:, None] != sets] = np.inf

    def best_beside(others: list[int]) -> int:
        """Return the point to add: first by how few it leaves uncovered, then by the distance."""
        nearest = distance[:, others].min(axis=1, initial=np.inf)
        remaining = np.minimum(distance, nearest[:, None])
        uncovered = np.isinf(remaining)
        total = weights @ np.where(uncovered, 0.0, remaining)
        total[others] = np.inf
        return int(np.lexsort([total, uncovered.sum(axis=0)])[0])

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
    return pd.Series(np.bincount(owner, weights, k), probabilities.index[kept])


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


def _in_zone_of(forecast: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
    """Give past times the forecast's time zone. Times without a zone are UTC."""
    if not isinstance(past.index, pd.DatetimeIndex):
        return past
    aware = past if past.index.tz else past.tz_localize("UTC")
    return aware.tz_convert(getattr(forecast.index, "tz", None))


def _starts(errors: pd.DataFrame, snapshots: pd.Index, n: int) -> np.ndarray:
    """Return where periods without gaps start; at the forecast's time of day, if enough do."""
    length, times = len(snapshots), errors.index
    windows = np.arange(max(len(errors) - length + 1, 0))[:, None] + np.arange(length)
    usable = errors.notna().all(axis=1).to_numpy()[windows].all(axis=1)
    if isinstance(times, pd.DatetimeIndex) and isinstance(snapshots, pd.DatetimeIndex):
        steps = np.diff(times.values[windows], axis=1)
        usable &= (steps == np.diff(snapshots.values)).all(axis=1)
        same_hour = usable & (times.time[: len(usable)] == snapshots[0].time())
        usable = same_hour if same_hour.sum() >= min(n, _ENOUGH_DAYS) else usable
    if not usable.any():
        raise InputError(
            f"The past forecasts and actuals share no stretch of {length} steps without a gap, "
            "spaced like the forecast's."
        )
    return np.flatnonzero(usable)
