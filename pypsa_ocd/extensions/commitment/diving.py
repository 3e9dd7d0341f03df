"""Finding a whole commitment: fix the surest statuses, clear again, and undo what fails.

Each step of such a dive leaves two alternatives open, which together hold every commitment that
the step gave up. So the search, given time, finds one wherever one exists.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from math import ceil

import numpy as np

from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.commitment.area import (
    AreaCommitment,
    NonzeroStatuses,
    StatusFixings,
    StatusMode,
)
from pypsa_ocd.methods.run import Run, Status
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
_COSTLY = 1e-3  # a step that raises the cost by more than this share gets a second opinion


@dataclass(frozen=True, eq=False)
class _SearchNode:
    """The market with some statuses `fixed`."""

    fixed: Fixings
    cost: float
    fractions: Mapping[str, NonzeroStatuses]


class DivingHeuristic:
    """Serves one block. The areas keep the best whole commitment, with its prices."""

    def __init__(self, inner: Loop, areas: Group) -> None:
        self._inner, self._clearing, self._areas = inner, inner.clearing, areas
        self._halt = inner.clearing.runner.halt
        self._budget = _VARIABLES // max(inner.clearing.size.variables, 1)
        self._runs: list[Run] = []
        self._best: Run | None = None
        self._open: list[tuple[float, Fixings]] = []

    def solve_relaxed(self, request: SolveRequest) -> Run:
        """Solve with all statuses between 0 and 1. If that is infeasible, the error says where."""
        self._fix({}, StatusMode.RELAXED)
        return self._inner.solve(request)

    def by_solver(self) -> Run:
        """Hand the market to a solver for integers."""
        found = self._clear({}, StatusMode.INTEGER)
        if found is None or found.status == Status.FAILED:
            self.relaxation(SolveRequest())  # if that fails too, it says where
            raise self._nothing(
                proven=found is None or found.message.startswith(Termination.INFEASIBLE)
            )
        self._complete()
        if (best := self._result(-np.inf if found.bound is None else found.bound)).status.converged:
            return best.end(found.status)
        return best

    def by_diving(self) -> Run:
        """Search with the method itself."""
        self._bound = bound = self.relaxation(SolveRequest()).cost
        if not _moves(self._fractions(), _THRESHOLD[0]):
            self._complete()
        self._open, halted = [(bound, {})], None
        while self._open and not self._is_done() and not (halted := self._halt()):
            # Without a commitment the last step is undone, and else the most promising.
            at = int(np.argmin([cost for cost, _ in self._open])) if self._best else -1
            cost, fixed = self._open.pop(at)
            if self._promises(cost):
                self._dive(fixed)
        best = self._result(bound)
        return best.end(halted or (Status.CONVERGED if best.status.converged else best.status))

    def relaxation(self, request: SolveRequest) -> Run:
        """Do the same, and raise unless a search can go on from the run."""
        self._runs.append(run := self.solve_relaxed(request))
        if not run.is_usable:
            raise RuntimeError(
                f"No whole commitment was found: the relaxed market ended as '{run.status}'."
            )
        return run

    def _dive(self, fixed: Fixings) -> None:
        node, depth = self._try(fixed), 0
        while node and not self._halt():
            if not (moves := _moves(node.fractions, _THRESHOLD[0] + _THRESHOLD[1] * depth)):
                return
            (entry, value), *_ = moves[0].items()
            self._open.append((node.cost, {**node.fixed, entry: 1 - value}))
            parent, node = node, self._step(node, moves, depth)
            if node is None:
                node = self._try({**parent.fixed, entry: value})
            else:
                self._open.append((parent.cost, {**parent.fixed, entry: value}))
            depth += 1

    def _step(self, node: _SearchNode, moves: list[Fixings], depth: int) -> _SearchNode | None:
        """Round as many units as can be; if that is dear, see whether leaving them off is not."""
        pinned = {**_switched_on(node.fractions), **node.fixed} if depth >= _PINNING else node.fixed
        count, found = ceil(len(moves) * min(_SHARE[0] + _SHARE[1] * depth, 1)), None
        while count and not found:
            step = _joined(moves[:count])
            found, count = self._try({**pinned, **step}), count // 2
        if found and found.cost - node.cost > _COSTLY * abs(node.cost):
            units = {_unit(node.fractions, entry) for entry in step}
            plain = _moves(node.fractions, _THRESHOLD[0])
            other = _joined(own for own in plain if _unit(node.fractions, next(iter(own))) in units)
            if other != step and (rival := self._try({**pinned, **other})):
                return min(found, rival, key=lambda own: own.cost)
        return found

    def _try(self, fixed: Fixings) -> _SearchNode | None:
        """Clear, and return None if that fails or cannot lead to a better commitment."""
        if self._is_done():
            self._open.append((np.inf, fixed))
            return None
        run = self._clear(fixed, StatusMode.PERTURBED)
        if run is None or not run.is_usable or not self._promises(run.cost):
            return None
        node = _SearchNode(fixed, run.cost, self._fractions())
        is_integral = not _moves(node.fractions, _THRESHOLD[0])
        if is_integral and not self._complete() and (worst := _most_fractional(node)):
            self._open += [(node.cost, {**fixed, worst: value}) for value in (0.0, 1.0)]
        return node

    def _complete(self) -> bool:
        """Clear with all statuses rounded, and have the areas keep that if it is the best."""
        run = self._clear({}, StatusMode.ROUNDED)
        if run is None or not run.is_usable:
            return False
        if self._best is None or run.cost < self._best.cost:
            self._best = self._clearing.accept(run)
        return True

    def _clear(self, fixed: Fixings, mode: StatusMode) -> Run | None:
        """Solve a market that may be infeasible. Return None if an area sees that by itself."""
        if not self._fix(fixed, mode):
            return None
        is_last, is_rough = mode == StatusMode.ROUNDED, mode == StatusMode.PERTURBED
        request = SolveRequest(tentative=True, uninterrupted=is_last, rough=is_rough)
        self._runs.append(self._inner.solve(request))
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

    def _promises(self, cost: float) -> bool:
        return self._best is None or cost < self._best.cost - _GAIN * abs(self._best.cost)

    def _is_done(self) -> bool:
        count = len(self._runs)
        if self._best is None:
            return count >= _FOR_ANY
        enough = _CLOSE if count < self._budget else _FAIR
        return count >= _FOR_BETTER or self._best.cost - self._bound <= enough * abs(
            self._best.cost
        )

    def _result(self, bound: float) -> Run:
        if (best := self._best) is None:
            raise self._nothing(proven=False)
        for run in reversed(self._runs):
            best = best if run is best else best.after(run)
        best.bound = bound
        return best

    def _nothing(self, proven: bool) -> RuntimeError:
        hint = "Check minimum outputs, minimum times and ramps, or use commitment='linear'."
        if proven:
            return InfeasibleError(f"The market clears, but with no whole commitment. {hint}")
        if self._open or self._halt():
            return RuntimeError(
                f"No whole commitment was found in {len(self._runs)} clearings, though one may "
                "exist. method='central' searches further."
            )
        return InfeasibleError(
            f"No whole commitment was found, in {len(self._runs)} clearings. {hint}"
        )


def _moves(fractions: Mapping[str, NonzeroStatuses], threshold: float) -> list[Fixings]:
    """Return a way to round each unit that is not whole, the surest first."""
    found = []
    for area, own in fractions.items():
        is_open = np.abs(own.values - own.values.round()) > _INTEGRAL
        for unit in np.unique(own.units[is_open]):
            at = np.flatnonzero(is_open & (own.units == unit))
            at = at[np.argsort(-own.values[at], kind="stable")]
            top = own.values[at[0]]
            if is_on := top >= threshold:
                at = at[own.values[at] >= max(top - _BAND, threshold)]
            move = {(area, entry): float(is_on) for entry in own.entries[at].tolist()}
            found.append((top if is_on else 1 - top, move))
    return [move for _, move in sorted(found, key=lambda pair: -pair[0])]


def _joined(moves: Iterable[Fixings]) -> Fixings:
    return dict(chain.from_iterable(own.items() for own in moves))


def _unit(fractions: Mapping[str, NonzeroStatuses], entry: Entry) -> tuple[str, int]:
    own = fractions[entry[0]]
    return entry[0], int(own.units[own.entries == entry[1]][0])


def _statuses(fractions: Mapping[str, NonzeroStatuses]) -> Fixings:
    return {
        (area, entry): value
        for area, own in fractions.items()
        for entry, value in zip(own.entries.tolist(), own.values.tolist(), strict=True)
    }


def _switched_on(fractions: Mapping[str, NonzeroStatuses]) -> Fixings:
    return {entry: 1.0 for entry, value in _statuses(fractions).items() if value > 1 - _INTEGRAL}


def _most_fractional(node: _SearchNode) -> Entry | None:
    free = {
        entry: own for entry, own in _statuses(node.fractions).items() if entry not in node.fixed
    }
    return min(free, key=lambda entry: abs(free[entry] - 0.5), default=None)
