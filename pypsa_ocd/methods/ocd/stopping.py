"""When `ocd` stops, and what it may then claim."""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.methods.run import Iteration, Run, Status

_MEMORY = 15  # iterations over which a mismatch must stay put to count as stuck
_STEADY = 0.02  # the relative band within which it then stays
_COST_SHARE = 3e-4  # per MW of tolerance, so 0.003 % of the cost by default
_RUNAWAY = 100  # times voll: a price that a feasible market hardly reaches


@dataclass(frozen=True)
class StoppingRule:
    """The paper's two rules: on the mismatch of flows, and on the change of prices."""

    stop: str
    flow_tolerance: float
    price_tolerance: float
    voll: float

    def distance(self, iteration: Iteration) -> float:
        """Return how far an iterate is from both rules; at most 1 if they hold."""
        flows = iteration.flow_mismatch / self.flow_tolerance
        return max(flows, iteration.price_change / self.price_tolerance)

    def verdict(self, iteration: Iteration) -> Status | None:
        """Return the status to stop with, if any. Prices can settle while flows disagree."""
        flows = iteration.flow_mismatch <= self.flow_tolerance
        prices = iteration.price_change <= self.price_tolerance
        if flows and prices:
            return Status.CONVERGED
        if flows and self.stop == "flows":
            return Status.PRICES_UNSETTLED
        if prices and self.stop == "prices" and iteration.iteration > 1:
            return Status.FLOWS_DISAGREE
        return None

    def is_worth_waiting(self, run: Run, mismatch: np.ndarray) -> bool:
        """Tell whether what is left of the mismatch, at its price, still distorts the cost.

        In a small market, a mismatch within the tolerance is a noticeable share of all trade.
        """
        worth = abs(np.sum(run.prices * mismatch * run.border.weight))
        allowed = _COST_SHARE * self.flow_tolerance * max(abs(run.history[-1].total_cost), 1.0)
        return self.stop == "both" and worth > allowed

    def is_stuck(self, run: Run) -> bool:
        """Tell whether the areas have kept the same distance for a while."""
        recent = [iteration.flow_mismatch for iteration in run.history[-_MEMORY:]]
        steady = max(recent) <= (1 + _STEADY) * min(recent)
        return len(recent) == _MEMORY and steady and min(recent) > self.flow_tolerance

    def is_deadlocked(self, run: Run) -> bool:
        """Tell whether prices have run away without moving the areas: the sign of infeasibility."""
        return self.is_stuck(run) and np.abs(run.prices).max(initial=0) > _RUNAWAY * self.voll
