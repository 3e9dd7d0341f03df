"""The central side of security: it collects violated pairs, and assigns them to the areas."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from pypsa_ocd.engine.lazy_rows import ScreeningTolerance
from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.memory import MemoryBudget
from pypsa_ocd.extensions.security.messages import ContingencyPairs, MonitoredLimits, OutageFlows
from pypsa_ocd.extensions.security.reduced_grid import ReducedGrid
from pypsa_ocd.extensions.security.routes import MarginRouter
from pypsa_ocd.runtime.groups import Group

Columns = TypeVar(
    "Columns",
    ContingencyPairs,
    MonitoredLimits,
    OutageFlows,
    messages.ConstantRanges,
    messages.CriticalOutages,
    messages.LimitMargins,
)
_FIRST_QUOTA, _GROWTH = 3, 4  # new pairs per limit in the first round, and the factor per round
# In fitting actions to limits: the most passes, and the new pairs per outage and area in each.
_MAX_PASSES, _PER_OUTAGE = 12, 2
_SETTLED = 0.005  # before another run, a pass that adds only this share of the pairs is the last
_FRESH_CHOICES = 3  # so many times in a block, outages that are no longer critical are dropped


class ContingencyCoordinator:
    """Has the areas compute their sensitivities, and then keeps the lists of pairs and outages.

    Corrective actions are fitted to all its pairs, but a run enforces only the critical outages'.
    """

    def __init__(self, areas: Group, budget: MemoryBudget) -> None:
        self._areas = areas
        grid = ReducedGrid(areas.call(AreaSecurity.ward_equivalent))
        budget.admit_tables(areas.call(AreaSecurity.choose_sources, grid.outer_connectivity()))
        injections = areas.call(AreaSecurity.list_sources)
        potentials = grid.terminal_potentials(injections)
        areas.call(AreaSecurity.learn, potentials)
        self._names = list(potentials)
        self._first_outage = [terminals.first[0] for terminals in potentials.values()]
        self._router = MarginRouter(grid.distances())
        none, controls = np.zeros(0, int), len(potentials[self._names[0]].controls)
        self._pairs, self._tight = ContingencyPairs(none, none, np.zeros(0)), none
        self._limits = MonitoredLimits(none, none, np.zeros((0, controls)))
        self._is_enforced = np.zeros((potentials[self._names[0]].outages, 0), bool)

    def begin(self, snapshots: int, largest_margin: float) -> None:
        """Start a block of snapshots, with the pairs that were near their limit in the last."""
        request = messages.LargestMargin(largest_margin)
        replies = self._areas.call(AreaSecurity.initial_limits, request).values()
        self._unbalancing = np.concatenate([reply.unbalancing for reply in replies])
        of_controls = _stack(reply.limits for reply in replies)
        self._ranges = _stack(reply.ranges for reply in replies)
        self._control_limits, self._quota = of_controls.number, _FIRST_QUOTA
        self._pairs, self._tight = _select(self._pairs, self._tight), self._tight[:0]
        self._is_unbounded = np.count_nonzero(of_controls.by_control, axis=0) < 2
        self._add_limits(of_controls)
        was_enforced = np.flatnonzero(self._is_enforced.any(axis=1))
        self._is_enforced = np.zeros((len(self._is_enforced), snapshots), bool)
        self._is_enforced[np.intersect1d(was_enforced, self._outages)] = True
        self._run_pairs, self._fresh_choices = self._pairs, _FRESH_CHOICES

    def enforce_all(self) -> None:
        """Enforce every pair in every snapshot, without screening."""
        replies = self._areas.call(AreaSecurity.all_pairs).values()
        self._add(_stack(one.pairs for one in replies), _stack(one.limits for one in replies))
        self._run_pairs, self._is_enforced[self._outages] = self._pairs, True

    def screen(self, order: ScreeningTolerance) -> float:
        """Have the areas check all pairs, and add the violated ones.

        Return the most MW by which the dispatch violates them, whatever the corrective actions.
        It is 0 if no further run is needed.
        """
        self._areas.call(AreaSecurity.review, order)
        flows, tolerance = self._find_actions(), order.tolerance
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
        if (missed := float(flows.missed.max())) > tolerance and self._enforce_critical():
            return missed
        self._fresh_choices *= order.running  # an outer loop that goes on needs all rows so far
        return 0.0

    def assign(self) -> dict[str, messages.AssignedPairs]:
        """Return each area's pairs for the next run, and route their limits' margins to it."""
        by_area = self._by_area(np.flatnonzero(self._is_enforced.any(axis=1)), self._run_pairs)
        numbers, snapshots = self._limits.number, self._is_enforced.shape[1]
        is_needed = np.zeros((len(numbers), snapshots, len(by_area)), bool)
        for needs, own in zip(is_needed.transpose(2, 0, 1), by_area.values(), strict=True):
            needs[numbers.searchsorted(own.control_limits)] = self._is_enforced[own.outages].any(0)
            limit = numbers.searchsorted(own.pairs.limit)
            np.logical_or.at(needs, limit, self._is_enforced[own.pairs.outage])
        is_needed[numbers.searchsorted(self._ranges.lower)] = False  # the upper margin gives it
        routes, is_shared = self._router.routes(numbers, is_needed)
        assigned = {}
        for i, (area, own) in enumerate(by_area.items()):
            its = (routes[:, 1:] == i).any(axis=1)
            assigned[area] = messages.AssignedPairs(
                **vars(own),
                is_enforced=self._is_enforced[own.outages],
                routes=routes[its],
                is_shared=is_shared[its],
            )
        return assigned

    @property
    def _outages(self) -> np.ndarray:
        """The outages that have rows."""
        return np.union1d(self._unbalancing, self._pairs.outage)

    def _enforce_critical(self) -> bool:
        """Add the critical outages, and tell whether the next run would have any new row.

        At first, while the dispatch is far off, all other outages are dropped.
        """
        found = _stack(self._areas.call(AreaSecurity.critical_outages).values())
        has_new_outage = (found.is_critical & ~self._is_enforced[found.outages]).any()
        if not (has_new_outage or len(self._pairs.limit) > len(self._run_pairs.limit)):
            return False
        if self._fresh_choices:
            self._fresh_choices -= 1
            self._is_enforced[:] = False
        self._is_enforced[found.outages] |= found.is_critical
        self._run_pairs = self._pairs
        return True

    def _by_area(
        self, outages: np.ndarray, every: ContingencyPairs
    ) -> dict[str, messages.OutagePairs]:
        """Give some outages to their areas, with their pairs."""
        owner, found = np.searchsorted(self._first_outage, outages, "right") - 1, {}
        for i, area in enumerate(self._names):
            own = outages[owner == i]
            pairs = _select(every, np.isin(every.outage, own))
            of_controls = self._control_limits if len(own) else self._control_limits[:0]
            limits = _select(
                self._limits, np.isin(self._limits.number, np.r_[pairs.limit, of_controls])
            )
            found[area] = messages.OutagePairs(own, pairs, limits, of_controls, self._ranges)
        return found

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
        numbers = np.union1d(self._pairs.limit, self._control_limits)
        requests = {
            area: messages.MarginRequest(numbers[numbers % len(self._names) == i])
            for i, area in enumerate(self._names)
        }
        margins = _stack(self._areas.call(AreaSecurity.report_margins, requests).values())
        margins = _select(margins, np.argsort(margins.number))
        orders = {
            area: messages.ActionRequest(own, _select(margins, np.isin(numbers, own.limits.number)))
            for area, own in self._by_area(self._outages, self._pairs).items()
        }
        return _stack(self._areas.call(AreaSecurity.act, orders).values())

    def _add(self, pairs: ContingencyPairs, limits: MonitoredLimits) -> None:
        self._pairs = _stack([self._pairs, pairs])
        self._add_limits(limits)

    def _add_limits(self, limits: MonitoredLimits) -> None:
        every = _stack([self._limits, limits])
        self._limits = _select(every, np.unique(every.number, return_index=True)[1])


def _stack(parts: Iterable[Columns]) -> Columns:
    """Concatenate messages of one type, field by field."""
    first, *_ = every = list(parts)
    columns = (np.concatenate([getattr(part, name) for part in every]) for name in vars(first))
    return type(first)(*columns)


def _select(table: Columns, rows: np.ndarray) -> Columns:
    return type(table)(*(column[rows] for column in vars(table).values()))
