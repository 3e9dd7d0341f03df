"""Drawing scenarios around a network's own forecast, where there is no history of errors."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import pypsa
from scipy import special
from scipy.spatial.distance import cdist

from pypsa_ocd.data.checks import check_buses, check_kind
from pypsa_ocd.data.components import active, match_names, series
from pypsa_ocd.data.options import check_count
from pypsa_ocd.data.periods import in_each_snapshot, period_starts
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.data.scenarios.memory import check_draws_fit
from pypsa_ocd.errors import InputError, listed

# Over so many hours and kilometres, the correlation of errors falls to 1 / e. Both are assumptions.
_HOURS, _KILOMETRES = 6.0, 300.0
_DECIMALS = 6  # so that a file of the draws is readable, and holds them exactly
_EARTH_RADIUS = 6371.0
_ASSUMED_WIDTH = 1000.0  # km across a grid whose coordinates are not degrees
_JITTER = 1e-10  # keeps the correlations positive definite where buses nearly coincide
_BATCH = 500_000  # values drawn at once, which takes about a second


def draw_around_forecast(
    n: pypsa.Network,
    count: int,
    generators: Iterable[str] | None,
    error: float,
    seed: int | None,
    progress: Callable[[int], None] | None = None,
) -> pd.DataFrame:
    """Return availabilities by (scenario, snapshot) and generator.

    Each follows the beta distribution with its forecast f as the mean, and with the standard
    deviation 2 · error · √(f (1 − f)). Correlated normal draws give their quantiles.
    """
    check_kind(n)
    count = check_count("The number of scenarios", count)
    if n.has_scenarios:
        raise InputError("The network has its own set_scenarios data, so none are drawn for it.")
    if not 0 <= error < 0.5:
        raise InputError(f"error must be at least 0 and below 0.5, but is {error}.")
    if seed is not None and seed < 0:
        raise InputError(f"seed must not be negative, but is {seed}.")
    check_buses(n)
    names = _uncertain(n, generators)
    forecast = series(n, "Generator", "p_max_pu")[names].clip(0, 1)
    if forecast.isna().any(axis=None):
        raise InputError(f"Generator '{forecast.isna().any().idxmax()}' has a missing p_max_pu.")
    check_draws_fit(count, *forecast.shape)
    mean = forecast.to_numpy()
    values, varies, done = np.tile(mean, (count, 1, 1)), (mean > 0) & (mean < 1), 0
    if error:
        concentration = 1 / (2 * error) ** 2 - 1
        alpha, beta = concentration * mean[varies], concentration * (1 - mean[varies])
        for normal in _normal_draws(n, names, count, np.random.default_rng(seed)):
            quantiles, first, done = special.ndtr(normal[:, varies]), done, done + len(normal)
            values[first:done, varies] = special.betaincinv(alpha, beta, quantiles)
            if progress and len(normal) < count:
                progress(done)
    values.round(_DECIMALS, out=values)
    index = in_each_snapshot(pd.RangeIndex(count, name="scenario"), n.snapshots)
    return pd.DataFrame(values.reshape(len(index), -1), index, names, copy=False)


def _uncertain(n: pypsa.Network, generators: Iterable[str] | None) -> pd.Index:
    units = active(n, "Generator")
    if generators is None:
        for labels in (units.carrier, units.index):
            if len(wind := units.index[["wind" in str(label).casefold() for label in labels]]):
                return wind
    else:
        given = pd.Index(as_list(generators)).map(str)
        given = match_names(given.unique(), n.generators.index)
        if len(unknown := given[~given.isin([*n.generators.index, *n.generators.carrier])]):
            raise InputError(f"The network has no generator or carrier {listed(unknown)}.")
        by_carrier = n.generators.carrier.isin(given.difference(n.generators.index))
        if len(chosen := n.generators.index[n.generators.index.isin(given) | by_carrier]):
            return chosen
    others = listed(units.carrier[units.carrier != ""].unique()) or listed(units.index)
    raise InputError(
        "The network has no wind generators. Name the uncertain ones, or their carrier "
        f"(generators=, --generators); it has {others}."
    )


def _normal_draws(
    n: pypsa.Network, names: pd.Index, count: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield standard normal draws by (scenario, snapshot, generator), AR(1) over time."""
    coordinates = n.buses.loc[n.generators.bus[names], ["x", "y"]].fillna(0).to_numpy(float)
    sites, site = np.unique(coordinates, axis=0, return_inverse=True)
    points = _in_kilometres(sites)
    correlation = np.exp(-cdist(points, points) / _KILOMETRES) + _JITTER * np.eye(len(sites))
    factor, step = np.linalg.cholesky(correlation).T, 1 + _BATCH // (len(n.snapshots) * len(names))
    for first in range(0, count, step):
        shape = min(step, count - first), len(n.snapshots), len(sites)
        draws = random.normal(size=shape) @ factor
        for t, rho in enumerate(np.exp(-_hours_between(n) / _HOURS), 1):
            draws[:, t] = rho * draws[:, t - 1] + np.sqrt(1 - rho**2) * draws[:, t]
        yield draws[..., site]


def _in_kilometres(sites: np.ndarray) -> np.ndarray:
    if (np.abs(sites) > [360, 90]).any():
        return sites * _ASSUMED_WIDTH / max(np.ptp(sites, axis=0).max(), 1.0)
    longitude, latitude = np.radians(sites).T
    x, y = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
    return _EARTH_RADIUS * np.c_[x, y, np.sin(latitude)]


def _hours_between(n: pypsa.Network) -> np.ndarray:
    hours = n.snapshot_weightings.stores.to_numpy(float)[:-1]
    if isinstance(times := n.snapshots.get_level_values(-1), pd.DatetimeIndex):
        hours = np.abs(np.diff(times.to_numpy()) / np.timedelta64(1, "h"))
    return np.where(period_starts(n)[1:], np.inf, hours)
