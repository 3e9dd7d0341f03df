"""The central side of security: it collects violated pairs, and assigns them to the areas."""

from collections.abc import Collection, Iterable
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.memory import MemoryBudget
from pypsa_ocd.extensions.security.messages import ContingencyPairs, MonitoredLimits, OutageFlows
from pypsa_ocd.extensions.security.reduced_grid import ReducedGrid
from pypsa_ocd.runtime.groups import Group

Columns = TypeVar("Columns", ContingencyPairs, MonitoredLimits, OutageFlows)
_FIRST_QUOTA, _GROWTH = 3, 4  # new pairs per limit in the first round, and the factor per round
_FEW = 0.05  # of the pairs that are enforced


class ContingencyCoordinator:
    """Has the areas compute their sensitivities, and then keeps the list of enforced pairs."""

    def __init__(self, areas: Group, budget: MemoryBudget) -> None:
        self._areas = areas
        grid = ReducedGrid(areas.call(AreaSecurity.ward_equivalent))
        budget.admit_tables(areas.call(AreaSecurity.choose_sources, grid.outer_connectivity()))
        injections = areas.call(AreaSecurity.list_sources)
        potentials = grid.terminal_potentials(injections)
        areas.call(AreaSecurity.learn, potentials)
        self._names = list(potentials)
        self._first_outage = [terminals.first[0] for terminals in potentials.values()]
        self._distances, self._tree = grid.distances(), cache(self._spanning_tree)
        none, controls = np.zeros(0, int), len(potentials[self._names[0]].controls)
        self._pairs, self._tight = ContingencyPairs(none, none, np.zeros(0)), none
        self._limits = MonitoredLimits(none, none, np.zeros((0, controls)))

    def begin(self, largest_margin: float) -> None:
        """Start a block of snapshots, with the pairs that were near their limit in the last."""
        request = messages.LargestMargin(largest_margin)
        replies = self._areas.call(AreaSecurity.initial_limits, request).values()
        self._always_enforced = np.concatenate([reply.always_enforced for reply in replies])
        of_controls = _stack(reply.limits for reply in replies)
        self._control_limits, self._quota = of_controls.number, _FIRST_QUOTA
        self._pairs, self._tight = _select(self._pairs, self._tight), self._tight[:0]
        self._is_unbounded = np.count_nonzero(of_controls.by_control, axis=0) < 2
        self._add_limits(of_controls)

    def enforce_all(self) -> None:
        """Enforce every pair, without screening."""
        self._add_pairs(self._areas.call(AreaSecurity.all_pairs).values())

    def screen(self, tolerance: float, running: bool) -> bool:
        """Have the areas check all pairs. If any is violated, add the new ones and return True.

        A method that is still `running` is not restarted for a few: its actions have yet to settle.
        """
        order = messages.ScreeningTolerance(tolerance, running)
        flows = _stack(self._areas.call(AreaSecurity.review, order).values())
        owner, quota, free = self._pairs.limit % len(self._names), self._quota, self._is_unbounded
        held = {area: np.flatnonzero(owner == i) for i, area in enumerate(self._names)}
        requests = {
            area: messages.ScreeningRequest(flows, _select(self._pairs, at), quota, free, tolerance)
            for area, at in held.items()
        }
        replies = self._areas.call(AreaSecurity.screen, requests)
        self._tight = np.concatenate([held[area][reply.tight] for area, reply in replies.items()])
        count = sum(len(reply.pairs.limit) for reply in replies.values())
        is_violated = max(reply.worst for reply in replies.values()) > tolerance
        self.has_added_few = count <= _FEW * len(owner)
        if not is_violated or (running and self.has_added_few):
            return False
        self._add_pairs(replies.values())
        self._quota *= _GROWTH
        return True

    def assign(self) -> dict[str, messages.AssignedPairs]:
        """Give each pair to the area of its outage, and route its limit's margin to that area."""
        pairs, outages = self._pairs, np.union1d(self._always_enforced, self._pairs.outage)
        pair_area = np.searchsorted(self._first_outage, pairs.outage, "right") - 1
        outage_area = np.searchsorted(self._first_outage, outages, "right") - 1
        users = {limit: {*outage_area.tolist()} for limit in self._control_limits.tolist()}
        for limit, area in zip(pairs.limit.tolist(), pair_area.tolist(), strict=True):
            users.setdefault(limit, set()).add(area)
        edges = [
            (limit, *ends)
            for limit, areas in users.items()
            for ends in self._tree(tuple(sorted({*areas, limit % len(self._names)})))
        ]
        routes, assigned = np.array(edges, int).reshape(-1, 3), {}
        for i, area in enumerate(self._names):
            its_outages, its_pairs = outages[outage_area == i], _select(pairs, pair_area == i)
            of_controls = self._control_limits if len(its_outages) else self._control_limits[:0]
            is_used = np.isin(self._limits.number, np.r_[its_pairs.limit, of_controls])
            its_routes = routes[(routes[:, 1:] == i).any(axis=1)]
            assigned[area] = messages.AssignedPairs(
                its_outages, its_pairs, _select(self._limits, is_used), of_controls, its_routes
            )
        return assigned

    def _add_pairs(self, replies: Collection[messages.ViolatedPairs]) -> None:
        self._pairs = _stack([self._pairs, *(reply.pairs for reply in replies)])
        self._add_limits(_stack(reply.limits for reply in replies))

    def _add_limits(self, limits: MonitoredLimits) -> None:
        every = _stack([self._limits, limits])
        self._limits = _select(every, np.unique(every.number, return_index=True)[1])

    def _spanning_tree(self, areas: tuple[int, ...]) -> list[tuple[int, int]]:
        """Join areas along the ties where possible, which keeps the border system sparse."""
        tree = minimum_spanning_tree(self._distances[np.ix_(areas, areas)]).tocoo()
        return [(areas[one], areas[other]) for one, other in zip(tree.row, tree.col, strict=True)]


def _stack(parts: Iterable[Columns]) -> Columns:
    """Concatenate messages of one type, field by field."""
    first, *_ = every = list(parts)
    columns = (np.concatenate([getattr(part, name) for part in every]) for name in vars(first))
    return type(first)(*columns)


def _select(table: Columns, rows: np.ndarray) -> Columns:
    return type(table)(*(column[rows] for column in vars(table).values()))
