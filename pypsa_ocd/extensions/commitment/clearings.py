"""Clearing one block again and again, with some statuses fixed."""

from collections.abc import Mapping

import numpy as np

from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import NoSolutionError, SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.commitment.area import AreaCommitment, StatusFixings, StatusMode
from pypsa_ocd.methods.run import Run
from pypsa_ocd.runtime.groups import Group

Entry = tuple[str, int]  # an area, and an entry of its statuses
Fixings = Mapping[Entry, float]
# The gap that ends a search, and the one that does once the `budget` is spent.
CLOSE_GAP, FAIR_GAP = 1e-3, 5e-3
_VARIABLES = 500_000  # in all the clearings of that budget
_GAIN = 1e-4  # the least share of the cost that is worth looking for
_BARRIER = 1e-3  # with which a step of a dive starts from the last one's solution


class Clearings:
    """The `runs` of a search. The areas keep the `best` integer commitment, with its prices.

    `statuses` are that commitment's, by area. `failed` lists the fixings that were neither solved
    nor shown infeasible, and `bound` is the cost of the relaxed market.
    """

    def __init__(self, inner: Loop, areas: Group, provisional: bool = False) -> None:
        self._inner, self.clearing, self.areas = inner, inner.clearing, areas
        self._accept = (inner.clearing if provisional else inner).accept
        self.halt = inner.clearing.runner.halt
        self.runs: list[Run] = []
        self.best: Run | None = None
        self.statuses: dict[str, np.ndarray] = {}
        self.failed: list[Fixings] = []
        self.count, self.bound = 0, -np.inf
        self._is_diving = False  # whether the areas hold the solution of a relaxed market

    def solve_relaxed(self, request: SolveRequest) -> Run:
        """Solve with all statuses between 0 and 1. If that is infeasible, the error says where."""
        self._fix({}, StatusMode.RELAXED)
        return self._inner.solve(request)

    def solve_fixed(self, request: SolveRequest) -> Run:
        """Solve with the statuses that an outer loop has fixed, and their starts and stops."""
        self._fix({}, StatusMode.ROUNDED)
        return self._inner.solve(request)

    def relax(self, request: SolveRequest) -> Run:
        """Solve the relaxed market, and raise unless a search can go on from the run."""
        self.runs.append(run := self.solve_relaxed(request))
        self.count += 1
        if not run.is_usable:
            raise RuntimeError(
                f"No whole commitment was found: the relaxed market ended as '{run.status}'."
            )
        self.bound, self._is_diving = run.cost, True
        return run

    def clear(self, fixed: Fixings, mode: StatusMode, diagnose: bool = False) -> Run | None:
        """Solve a market that may be infeasible. Return None if it surely is, or there is no run.

        An area may see that by itself. Else it takes a diagnosis, for which all methods are tried.
        """
        if not self._fix(fixed, mode):
            return None
        is_step = mode == StatusMode.PERTURBED
        request = SolveRequest(
            amend=mode == StatusMode.ELASTIC,
            tentative=not diagnose,
            uninterrupted=mode == StatusMode.ROUNDED,
            rough=is_step,
            barrier=_BARRIER if is_step and self._is_diving else None,
        )
        self.count, self._is_diving = self.count + 1, False
        try:
            self.runs.append(self._inner.solve(request))
        except InfeasibleError:
            return None
        except NoSolutionError:  # another branch may still hold a commitment
            self.failed.append(fixed)
            return None
        self._is_diving = is_step and self.runs[-1].is_usable
        return self.runs[-1]

    def complete(self, diagnose: bool = False) -> bool:
        """Clear with the last statuses rounded, and have the areas keep that if it is the best."""
        run = self.clear({}, StatusMode.ROUNDED, diagnose)
        if run is None or not run.is_usable:
            return False
        if self.best is None or run.cost < self.best.cost:
            outcomes = self.areas.call(AreaCommitment.outcome)
            self.statuses = {area: outcome.statuses for area, outcome in outcomes.items()}
            self.best = self._accept(run)
        return True

    def can_improve(self, cost: float) -> bool:
        """Tell whether a commitment of this cost would be worth having."""
        return self.best is None or is_cheaper(cost, self.best.cost)

    @property
    def budget(self) -> float:
        """The number of clearings that a fair gap is worth."""
        return _VARIABLES / max(self.clearing.size.variables, 1)

    @property
    def gap(self) -> float:
        """The MIP gap of the best commitment."""
        if self.best is None:
            return np.inf
        return (self.best.cost - self.bound) / self.best.border.scales.size_of(self.best.cost)

    def _fix(self, fixed: Fixings, mode: StatusMode) -> bool:
        orders, typical = {}, self.clearing.typical
        for area in self.areas.names:
            values = {entry: value for (owner, entry), value in fixed.items() if owner == area}
            arrays = np.fromiter(values, int), np.fromiter(values.values(), float)
            orders[area] = StatusFixings(typical.power, typical.price, mode, *arrays)
        replies = self.areas.call(AreaCommitment.fix_statuses, orders)
        return all(reply.possible for reply in replies.values())


def is_cheaper(cost: float, other: float) -> bool:
    """Tell whether a cost lies below another by more than is worth looking for."""
    return cost < other - _GAIN * abs(other)
