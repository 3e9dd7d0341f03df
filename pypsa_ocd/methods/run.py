"""The `Method` protocol, and the record of one method's run on one block of snapshots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from time import perf_counter
from typing import ClassVar, Protocol, Self

import numpy as np

from pypsa_ocd.methods.border import Border
from pypsa_ocd.optim.ipm.messages import FactorisationCost
from pypsa_ocd.runtime.executor import Executor

_USABLE = 1e-3  # the largest relative error from which an outer loop may go on
WIDE_GAP = 0.01  # a MIP gap above this is never "optimal", and users are warned of it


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
    SUPERSEDED = "superseded"  # abandoned because constraints must be added; another run follows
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
    """Shows the progress of a run of the named `method`, and may end it."""

    method: str

    def phase(self, text: str) -> None: ...

    def show(self, iteration: Iteration) -> None: ...

    def seconds_left(self) -> float: ...

    def halt(self, time_limit: float | None = None) -> Status | None:
        """Tell whether the user wants the run to end, and why."""

    def admit(self, costs: Sequence[FactorisationCost], /) -> None:
        """Raise if the hosts cannot afford these factorisations."""

    def review(self, error: float, publish: Callable[[], None], /) -> bool:
        """Tell whether to abandon a run at this error. `publish` gives the areas the iterate."""


class Run:
    """The history of one run, and how it ended.

    Attributes
    ----------
    accuracy
        The best iterate's relative error, by which the runs of two methods compare.
    suspect, was_feasible, message
        Whether the method gave up, so that the market may have no optimum; whether it had met
        all constraints; and a solver's own words for its failure.
    bound
        A lower bound on the cost of an integer market, and else None.
    is_rough, is_accepted
        Whether it was stopped at a loose tolerance, and whether the areas have kept its solution.
    steps
        Why each further run in the history began, by its first iteration.
    settings
        The method object that made it.
    """

    settings: "Method"

    def __init__(self, areas: Executor, border: Border, monitor: Monitor) -> None:
        self.method, self.border, self.status = monitor.method, border, Status.ITERATION_LIMIT
        self.suspect = self.was_feasible = self.is_rough = self.is_accepted = False
        self.message, self.accuracy = "", np.inf
        self.bound: float | None = None
        self.history: list[Iteration] = []
        self.steps: dict[int, str] = {}
        self.tie_prices: list[np.ndarray] = []
        self.prices = self.best_mismatch = np.zeros(border.shape)
        self.best_error, self.best_iteration = np.inf, 0
        self._areas, self._monitor = areas, monitor
        self._before = perf_counter(), areas.bytes, areas.exchanges

    @property
    def latest_is_best(self) -> bool:
        """Whether no earlier iterate was better."""
        return self.best_iteration == len(self.history)

    @property
    def cost(self) -> float:
        """The objective of the best iterate."""
        return self.history[self.best_iteration - 1].total_cost

    @property
    def multipliers(self) -> np.ndarray:
        """Those of the border rows in the latest iteration, by (stage, quantity)."""
        return -self.prices * self.border.weight / self.border.unit

    @property
    def is_usable(self) -> bool:
        """Whether the best iterate is near enough to a solution to go on from."""
        is_near = self.accuracy <= _USABLE and self.status != Status.FAILED
        return self.status.converged or (is_near and not self.suspect and not self.status.halted)

    def log(
        self, cost: float, mismatch: np.ndarray, prices: np.ndarray, spread: float = 0.0
    ) -> Iteration:
        """Record an iteration, from its mismatches in MW and its prices per MWh.

        `spread` is how far the areas' own prices lie apart. The price change is at least that.
        """
        now = perf_counter(), self._areas.bytes, self._areas.exchanges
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
        """Show the latest iteration, and make it the best if no earlier one had a lower `error`."""
        self._monitor.show(replace(self.history[-1], distance=error / tolerance))
        if error <= self.best_error or len(self.history) == 1:
            self.best_error, self.best_iteration = error, len(self.history)
            self.best_mismatch = self._mismatch

    def deduct(self, amount: float) -> None:
        """Subtract an artificial cost, such as a tie-breaker, from the best iterate's cost."""
        if self.history and np.isfinite(amount):  # a run may end without a point, or prices
            best = self.best_iteration - 1
            self.history[best] = replace(self.history[best], total_cost=self.cost - amount)

    def after(self, earlier: Self, step: str = "restart") -> Self:
        """Put the history of an earlier run in front of this one's, which is a further `step`."""
        done = len(earlier.history)
        own = {done + iteration: name for iteration, name in self.steps.items()}
        self.steps = earlier.steps | own | {done + 1: step}
        later = [replace(row, iteration=row.iteration + done) for row in self.history]
        self.best_iteration += done
        self.history = earlier.history + later
        self.tie_prices = earlier.tie_prices + self.tie_prices
        return self

    def end(self, status: Status, suspect: bool = False) -> Self:
        """Set the final status."""
        self.status, self.suspect = status, suspect
        return self


class Method(ABC):
    """A way to clear one block of snapshots. A frozen dataclass, whose fields users may set."""

    is_central: ClassVar[bool] = False  # it needs all areas' data in one place
    is_interior_point: ClassVar[bool] = False  # it can start warm, and share an area among hosts
    tie_tolerance: ClassVar[float] = 0.0  # the MW by which converged areas may still disagree
    trusted_error: ClassVar[float] = 1e-3  # the largest relative error that a diagnosis can use
    cost_tolerance: ClassVar[float] = 0.0  # the relative error that it allows beyond its `accuracy`

    @abstractmethod
    def solve(self, areas: Executor, border: Border, monitor: Monitor) -> Run:
        """Solve each area's `block`, and have the area `receive` its part of the best iterate."""

    def for_diagnosis(self, power: float) -> Self:
        """Return the settings with which to find out why a market with this typical MW failed."""
        return type(self)()

    def for_further_run(self, mismatch: float) -> Self:
        """Return the settings for moving on from a solution with so many MW of mismatch."""
        return type(self)()

    def price_error(self, run: Run) -> float:
        """Estimate the error in the prices of a converged run, if it is more than rounding."""
        return 0.0
