"""The damping ρ of the paper's form, while areas hold their tie rows.

Values are in typical powers, and prices in typical prices. Both ends of a tie work out the same ρ.
"""

import numpy as np

from pypsa_ocd.methods.ocd.penalty import group_by_snapshot
from pypsa_ocd.methods.ocd.tie_values import InterfaceLayout

_RATINGS = 1.5  # moving a potential by so many ratings costs one price, at the margin
_RATING_RANGE = 1e-2, 1e2  # typical powers; a rating such as 1e9 stands for none
_LEAST_PRICE = 0.1
_FIRST_PRICE = 1e4  # so that the first round trades nothing, and finds each area's own prices
# ρ rises while prices move and flows do not, and falls in the opposite case. Otherwise it returns.
_IMBALANCE, _RISE, _FALL, _RANGE = 3.0, 3.0, 1.5, (0.25, 16.0)


class Damping:
    """ρ = price / rating, for each stage and snapshot. `by_quantity` has it by (stage, quantity).

    One ρ for all stages would not do: the price in a scarce scenario must climb to `voll`.
    """

    def __init__(self, layout: InterfaceLayout, flows: np.ndarray, power: float) -> None:
        groups = group_by_snapshot(layout.quantities)
        self._group = np.zeros(len(layout.quantities), int)
        self._group[groups[groups >= 0]] = np.nonzero(groups >= 0)[0]
        self._flows, self._probabilities = flows, layout.weight[1:, 0] / layout.weight[0, 0]
        self._order = np.argsort(self._group[flows], kind="stable")
        self._counts = np.bincount(self._group[flows])
        ratings = np.where(layout.rating > 0, layout.rating / power, 1.0).clip(*_RATING_RANGE)
        self._rating = _RATINGS * np.exp(self._mean(np.log(ratings)))
        self._factor = np.ones((len(layout.weight), len(groups)))
        self._set(_FIRST_PRICE)

    def follow(self, prices: np.ndarray, moves: np.ndarray | None) -> None:
        """Update ρ from the areas' last `prices`, and the last `moves` of their points.

        Each scenario's price counts as at least the day-ahead one. That is the day-ahead dual
        plus the expected real-time dual, since real-time flows are totals.
        """
        if moves is not None:
            flows = self._mean(np.square(moves[:, 0]).sum(axis=0))
            duals = self._mean(np.square(moves[:, 1] / self.by_quantity).sum(axis=0))
            cases = duals > _IMBALANCE**2 * flows, flows > _IMBALANCE**2 * duals
            factors = self._factor * _RISE, self._factor / _FALL
            self._factor = np.select(cases, factors, np.sqrt(self._factor)).clip(*_RANGE)
        prices = prices.copy()
        prices[:, 0] += self._probabilities @ prices[:, 1:]
        price = self._mean(np.abs(prices).mean(axis=0))
        self._set(np.maximum(price, price[0]).clip(_LEAST_PRICE))

    def _set(self, price: np.ndarray | float) -> None:
        self.by_quantity = (self._factor * price / self._rating)[:, self._group]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Average over each group's flows, along the last axis."""
        starts = np.cumsum(self._counts) - self._counts
        return np.add.reduceat(values[..., self._flows[self._order]], starts, -1) / self._counts
