"""How large the numbers of a market are, so that no tolerance or constant depends on its units."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pypsa_ocd.optim.programme import Programme

_NOTHING = 1e-9  # of the largest size; less is rounding
_NEGLIGIBLE_COST = 1e-3  # of a typical one; a smaller total is not resolved relatively


def magnitude(values: np.ndarray | float) -> np.ndarray:
    """Round to a power of ten, which tells a neighbour nothing exact; zero stays zero."""
    with np.errstate(divide="ignore"):
        return 10.0 ** np.round(np.log10(values))


def typical(sizes: np.ndarray, quantile: float) -> float:
    """Return a quantile of the sizes that are neither nothing nor infinite; 0 if there are none."""
    sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
    if not len(sizes):
        return 0.0
    sizes = sizes[sizes > _NOTHING * np.quantile(sizes, 0.9, method="lower")]
    return float(np.quantile(sizes, quantile, method="higher" if quantile == 0.5 else "lower"))


@dataclass(frozen=True)
class Scales:
    """Orders of magnitude; 0 for what does not occur.

    `rhs` is that of a large right-hand side, and `bound` that of a small bound. `cost` is the
    median of the different costs per unit, and `mean_cost` the mean of all.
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
        slope = np.abs(programme.cost[movable, 0]) + programme.curvature[movable, 0] * (
            rhs or bound
        )
        mean = slope[slope > 0].mean() if slope.any() else 0.0
        return cls(
            *magnitude(np.array([rhs, bound, typical(np.unique(slope), 0.5), mean])).tolist()
        )

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Return those of several blocks together, with 1 for what occurs in none."""
        rhs, bound, cost, mean = np.array([list(vars(part).values()) for part in parts]).T
        middle = float(np.exp(np.log(cost[cost > 0]).mean())) if cost.any() else 1.0
        return cls(float(rhs.max()), typical(bound, 0.25) or 1.0, middle, float(mean.max()) or 1.0)

    @property
    def primal(self) -> float:
        """The typical size of a variable."""
        return self.rhs or self.bound

    def size_of(self, cost: float) -> float:
        """Return what an error in a total cost is measured against."""
        return max(abs(cost), _NEGLIGIBLE_COST * self.primal * self.cost)

    def is_negligible(self, cost: float) -> bool:
        """Tell whether a cost is so near 0 that its error is measured against a floor."""
        return abs(cost) < self.size_of(cost)
