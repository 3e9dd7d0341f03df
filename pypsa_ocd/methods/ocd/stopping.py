"""When `ocd` stops, and with which status."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.methods.run import Iteration, Run, Status

FLOW_TOLERANCE, PRICE_TOLERANCE = 0.1, 0.01  # the defaults, in MW and per MWh
_COST_TOLERANCE = 1e-3  # the relative error in the cost that "converged" allows with them
_MEMORY = 15  # iterations over which a mismatch must stay put to count as stuck
_STEADY = 0.02  # the relative band within which it then stays
_COST_SHARE = 3e-4  # per MW of tolerance, so 0.003 % of the cost by default
_RUNAWAY = 1000  # times the mean cost: a price that a feasible market hardly reaches


@dataclass(frozen=True)
class CostError:
    """How far the cost may be from the optimum, relatively, on account of flows and of prices."""

    flows: float
    prices: float

    @property
    def total(self) -> float:
        return self.flows + self.prices


@dataclass(frozen=True)
class OcdStoppingRule:
    """The paper's two rules: on the mismatch of flows, and on the change of prices.

    Both are absolute, so where flows or prices are small, they hold long before the cost is right.
    """

    stop: str
    flow_tolerance: float
    price_tolerance: float

    def cost_error(
        self, run: Run, values: Mapping[str, np.ndarray], unsettled: np.ndarray
    ) -> CostError:
        """Estimate the errors |Σ price · mismatch| and Σ `unsettled` · trade, relative to the cost.

        `unsettled` is each price's uncertainty. The optimal trade is unknown, so it is taken to
        differ from the present one by at most that one's size plus a typical power.
        """
        border, size = run.border, run.border.scales.size_of(run.history[-1].total_cost)
        worth = abs(np.sum(run.prices * border.mismatch(values) * border.weight))
        volumes = {area: np.abs(part) for area, part in values.items()}
        trade = border.mismatch(volumes) / border.sharers
        at_stake = np.sum(unsettled * (trade + border.typical_power) * border.weight)
        return CostError(float(worth / size), float(at_stake / size))

    def distance(self, iteration: Iteration, error: CostError) -> float:
        """Return how far an iterate is from both rules; at most 1 if they hold."""
        flows = iteration.flow_mismatch / self.flow_tolerance
        return max(flows, self._price_distance(iteration, error))

    def status(self, iteration: Iteration, error: CostError) -> Status | None:
        """Return the status to stop with, if any. Prices can settle while flows disagree."""
        flows = iteration.flow_mismatch <= self.flow_tolerance
        if flows and self._price_distance(iteration, error) <= 1:
            return Status.CONVERGED
        if flows and self.stop == "flows":
            return Status.PRICES_UNSETTLED
        prices = iteration.price_change <= self.price_tolerance and iteration.iteration > 1
        return Status.FLOWS_DISAGREE if prices and not flows and self.stop == "prices" else None

    def should_continue(self, error: CostError) -> bool:
        """Tell whether what is left of the mismatch, at its price, still distorts the cost.

        In a small market, a mismatch within the tolerance is a noticeable share of all trade.
        """
        return self.stop == "both" and error.flows > _COST_SHARE * self.flow_tolerance

    def _price_distance(self, iteration: Iteration, error: CostError) -> float:
        flows, prices = self.flow_tolerance / FLOW_TOLERANCE, self.price_tolerance / PRICE_TOLERANCE
        allowed = _COST_TOLERANCE * max(flows, prices, 1)
        return max(iteration.price_change / self.price_tolerance, error.total / allowed)

    def is_stuck(self, run: Run) -> bool:
        """Tell whether the mismatch has stayed level, above its tolerance, for a while."""
        recent = [iteration.flow_mismatch for iteration in run.history[-_MEMORY:]]
        steady = max(recent) <= (1 + _STEADY) * min(recent)
        return len(recent) == _MEMORY and steady and min(recent) > self.flow_tolerance

    def is_deadlocked(self, run: Run) -> bool:
        """Tell whether prices diverge while the mismatch stays: the sign of infeasibility."""
        mean_cost = run.border.scales.mean_cost / run.border.scales.cost * run.border.typical_price
        return self.is_stuck(run) and np.abs(run.prices).max(initial=0) > _RUNAWAY * mean_cost
