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

    `demand` is that of a large load and `size` that of a small limit, in MW. `price` is the
    median of the different costs per MW, and `dear` the mean of all, with snapshot weights.
    """

    demand: float
    size: float
    price: float
    dear: float

    @classmethod
    def of(cls, programme: Programme, balances: np.ndarray) -> Self:
        """Measure a programme, whose `balances` mark the rows that hold loads."""
        columns, movable = programme.columns, programme.movable()
        demand = typical(programme.rows.lower[balances, 0], 0.75)
        size = typical(np.r_[columns.lower[movable, 0], columns.upper[movable, 0]], 0.25)
        slope = (np.abs(programme.cost[:, 0]) + programme.curvature[:, 0] * (demand or size))[
            movable
        ]
        dear = slope[slope > 0].mean() if slope.any() else 0.0
        return cls(
            *magnitude(np.array([demand, size, typical(np.unique(slope), 0.5), dear])).tolist()
        )

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Return those of several areas together, with 1 for what occurs in none."""
        demand, size, price, dear = np.array([list(vars(own).values()) for own in parts]).T
        middle = float(np.exp(np.log(price[price > 0]).mean())) if price.any() else 1.0
        return cls(
            float(demand.max()), typical(size, 0.25) or 1.0, middle, float(dear.max()) or 1.0
        )

    @property
    def power(self) -> float:
        """A typical power."""
        return self.demand or self.size

    def size_of(self, cost: float) -> float:
        """Return what an error in a total cost is measured against."""
        return max(abs(cost), _NEGLIGIBLE_COST * self.power * self.price)

    def is_negligible(self, cost: float) -> bool:
        """Tell whether a cost is so near 0 that its error is measured against a floor."""
        return abs(cost) < self.size_of(cost)
