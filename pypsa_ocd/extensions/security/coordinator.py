"""The central side of security: it collects violated pairs, and assigns them to the areas."""

from collections.abc import Callable, Iterable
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

Columns = TypeVar(
    "Columns",
    ContingencyPairs,
    MonitoredLimits,
    OutageFlows,
    messages.ConstantRanges,
    messages.LimitMargins,
)
_FIRST_QUOTA, _GROWTH = 3, 4  # new pairs per limit in the first round, and the factor per round
# In fitting actions to limits: the most passes, and the new pairs per outage and area in each.
_MAX_PASSES, _PER_OUTAGE = 12, 2
_SETTLED = 0.005  # before another run, a pass that adds only this share of the pairs is the last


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
        self._ranges = _stack(reply.ranges for reply in replies)
        self._control_limits, self._quota = of_controls.number, _FIRST_QUOTA
        self._pairs, self._tight = _select(self._pairs, self._tight), self._tight[:0]
        self._is_unbounded = np.count_nonzero(of_controls.by_control, axis=0) < 2
        self._add_limits(of_controls)
        self.has_replaced_actions = False  # whether a run was secure only with other actions

    @property
    def has_pairs(self) -> bool:
        """Whether the next run enforces any pair."""
        return len(self._pairs.limit) > 0

    def enforce_all(self) -> None:
        """Enforce every pair, without screening."""
        for reply in self._areas.call(AreaSecurity.all_pairs).values():
            self._add(reply.pairs, reply.limits)

    def screen(self, tolerance: float, running: bool) -> float:
        """Have the areas check all pairs, and add the violated ones.

        Return the most MW by which the dispatch violates them, whatever the corrective actions.
        It is 0 if no further run is needed.
        """
        self._areas.call(AreaSecurity.review, messages.ScreeningTolerance(tolerance, running))
        flows = self._find_actions()
        while True:
            every = np.arange(len(self._pairs.limit))
            found = self._screen(AreaSecurity.screen, flows, every, self._quota, tolerance)
            self._tight = found.tight
            if found.worst <= tolerance:
                break
            self._add(found.pairs, found.limits)
            self._quota *= _GROWTH
            # A dispatch that knew no pair is too far off to tell which limits hold actions back.
            flows = self._limit_actions(tolerance) if len(every) else self._find_actions()
            if flows.missed.max() > tolerance:
                break
        has_grown, missed = len(self._pairs.limit) > self._enforced, float(flows.missed.max())
        self.has_replaced_actions |= has_grown and missed <= tolerance and not running
        return missed if has_grown and missed > tolerance else 0.0

    def assign(self) -> dict[str, messages.AssignedPairs]:
        """Return each area's pairs for the next run."""
        self._enforced = len(self._pairs.limit)
        return self._by_area()

    def _by_area(self) -> dict[str, messages.AssignedPairs]:
        """Give each pair to the area of its outage, and route its limit's margin to that area."""
        pairs, outages = self._pairs, np.union1d(self._always_enforced, self._pairs.outage)
        pair_area = np.searchsorted(self._first_outage, pairs.outage, "right") - 1
        outage_area = np.searchsorted(self._first_outage, outages, "right") - 1
        users = {limit: {*outage_area.tolist()} for limit in self._control_limits.tolist()}
        for limit, area in zip(pairs.limit.tolist(), pair_area.tolist(), strict=True):
            users.setdefault(limit, set()).add(area)
        implied = {*self._ranges.lower.tolist()}
        edges = [
            (limit, *ends)
            for limit, areas in users.items()
            if limit not in implied
            for ends in self._tree(tuple(sorted({*areas, limit % len(self._names)})))
        ]
        routes, assigned = np.array(edges, int).reshape(-1, 3), {}
        for i, area in enumerate(self._names):
            its_outages, its_pairs = outages[outage_area == i], _select(pairs, pair_area == i)
            of_controls = self._control_limits if len(its_outages) else self._control_limits[:0]
            is_used = np.isin(self._limits.number, np.r_[its_pairs.limit, of_controls])
            its_routes = routes[(routes[:, 1:] == i).any(axis=1)]
            limits = _select(self._limits, is_used), of_controls, self._ranges
            assigned[area] = messages.AssignedPairs(its_outages, its_pairs, *limits, its_routes)
        return assigned

    def _screen(
        self, step: Callable, flows: OutageFlows, held: np.ndarray, most: int, tolerance: float
    ) -> messages.ViolatedPairs:
        """Join the areas' replies. `held` and the reply's `tight` are positions among the pairs."""
        owner, free = self._pairs.limit[held] % len(self._names), self._is_unbounded
        own = {area: held[owner == i] for i, area in enumerate(self._names)}
        requests = {
            area: messages.ScreeningRequest(flows, _select(self._pairs, at), most, free, tolerance)
            for area, at in own.items()
        }
        replies = self._areas.call(step, requests)
        return messages.ViolatedPairs(
            _stack(reply.pairs for reply in replies.values()),
            _stack(reply.limits for reply in replies.values()),
            max(reply.worst for reply in replies.values()),
            np.concatenate([own[area][reply.tight] for area, reply in replies.items()]),
        )

    def _limit_actions(self, tolerance: float) -> OutageFlows:
        """Find actions, add the pairs that they violate, and repeat. Keep those pairs that bind."""
        count = len(self._pairs.limit)
        for passes in range(1, _MAX_PASSES + 1):
            flows = self._find_actions()
            held = np.flatnonzero(np.isin(self._pairs.outage, flows.moved))
            found = self._screen(AreaSecurity.screen_actions, flows, held, _PER_OUTAGE, tolerance)
            enough = _SETTLED * len(held) if flows.missed.max() > tolerance else 0
            if len(found.pairs.limit) <= enough or passes == _MAX_PASSES:
                break
            self._add(found.pairs, found.limits)
        self._pairs = _select(self._pairs, np.union1d(np.arange(count), found.tight))
        return flows

    def _find_actions(self) -> OutageFlows:
        """Have the areas fit their actions to the present pairs."""
        numbers = self._limits.number
        requests = {
            area: messages.MarginRequest(numbers[numbers % len(self._names) == i])
            for i, area in enumerate(self._names)
        }
        margins = _stack(self._areas.call(AreaSecurity.report_margins, requests).values())
        margins = _select(margins, np.argsort(margins.number))
        orders = {
            area: messages.ActionRequest(own, _select(margins, np.isin(numbers, own.limits.number)))
            for area, own in self._by_area().items()
        }
        return _stack(self._areas.call(AreaSecurity.act, orders).values())

    def _add(self, pairs: ContingencyPairs, limits: MonitoredLimits) -> None:
        self._pairs = _stack([self._pairs, pairs])
        self._add_limits(limits)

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
