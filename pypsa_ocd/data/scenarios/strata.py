"""Strata of scenarios, which get finer toward the deepest shortfall."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pypsa_ocd.data.components import match_names
from pypsa_ocd.errors import InputError, listed

# The deepest stratum has a tenth of an even share, and each next is half as large again, or as
# much larger as it takes to cover all, until they are even.
_DEEPEST, _GROWTH = 0.1, 1.5


def cut_ranks(count: int, k: int) -> np.ndarray:
    """Return the k + 1 ranks at which `count` scenarios are cut; k must be smaller."""
    first, steps = max(_DEEPEST * count / k, 1.0), np.arange(k)

    def sizes(growth: float, most: float) -> np.ndarray:
        return np.exp(np.minimum(np.log(first) + steps * np.log(growth), np.log(most)))

    if k == 1:
        wanted = np.array([count])
    elif sizes(_GROWTH, count).sum() < count:
        wanted = sizes(brentq(lambda g: sizes(g, count).sum() - count, _GROWTH, count), count)
    else:
        wanted = sizes(_GROWTH, brentq(lambda m: sizes(_GROWTH, m).sum() - count, first, count))
    whole = np.diff(np.floor(np.cumsum(wanted) + 0.5), prepend=0)
    return np.r_[0, np.cumsum(np.sort(whole))].astype(int)


def stratify(surplus: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each stratum's middle member by snapshot, and its probability.

    `surplus` is by (scenario, snapshot).
    """
    cuts = cut_ranks(len(surplus), k)
    ranked = np.argsort(surplus, axis=0, kind="stable")
    return ranked[(cuts[:-1] + cuts[1:] - 1) // 2], np.diff(cuts) / len(surplus)


def as_cube(table: pd.DataFrame, names: pd.Index, snapshots: pd.Index | None) -> np.ndarray:
    """Lay a table out by (scenario, snapshot, column)."""
    length = 1 if snapshots is None else len(snapshots)
    if snapshots is None or table.index.nlevels == 1:
        return table.loc[names].to_numpy()[:, None].repeat(length, axis=1)
    values = table.reindex(pd.MultiIndex.from_product([names, snapshots])).to_numpy()
    if np.isnan(values).any():
        raise InputError("The scenarios have missing values: not all cover the same snapshots.")
    return values.reshape(len(names), length, table.shape[1])


def sizes_of(weights: pd.Series | Mapping[str, float] | None, names: pd.Index) -> np.ndarray:
    """Return the named generators' weights, or 1 for each."""
    if weights is None:
        return np.ones(len(names))
    if not isinstance(weights, pd.Series | Mapping):
        raise InputError("weights must give a size by generator, as network.generators.p_nom does.")
    sizes = pd.to_numeric(pd.Series(weights), errors="coerce").rename(index=str).astype(float)
    sizes = sizes.reindex(match_names(names, sizes.index))
    if not np.isfinite(sizes).all():
        raise InputError(f"weights has no finite size for {listed(names[~np.isfinite(sizes)])}.")
    return sizes.to_numpy()
