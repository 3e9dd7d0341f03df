"""Strata of scenarios, which get finer toward the deepest shortfall."""

import numpy as np
from scipy.optimize import brentq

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
