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

from pypsa_ocd.extensions.commitment.area import AreaCommitment, NonzeroStatuses, StatusMode
from pypsa_ocd.extensions.commitment.clearings import CLOSE_GAP, FAIR_GAP, Clearings, Entry, Fixings
from pypsa_ocd.methods.run import Status

_INTEGRAL = 0.01  # a status this near to 0 or 1 is rounded
_FOR_ANY, _FOR_BETTER = 300, 20  # the most clearings for a first commitment, and for a better one
# At the first step and from one to the next: the share of the units that is rounded, and the
# status from which a unit is switched on. Rounding down only passes a fraction to the next unit.
_SHARE, _THRESHOLD = (1 / 3, 0.1), (0.5, -0.05)
_BAND = 0.2  # a unit's statuses within this of its highest are switched on together
_PINNING = 2  # from this step on, what is on stays on, or else each rounding unsettles another unit
_COSTLY = 1e-3  # a step that raises the cost by more than this share is also tried rounded down


@dataclass(frozen=True, eq=False)
class _SearchNode:
    """The market with some statuses `fixed`."""

    fixed: Fixings
    cost: float
    fractions: Mapping[str, NonzeroStatuses]


class DivingHeuristic:
    """Searches from the relaxed market, which was the last to be cleared."""

    def __init__(self, clearings: Clearings) -> None:
        self._clearings, self._halt = clearings, clearings.halt
        self._open: list[tuple[float, Fixings]] = []
        self._diagnoses = False

    @property
    def has_open_branches(self) -> bool:
        """Whether some commitments are neither tried nor ruled out."""
        return bool(self._open)

    def run(self) -> Status | None:
        """Search, and return why the user ended that, if so."""
        clearings = self._clearings
        if not _moves(self._fractions(), _THRESHOLD[0]):
            clearings.complete()
        halted = self._search([{}])
        if clearings.best is None and not self._open and not halted:
            failed, clearings.failed = clearings.failed, []
            self._diagnoses, clearings.count = True, 0
            halted = self._search(failed)
        return halted

    def _search(self, branches: list[Fixings]) -> Status | None:
        """Dive into some branches, and those that they open. Return why the user ended that."""
        self._open, halted = [(self._clearings.bound, fixed) for fixed in branches], None
        while self._open and not self._is_done() and not (halted := self._halt()):
            # Without a commitment the last step is undone, and else the most promising.
            at = int(np.argmin([cost for cost, _ in self._open])) if self._clearings.best else -1
            cost, fixed = self._open.pop(at)
            if self._clearings.can_improve(cost):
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
        clearings = self._clearings
        run = clearings.clear(fixed, StatusMode.PERTURBED, diagnose=is_branch and self._diagnoses)
        if is_branch and run is not None and not run.is_usable:
            clearings.failed.append(fixed)
        if run is None or not run.is_usable or not clearings.can_improve(run.cost):
            return None
        node = _SearchNode(fixed, run.cost, self._fractions())
        if not _moves(node.fractions, _THRESHOLD[0]) and not clearings.complete(self._diagnoses):
            if worst := _most_fractional(node):
                self._open += [(node.cost, {**fixed, worst: value}) for value in (0.0, 1.0)]
            else:
                clearings.failed.append(fixed)
        return node

    def _fractions(self) -> dict[str, NonzeroStatuses]:
        return self._clearings.areas.call(AreaCommitment.fractions)

    def _is_done(self) -> bool:
        count = self._clearings.count
        if self._clearings.best is None:
            return count >= _FOR_ANY
        enough = CLOSE_GAP if count < int(self._clearings.budget) else FAIR_GAP
        return count >= _FOR_BETTER or self._clearings.gap <= enough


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
