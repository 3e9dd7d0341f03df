"""The record of one method's run on one block of snapshots."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from time import perf_counter

import numpy as np

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.team import Team


class Status(StrEnum):
    """How a run ended. Only the first two count as converged."""

    OPTIMAL = "optimal"
    CONVERGED = "converged"
    PRICES_UNSETTLED = "prices_unsettled"
    FLOWS_DISAGREE = "flows_disagree"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"

    @property
    def converged(self) -> bool:
        """Whether the result meets the method's tolerances."""
        return self in (Status.OPTIMAL, Status.CONVERGED)


@dataclass(frozen=True)
class Iteration:
    """One row of `result.history`."""

    method: str
    iteration: int
    total_cost: float
    flow_mismatch: float
    price_change: float
    seconds: float
    bytes: int
    exchanges: int


Observer = Callable[[Iteration], None]


class Run:
    """Logs iterations, and knows which was the best.

    `suspect` is set by a method that gives up on signs of infeasibility, and `words` holds a
    solver's own account of a failure.
    """

    def __init__(self, method: str, team: Team, border: Border, observe: Observer) -> None:
        self.method, self.border = method, border
        self.status = Status.ITERATION_LIMIT
        self.suspect = False
        self.words = ""
        self.history: list[Iteration] = []
        self.tie_prices: list[np.ndarray] = []
        self.best_mismatch = np.zeros_like(border.total)
        self.best_error, self.best_iteration = np.inf, 0
        self._team, self._observe = team, observe
        self._prices = np.zeros_like(border.total)
        self._before = perf_counter(), team.bytes, team.exchanges

    @property
    def latest_is_best(self) -> bool:
        """Whether no earlier iterate was better."""
        return self.best_iteration == len(self.history)

    def log(self, cost: float, mismatch: np.ndarray, prices: np.ndarray) -> Iteration:
        """Record an iteration, from its mismatches in MW and its prices per MWh."""
        now = perf_counter(), self._team.bytes, self._team.exchanges
        iteration = Iteration(
            self.method,
            len(self.history) + 1,
            cost,
            float(np.abs(mismatch).max(initial=0)),
            self.border.price_change(prices, self._prices),
            now[0] - self._before[0],
            now[1] - self._before[1],
            now[2] - self._before[2],
        )
        self._before, self._prices, self._mismatch = now, prices, mismatch
        self.history.append(iteration)
        self.tie_prices.append(prices[:, self.border.kind == "flow"].astype(np.float32))
        self._observe(iteration)
        return iteration

    def rank(self, error: float) -> None:
        """Judge the latest iteration by a method's own measure; the first is kept regardless."""
        if error <= self.best_error or len(self.history) == 1:
            self.best_error, self.best_iteration = error, len(self.history)
            self.best_mismatch = self._mismatch

    def end(self, status: Status, suspect: bool = False) -> "Run":
        """Close the record."""
        self.status, self.suspect = status, suspect
        return self
