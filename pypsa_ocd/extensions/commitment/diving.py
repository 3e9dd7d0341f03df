"""A diving heuristic: fix the statuses nearest to 0 or 1, solve again, and backtrack on failure.

Each step leaves two branches open, which together hold every commitment that the step gave up.
So the search, given time, finds an integer commitment wherever one exists.

A branch whose solve fails is most likely infeasible, and is set aside. If no commitment turns up
elsewhere, those branches are solved again with every method and a diagnosis. The market is called
infeasible only if each diagnosis confirms it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from math import ceil

import numpy as np

from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import NoSolutionError, SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.commitment.area import (
    AreaCommitment,
    NonzeroStatuses,
    StatusFixings,
    StatusMode,
)
from pypsa_ocd.methods.run import WIDE_GAP, Run, Status
from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.runtime.groups import Group

Entry = tuple[str, int]  # an area, and an entry of its statuses
Fixings = Mapping[Entry, float]
_INTEGRAL = 0.01  # a status this near to 0 or 1 is rounded
_FOR_ANY, _FOR_BETTER = 300, 40  # the most clearings for a first commitment, and for a better one
# The gap that ends the search, and the one that does once so many variables have been solved for.
_CLOSE, _FAIR, _VARIABLES = 1e-3, 5e-3, 500_000
_GAIN = 1e-4  # the least that is worth looking for
# At the first step and from one to the next: the share of the units that is rounded, and the
# status from which a unit is switched on. Rounding down only passes a fraction to the next unit.
_SHARE, _THRESHOLD = (1 / 3, 0.1), (0.5, -0.05)
_BAND = 0.2  # a unit's statuses within this of its highest are switched on together
_PINNING = 2  # from this step on, what is on stays on, or else each rounding unsettles another unit
_COSTLY = 1e-3  # a step that raises the cost by more than this share is also tried rounded down
_NONE_EXISTS = (
    "The market clears, but with no whole commitment. Check minimum outputs, minimum times and "
    "ramps, or use commitment='linear'."
)


@dataclass(frozen=True, eq=False)
class _SearchNode:
    """The market with some statuses `fixed`."""

    fixed: Fixings
    cost: float
    fractions: Mapping[str, NonzeroStatuses]


class DivingHeuristic:
    """Searches one block. The areas keep the best integer commitment, with its prices."""

    def __init__(self, inner: Loop, areas: Group, provisional: bool = False) -> None:
        self._inner, self._clearing, self._areas = inner, inner.clearing, areas
        self._accept = (inner.clearing if provisional else inner).accept
        self._halt = inner.clearing.runner.halt
        self._budget = _VARIABLES // max(inner.clearing.size.variables, 1)
        self._runs: list[Run] = []
        self._best: Run | None = None
        self._open: list[tuple[float, Fixings]] = []
        self._failed: list[Fixings] = []  # branches that were neither solved nor shown infeasible
        self._diagnoses, self._clearings = False, 0

    def solve_relaxed(self, request: SolveRequest) -> Run:
        """Solve with all statuses between 0 and 1. If that is infeasible, the error says where."""
        self._fix({}, StatusMode.RELAXED)
        return self._inner.solve(request)

    def solve_fixed(self, request: SolveRequest) -> Run:
        """Solve with the statuses that an outer loop has fixed, and their starts and stops."""
        self._fix({}, StatusMode.ROUNDED)
        return self._inner.solve(request)

    def by_solver(self) -> Run:
        """Hand the market to a MILP solver, and price the commitment that it finds."""
        found = self._clear({}, StatusMode.INTEGER)
        if found is None or found.message.startswith(Termination.INFEASIBLE):
            self.relaxation(SolveRequest())  # if that fails too, it says where
            raise InfeasibleError(_NONE_EXISTS)
        if found.status == Status.FAILED or not self._complete():
            if self._halt():
                raise self._undecided()
            return self.by_diving()
        bound = -np.inf if found.bound is None else found.bound
        best = self._result(bound)
        if best.status.converged and not found.status.converged:
            return best.end(found.status)
        is_wide = best.cost - bound > WIDE_GAP * best.border.scales.size_of(best.cost)
        return best.end(Status.CONVERGED) if is_wide and best.status.converged else best

    def by_diving(self) -> Run:
        """Search with the method itself."""
        self._bound = bound = self.relaxation(SolveRequest()).cost
        if not _moves(self._fractions(), _THRESHOLD[0]):
            self._complete()
        halted = self._search([{}])
        if self._best is None and not self._open and not halted:
            failed, self._failed = self._failed, []
            self._diagnoses, self._clearings = True, 0
            halted = self._search(failed)
        best = self._result(bound)
        return best.end(halted or (Status.CONVERGED if best.status.converged else best.status))

    def relaxation(self, request: SolveRequest) -> Run:
        """Do the same, and raise unless a search can go on from the run."""
        self._runs.append(run := self.solve_relaxed(request))
        self._clearings += 1
        if not run.is_usable:
            raise RuntimeError(
                f"No whole commitment was found: the relaxed market ended as '{run.status}'."
            )
        return run

    def _search(self, branches: list[Fixings]) -> Status | None:
        """Dive into some branches, and those that they open. Return why the user ended that."""
        self._open, halted = [(self._bound, fixed) for fixed in branches], None
        while self._open and not self._is_done() and not (halted := self._halt()):
            # Without a commitment the last step is undone, and else the most promising.
            at = int(np.argmin([cost for cost, _ in self._open])) if self._best else -1
            cost, fixed = self._open.pop(at)
            if self._can_improve(cost):
                self._dive(fixed)
        return halted

    def _dive(self, fixed: Fixings) -> None:
        node, depth = self._try(fixed, is_branch=True), 0
        while node and not self._halt():
            if not (moves := _moves(node.fractions, _THRESHOLD[0] + _THRESHOLD[1] * depth)):
                return
            (entry, value), *_ = moves[0].items()
            self._open.append((node.cost, {**node.fixed, entry: 1 - value}))
            parent, node = node, self._step(node, moves, depth)
            if node is None:
                node = self._try({**parent.fixed, entry: value}, is_branch=True)
            else:
                self._open.append((parent.cost, {**parent.fixed, entry: value}))
            depth += 1

    def _step(self, node: _SearchNode, moves: list[Fixings], depth: int) -> _SearchNode | None:
        """Round as many units as can be; if that costs much, try leaving them off instead."""
        pinned = {**_switched_on(node.fractions), **node.fixed} if depth >= _PINNING else node.fixed
        count, found = ceil(len(moves) * min(_SHARE[0] + _SHARE[1] * depth, 1)), None
        while count and not found:
            step = _joined(moves[:count])
            found, count = self._try({**pinned, **step}), count // 2
        if found and found.cost - node.cost > _COSTLY * abs(node.cost):
            units = {_unit(node.fractions, entry) for entry in step}
            plain = _moves(node.fractions, _THRESHOLD[0])
            other = _joined(
                move for move in plain if _unit(node.fractions, next(iter(move))) in units
            )
            if other != step and (rival := self._try({**pinned, **other})):
                return min(found, rival, key=lambda node: node.cost)
        return found

    def _try(self, fixed: Fixings, is_branch: bool = False) -> _SearchNode | None:
        """Clear, and return None if that fails or cannot lead to a better commitment.

        `is_branch` says that no other part of the search holds these commitments.
        """
        if self._is_done():
            self._open.append((np.inf, fixed))
            return None
        run = self._clear(fixed, StatusMode.PERTURBED, diagnose=is_branch and self._diagnoses)
        if is_branch and run is not None and not run.is_usable:
            self._failed.append(fixed)
        if run is None or not run.is_usable or not self._can_improve(run.cost):
            return None
        node = _SearchNode(fixed, run.cost, self._fractions())
        if not _moves(node.fractions, _THRESHOLD[0]) and not self._complete():
            if worst := _most_fractional(node):
                self._open += [(node.cost, {**fixed, worst: value}) for value in (0.0, 1.0)]
            else:
                self._failed.append(fixed)
        return node

    def _complete(self) -> bool:
        """Clear with all statuses rounded, and have the areas keep that if it is the best."""
        run = self._clear({}, StatusMode.ROUNDED, diagnose=self._diagnoses)
        if run is None or not run.is_usable:
            return False
        if self._best is None or run.cost < self._best.cost:
            self._best = self._accept(run)
        return True

    def _clear(self, fixed: Fixings, mode: StatusMode, diagnose: bool = False) -> Run | None:
        """Solve a market that may be infeasible. Return None if it surely is, or there is no run.

        An area may see that by itself. Else it takes a diagnosis, for which all methods are tried.
        """
        if not self._fix(fixed, mode):
            return None
        is_last, is_rough = mode == StatusMode.ROUNDED, mode == StatusMode.PERTURBED
        request = SolveRequest(tentative=not diagnose, uninterrupted=is_last, rough=is_rough)
        self._clearings += 1
        try:
            self._runs.append(self._inner.solve(request))
        except InfeasibleError:
            return None
        except NoSolutionError:  # another branch may still hold a commitment
            self._failed.append(fixed)
            return None
        return self._runs[-1]

    def _fix(self, fixed: Fixings, mode: StatusMode) -> bool:
        orders, typical = {}, self._clearing.typical
        for area in self._areas.names:
            values = {entry: value for (owner, entry), value in fixed.items() if owner == area}
            arrays = np.fromiter(values, int), np.fromiter(values.values(), float)
            orders[area] = StatusFixings(typical.power, typical.price, mode, *arrays)
        replies = self._areas.call(AreaCommitment.fix_statuses, orders)
        return all(reply.possible for reply in replies.values())

    def _fractions(self) -> dict[str, NonzeroStatuses]:
        return self._areas.call(AreaCommitment.fractions)

    def _can_improve(self, cost: float) -> bool:
        return self._best is None or cost < self._best.cost - _GAIN * abs(self._best.cost)

    def _is_done(self) -> bool:
        count = self._clearings
        if self._best is None:
            return count >= _FOR_ANY
        enough = _CLOSE if count < self._budget else _FAIR
        cost = self._best.cost
        return count >= _FOR_BETTER or cost - self._bound <= enough * abs(cost)

    def _result(self, bound: float) -> Run:
        if (best := self._best) is None:
            if self._open or self._failed or self._halt():
                raise self._undecided()
            raise InfeasibleError(_NONE_EXISTS)
        for run in reversed(self._runs):
            best = best if run is best else best.after(run, "commitment step")
        best.bound = bound
        return best

    def _undecided(self) -> RuntimeError:
        why = ": the method failed on some of them" if self._failed else ""
        return RuntimeError(
            f"No whole commitment was found in {self._clearings} clearings, though one may "
            f"exist{why}. method='central' searches further, if its time is not limited."
        )


def _moves(fractions: Mapping[str, NonzeroStatuses], threshold: float) -> list[Fixings]:
    """Return a way to round each fractional unit, the nearest to 0 or 1 first."""
    found = []
    for area, statuses in fractions.items():
        is_open = np.abs(statuses.values - statuses.values.round()) > _INTEGRAL
        for unit in np.unique(statuses.units[is_open]):
            at = np.flatnonzero(is_open & (statuses.units == unit))
            at = at[np.argsort(-statuses.values[at], kind="stable")]
            top = statuses.values[at[0]]
            if is_on := top >= threshold:
                at = at[statuses.values[at] >= max(top - _BAND, threshold)]
            move = {(area, entry): float(is_on) for entry in statuses.entries[at].tolist()}
            found.append((top if is_on else 1 - top, move))
    return [move for _, move in sorted(found, key=lambda pair: -pair[0])]


def _joined(moves: Iterable[Fixings]) -> Fixings:
    return dict(chain.from_iterable(move.items() for move in moves))


def _unit(fractions: Mapping[str, NonzeroStatuses], entry: Entry) -> tuple[str, int]:
    statuses = fractions[entry[0]]
    return entry[0], int(statuses.units[statuses.entries == entry[1]][0])


def _statuses(fractions: Mapping[str, NonzeroStatuses]) -> Fixings:
    return {
        (area, entry): value
        for area, statuses in fractions.items()
        for entry, value in zip(statuses.entries.tolist(), statuses.values.tolist(), strict=True)
    }


def _switched_on(fractions: Mapping[str, NonzeroStatuses]) -> Fixings:
    return {entry: 1.0 for entry, value in _statuses(fractions).items() if value > 1 - _INTEGRAL}


def _most_fractional(node: _SearchNode) -> Entry | None:
    free = {
        entry: status
        for entry, status in _statuses(node.fractions).items()
        if entry not in node.fixed
    }
    return min(free, key=lambda entry: abs(free[entry] - 0.5), default=None)
