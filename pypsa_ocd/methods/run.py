"""The record of one method's run on one block of snapshots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from time import perf_counter
from typing import Protocol, Self

import numpy as np

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.messenger import Messenger

_USABLE = 1e-3


class Status(StrEnum):
    """How a run ended. Only the first two count as converged."""

    OPTIMAL = "optimal"
    CONVERGED = "converged"
    PRICES_UNSETTLED = "prices_unsettled"
    FLOWS_DISAGREE = "flows_disagree"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    SUPERSEDED = "superseded"  # rows are missing, so another run follows
    FAILED = "failed"  # without any point to return, so users get an error instead

    @property
    def converged(self) -> bool:
        """Whether the result meets the method's tolerances."""
        return self in (Status.OPTIMAL, Status.CONVERGED)

    @property
    def halted(self) -> bool:
        """Whether the user wanted the run to end."""
        return self in (Status.TIME_LIMIT, Status.INTERRUPTED)


@dataclass(frozen=True)
class Iteration:
    """One row of `result.history`, and its `distance`: its error over the tolerance."""

    method: str
    iteration: int
    total_cost: float
    flow_mismatch: float
    price_change: float
    seconds: float
    bytes: int
    exchanges: int
    distance: float


class Monitor(Protocol):
    """Whoever follows a run, and may end it."""

    def phase(self, text: str) -> None: ...

    def show(self, iteration: Iteration) -> None: ...

    def seconds_left(self) -> float: ...

    def halt(self, time_limit: float | None = None) -> Status | None: ...


class Run:
    """Logs iterations, and knows which was the best.

    `suspect` is set by a method that gives up, `was_feasible` if it had met all constraints,
    and `overtaken` if the areas went on to a round that failed.
    `words` holds a solver's own account of a failure.
    `accuracy` is the best iterate's relative error, by which the runs of two methods compare.
    `review` looks at the latest iterate, given its error, and tells whether to start anew.
    `bound` is the least that any whole commitment can cost.
    """

    def __init__(
        self,
        method: str,
        messenger: Messenger,
        border: Border,
        watch: Monitor,
        review: Callable[[float], bool] | None = None,
    ) -> None:
        self.method, self.border, self.review = method, border, review
        self.status = Status.ITERATION_LIMIT
        self.suspect = self.overtaken = self.was_feasible = False
        self.words, self.accuracy = "", np.inf
        self.bound = -np.inf
        self.history: list[Iteration] = []
        self.tie_prices: list[np.ndarray] = []
        self.best_mismatch = np.zeros(border.shape)
        self.best_error, self.best_iteration = np.inf, 0
        self.messenger, self.watch = messenger, watch
        self.prices = np.zeros(border.shape)
        self._before = perf_counter(), messenger.bytes, messenger.exchanges

    @property
    def latest_is_best(self) -> bool:
        """Whether no earlier iterate was better."""
        return self.best_iteration == len(self.history) and not self.overtaken

    @property
    def cost(self) -> float:
        """The objective of the best iterate."""
        return self.history[self.best_iteration - 1].total_cost

    @property
    def is_usable(self) -> bool:
        """Whether the best iterate is near enough to a solution to go on from."""
        is_near = self.accuracy <= _USABLE and self.status != Status.FAILED
        return self.status.converged or (is_near and not self.suspect and not self.status.halted)

    def log(
        self, cost: float, mismatch: np.ndarray, prices: np.ndarray, spread: float = 0.0
    ) -> Iteration:
        """Record an iteration, from its mismatches in MW and its prices per MWh.

        Areas whose own prices still lie `spread` apart have not settled by more than that.
        """
        now = perf_counter(), self.messenger.bytes, self.messenger.exchanges
        iteration = Iteration(
            self.method,
            len(self.history) + 1,
            cost,
            float(np.abs(mismatch).max(initial=0)),
            max(self.border.price_change(prices, self.prices), spread),
            now[0] - self._before[0],
            now[1] - self._before[1],
            now[2] - self._before[2],
            0.0,
        )
        self._before, self.prices, self._mismatch = now, prices, mismatch
        self.history.append(iteration)
        self.tie_prices.append(prices[:, self.border.kind == "flow"].astype(np.float32))
        return iteration

    def rank(self, error: float, tolerance: float = 1.0) -> None:
        """Judge the latest iteration by a method's own measure; the first is kept regardless."""
        self.watch.show(replace(self.history[-1], distance=error / tolerance))
        if error <= self.best_error or len(self.history) == 1:
            self.best_error, self.best_iteration = error, len(self.history)
            self.best_mismatch = self._mismatch

    def deduct(self, amount: float) -> None:
        """Take from the best iterate's cost what is no cost of the market's."""
        if self.history and np.isfinite(amount):  # a run may end without a point, or prices
            best = self.best_iteration - 1
            self.history[best] = replace(self.history[best], total_cost=self.cost - amount)

    def after(self, earlier: Self) -> Self:
        """Put the history of an earlier run in front of this one's."""
        done = len(earlier.history)
        later = [replace(own, iteration=own.iteration + done) for own in self.history]
        self.best_iteration += done
        self.history, self.tie_prices = (
            earlier.history + later,
            earlier.tie_prices + self.tie_prices,
        )
        return self

    def end(self, status: Status, suspect: bool = False) -> Self:
        """Close the record."""
        self.status, self.suspect = status, suspect
        return self
