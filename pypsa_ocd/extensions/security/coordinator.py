"""The exchange's side of security: it keeps the list of pairs to enforce, and hands out duties."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.messages import (
    AssignedPairs,
    ContingencyPairs,
    LargestMargin,
    MonitoredLimits,
    OutageFlows,
    ScreeningRequest,
    ScreeningTolerance,
)
from pypsa_ocd.extensions.security.reduced_grid import ReducedGrid
from pypsa_ocd.runtime.groups import Group

Columns = TypeVar("Columns", ContingencyPairs, MonitoredLimits, OutageFlows)
_FIRST_CLAIMS, _GROWTH = 3, 4  # outages per limit in the first round, and its factor in each next
_FEW = 0.05  # of the pairs that are held


class ContingencyCoordinator:
    """Introduces the areas' sentries to each other's sources, and then collects their claims."""

    def __init__(self, areas: Group) -> None:
        self._areas = areas
        grid = ReducedGrid(areas.call(AreaSecurity.outline))
        terminal_potentials = grid.terminal_potentials(
            areas.call(AreaSecurity.list_sources, grid.surroundings())
        )
        areas.call(AreaSecurity.learn, terminal_potentials)
        self.names = list(terminal_potentials)
        self._first = [terminals.first[0] for terminals in terminal_potentials.values()]
        self._distances, self._tree = grid.distances(), cache(self._span)
        none = np.zeros(0, int)
        self._pairs, self._tight = ContingencyPairs(none, none, np.zeros(0)), none
        self._limits = MonitoredLimits(
            none, none, np.zeros((0, len(terminal_potentials[self.names[0]].controls)))
        )

    def begin(self, most: float) -> None:
        """Start on a block, with the pairs that were tight in the last."""
        ready = self._areas.call(AreaSecurity.stand_by, LargestMargin(most)).values()
        self._urgent = np.concatenate([own.urgent for own in ready])
        standing = joined(own.limits for own in ready)
        self._standing, self._most = standing.number, _FIRST_CLAIMS
        self._pairs, self._tight = _picked(self._pairs, self._tight), self._tight[:0]
        self._free = np.count_nonzero(standing.by_control, axis=0) < 2
        self._note(standing)

    def hold_all(self) -> None:
        """Enforce every pair."""
        self._accept(self._areas.call(AreaSecurity.claim_all))

    def screen(self, amounts: Mapping[str, OutageFlows], review: ScreeningTolerance) -> bool:
        """Have every area check its limits. If any is broken, take up the claims and say so.

        A run that is under way is not worth giving up for a few: its moves have yet to settle.
        """
        everyone, owner = joined(amounts.values()), self._pairs.limit % len(self.names)
        held = {area: np.flatnonzero(owner == i) for i, area in enumerate(self.names)}
        orders = {
            a: ScreeningRequest(
                everyone, _picked(self._pairs, at), self._most, self._free, review.tolerance
            )
            for a, at in held.items()
        }
        claims = self._areas.call(AreaSecurity.screen, orders)
        self._tight = np.concatenate([held[area][own.tight] for area, own in claims.items()])
        count = sum(len(own.pairs.limit) for own in claims.values())
        is_broken = max(own.worst for own in claims.values()) > review.tolerance
        self.has_added_few = count <= _FEW * len(owner)
        if not is_broken or (review.running and self.has_added_few):
            return False
        self._accept(claims)
        self._most *= _GROWTH
        return True

    def assign(self) -> dict[str, AssignedPairs]:
        """Give each pair to the area of its outage, and wire the margins to where they are used."""
        pairs, count = self._pairs, len(self.names)
        outages = np.union1d(self._urgent, pairs.outage)
        host, hosts = (
            np.searchsorted(self._first, own, "right") - 1 for own in (pairs.outage, outages)
        )
        holders = {limit: {*hosts.tolist()} for limit in self._standing.tolist()}
        for limit, area in zip(pairs.limit.tolist(), host.tolist(), strict=True):
            holders.setdefault(limit, set()).add(area)
        found = [
            (limit, *ends)
            for limit, areas in holders.items()
            for ends in self._tree(tuple(sorted({*areas, limit % count})))
        ]
        wires, assigned = np.array(found, int).reshape(-1, 3), {}
        for i, area in enumerate(self.names):
            own = _picked(pairs, host == i)
            standing = self._standing if i in hosts else self._standing[:0]
            limits = _picked(self._limits, np.isin(self._limits.number, np.r_[own.limit, standing]))
            ends = wires[(wires[:, 1:] == i).any(axis=1)]
            assigned[area] = AssignedPairs(outages[hosts == i], own, limits, standing, ends)
        return assigned

    def _accept(self, claims: Mapping[str, Any]) -> None:
        self._pairs = joined([self._pairs, *(own.pairs for own in claims.values())])
        self._note(joined(own.limits for own in claims.values()))

    def _note(self, limits: MonitoredLimits) -> None:
        every = joined([self._limits, limits])
        self._limits = _picked(every, np.unique(every.number, return_index=True)[1])

    def _span(self, areas: tuple[int, ...]) -> list[tuple[int, int]]:
        """Join areas along the ties where possible, which keeps the border system sparse."""
        tree = minimum_spanning_tree(self._distances[np.ix_(areas, areas)]).tocoo()
        return [(areas[one], areas[other]) for one, other in zip(tree.row, tree.col, strict=True)]


def joined(parts: Iterable[Columns]) -> Columns:
    """Append messages of one type to each other, field by field."""
    first, *_ = every = list(parts)
    names = (field.name for field in fields(first))
    return type(first)(*(np.concatenate([getattr(own, name) for own in every]) for name in names))


def _picked(table: Columns, rows: np.ndarray) -> Columns:
    return type(table)(*(column[rows] for column in vars(table).values()))
