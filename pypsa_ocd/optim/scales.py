"""Typical sizes of a problem's numbers, so that no tolerance or constant depends on its units."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pypsa_ocd.optim.programme import Programme

_ROUNDING = 1e-9  # of the 90th percentile; a smaller size counts as zero
_NEGLIGIBLE_COST = 1e-3  # of a typical cost; the floor under the denominator of a relative gap
# Costs that lie this many times above all others are penalties, or the others are tie-breakers.
# Sizes alone cannot tell which, so the side that is nearer to an ordinary price counts as typical.
_PENALTY_GAP, _ORDINARY_PRICE = 1e5, 100.0


def magnitude(values: np.ndarray | float) -> np.ndarray:
    """Round to a power of ten, so that sharing it reveals no exact value. Zero stays zero."""
    with np.errstate(divide="ignore"):
        return 10.0 ** np.round(np.log10(values))


def typical(sizes: np.ndarray, quantile: float) -> float:
    """Return a quantile of the finite, nonzero absolute values; 0 if there are none."""
    sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
    if not len(sizes):
        return 0.0
    sizes = sizes[sizes > _ROUNDING * np.quantile(sizes, 0.9, method="lower")]
    return float(np.quantile(sizes, quantile, method="higher" if quantile == 0.5 else "lower"))


def _without_penalties(costs: np.ndarray) -> np.ndarray:
    """Leave out costs such as 1e9 for unserved load, which would loosen every tolerance."""
    sizes = np.unique(costs[costs > 0])
    below, above = sizes[:-1], sizes[1:]
    is_gap = (above >= _PENALTY_GAP * below) & (above * below > _ORDINARY_PRICE**2)
    return costs[(costs > 0) & (costs < above[is_gap].min(initial=np.inf))]


@dataclass(frozen=True)
class Scales:
    """Orders of magnitude; 0 for what does not occur.

    `rhs` is that of a large right-hand side, and `bound` that of a small bound. `cost` is the
    median of the distinct cost coefficients without penalties, and `mean_cost` the mean of all
    nonzero ones.
    """

    rhs: float
    bound: float
    cost: float
    mean_cost: float

    @classmethod
    def of(cls, programme: Programme, rows: np.ndarray) -> Self:
        """Measure a programme. `rows` marks those whose right-hand sides are typical."""
        columns, movable = programme.columns, programme.movable()
        rhs = typical(programme.rows.lower[rows, 0], 0.75)
        bound = typical(np.r_[columns.lower[movable, 0], columns.upper[movable, 0]], 0.25)
        primal = rhs or bound
        slope = np.abs(programme.cost[movable, 0]) + programme.curvature[movable, 0] * primal
        median = typical(_without_penalties(np.unique(slope)), 0.5)
        mean = slope[slope > 0].mean() if slope.any() else 0.0
        return cls(*magnitude(np.array([rhs, bound, median, mean])).tolist())

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Combine the scales of several blocks. A bound or cost that occurs in none is 1."""
        rhs, bound, cost, mean = np.array([list(vars(part).values()) for part in parts]).T
        median = float(np.exp(np.log(_without_penalties(cost)).mean())) if cost.any() else 1.0
        return cls(float(rhs.max()), typical(bound, 0.25) or 1.0, median, float(mean.max()) or 1.0)

    @property
    def primal(self) -> float:
        """The typical size of a variable."""
        return self.rhs or self.bound

    def size_of(self, cost: float) -> float:
        """Return the denominator of the relative error in a total cost."""
        return max(abs(cost), _NEGLIGIBLE_COST * self.primal * self.cost)

    def is_negligible(self, cost: float) -> bool:
        """Tell whether a cost is so near 0 that its error is measured against a floor."""
        return abs(cost) < self.size_of(cost)
