"""Strata of scenarios, which get finer toward the deepest shortfall."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pypsa_ocd.data.components import match_names
from pypsa_ocd.data.periods import in_each_snapshot
from pypsa_ocd.errors import InputError, listed

# Stratum j holds min(0.1 · count / k · 1.5^j, cap) scenarios, with the cap set so that they sum to
# `count`. If k is too small for that, there is no cap and the growth exceeds 1.5.
_DEEPEST, _GROWTH = 0.1, 1.5
Tables = dict[str, pd.DataFrame]  # "generators" and "loads", as in `Scenarios`


def cut_ranks(count: int, k: int) -> np.ndarray:
    """Return the k + 1 ranks at which `count` scenarios are cut; k must be smaller."""
    first, steps = max(_DEEPEST * count / k, 1.0), np.arange(k)

    def sizes(growth: float, cap: float) -> np.ndarray:
        return np.exp(np.minimum(np.log(first) + steps * np.log(growth), np.log(cap)))

    if k == 1:
        wanted = np.array([count])
    elif sizes(_GROWTH, count).sum() < count:
        wanted = sizes(brentq(lambda g: sizes(g, count).sum() - count, _GROWTH, count), count)
    else:
        wanted = sizes(_GROWTH, brentq(lambda m: sizes(_GROWTH, m).sum() - count, first, count))
    rounded = np.diff(np.floor(np.cumsum(wanted) + 0.5), prepend=0)
    return np.r_[0, np.cumsum(np.sort(rounded))].astype(int)


def stratify(
    tables: Tables, names: pd.Index, k: int, weights: pd.Series | Mapping[str, float] | None
) -> tuple[Tables, pd.Series]:
    """Return the tables of the strata by snapshot, and the strata's probabilities."""
    timed = [table.index.droplevel(0) for table in tables.values() if table.index.nlevels > 1]
    snapshots = timed[0].append(timed[1:]).unique() if timed else None
    cubes = {kind: _as_cube(table, names, snapshots) for kind, table in tables.items()}
    surplus = np.zeros((len(names), 1))
    for kind, cube in cubes.items():
        factors = _sizes(weights, tables[kind].columns) if kind == "generators" else -1.0
        surplus = surplus + (cube * factors).sum(axis=2)

    cuts = cut_ranks(len(names), k)
    strata = np.split(np.argsort(surplus, axis=0, kind="stable"), cuts[1:-1])
    probabilities = np.diff(cuts) / len(names)
    index = pd.RangeIndex(k) if snapshots is None else in_each_snapshot(pd.RangeIndex(k), snapshots)
    chosen = {}
    for kind, cube in cubes.items():
        rows = np.concatenate(_represent(cube, strata, probabilities))
        chosen[kind] = pd.DataFrame(rows, index, tables[kind].columns)
    return chosen, pd.Series(probabilities)


def _represent(cube: np.ndarray, strata: list[np.ndarray], probabilities: np.ndarray) -> np.ndarray:
    """Return each stratum's middle member, moved so that every column keeps its mean.

    A column whose mean is too low moves toward its highest value in each stratum, by the same share
    of the way in all, and likewise downward. So no value leaves its stratum's range. The strata's
    own means would do too, but would even out the differences between sites, which load the grid.
    """
    each = (cube[ranked, np.arange(cube.shape[1])] for ranked in strata)
    found = [(own[(len(own) - 1) // 2].copy(), own.min(axis=0), own.max(axis=0)) for own in each]
    middle, least, most = map(np.array, zip(*found, strict=True))
    missing = cube.mean(axis=0) - np.tensordot(probabilities, middle, 1)
    way = np.where(missing > 0, most, least) - middle
    reach = np.tensordot(probabilities, way, 1)
    share = np.divide(missing, reach, out=np.zeros_like(reach), where=reach != 0)
    return np.clip(middle + share * way, least, most)


def _as_cube(table: pd.DataFrame, names: pd.Index, snapshots: pd.Index | None) -> np.ndarray:
    """Lay a table out by (scenario, snapshot, column)."""
    length = 1 if snapshots is None else len(snapshots)
    if snapshots is None or table.index.nlevels == 1:
        return table.loc[names].to_numpy()[:, None].repeat(length, axis=1)
    values = table.reindex(in_each_snapshot(names, snapshots)).to_numpy()
    if np.isnan(values).any():
        raise InputError("The scenarios have missing values: not all cover the same snapshots.")
    return values.reshape(len(names), length, table.shape[1])


def _sizes(weights: pd.Series | Mapping[str, float] | None, names: pd.Index) -> np.ndarray:
    if weights is None:
        return np.ones(len(names))
    if not isinstance(weights, pd.Series | Mapping):
        raise InputError("weights must give a size by generator, as network.generators.p_nom does.")
    sizes = pd.to_numeric(pd.Series(weights), errors="coerce").rename(index=str).astype(float)
    sizes = sizes.reindex(match_names(names, sizes.index))
    if not np.isfinite(sizes).all():
        raise InputError(f"weights has no finite size for {listed(names[~np.isfinite(sizes)])}.")
    return sizes.to_numpy()
