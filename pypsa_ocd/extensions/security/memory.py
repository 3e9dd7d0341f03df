"""Refuses the tables and rows of security before they are made, if they would not fit in memory."""

from collections.abc import Mapping

import numpy as np

from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.security.messages import NEGLIGIBLE, AssignedPairs, TableSize
from pypsa_ocd.runtime.memory import gibibytes

# Bytes per monitored element and source: its sensitivity, its two limits' excess, and masks.
# Mostly only a few elements need those last.
_ENTRY = 32
# In variables of the market, each with its bounds and rows: a pair's row, and a further term in it.
_ROW, _TERM = 0.5, 0.05
_SMALL = 0.01  # of the free memory; so little is within the error of the market's own estimate
_ADVICE = "name fewer outages (outages=, --outages)"


class MemoryBudget:
    """Counts against what each host had free before the market was built."""

    def __init__(self, clearing: Clearing) -> None:
        self._size, areas = clearing.size, clearing.areas
        self._hosts = list(zip(areas.hosted, areas.free_bytes(), strict=True))
        self._small = _SMALL * min(free for _, free in self._hosts)
        self._methods = clearing.methods

    def admit_tables(self, sizes: Mapping[str, TableSize]) -> None:
        """Set memory aside for each area's table of its elements by the sources of all areas."""
        self._tables, outages = sizes, sum(size.outages for size in sizes.values())
        sources, left = outages + sum(size.controls for size in sizes.values()), []
        for areas, free in self._hosts:
            elements = sum(sizes[area].elements for area in areas)
            if (needed := _ENTRY * elements * sources) > free:
                raise InputError(
                    f"The market is too large for memory: security needs about "
                    f"{gibibytes(needed)} to check {elements:,} limits after {outages:,} outages, "
                    f"and {gibibytes(free)} are free. Cluster the grid, or {_ADVICE}."
                )
            left.append((areas, free - needed))
        self._hosts = left
        if _ENTRY * sources * sum(size.elements for size in sizes.values()) > self._small:
            self._admit({}, f"beside the tables of {outages:,} outages")

    def admit_rows(self, assigned: Mapping[str, AssignedPairs]) -> None:
        """Refuse the rows of a round, if the market would not fit with them."""
        added, pairs = {}, 0
        for area, own in assigned.items():
            acts = np.abs(own.limits.by_control) > NEGLIGIBLE
            terms = acts.sum(axis=1)[np.searchsorted(own.limits.number, own.pairs.limit)].sum()
            counts = len(own.outages), len(own.pairs.limit), int(acts.any(axis=0).sum()), terms
            added[area] = _as_variables(*counts) + len(own.limits.number) + len(own.routes)
            pairs += len(own.pairs.limit)
        if self._size.bytes_of(sum(added.values())) > self._small:
            self._admit(added, f"with {pairs:,} N-1 constraints")

    def admit_all_pairs(self) -> None:
        """Refuse to list every pair, if their rows alone would not fit."""
        limits = 2 * sum(size.elements for size in self._tables.values())
        pairs = {area: limits * size.outages for area, size in self._tables.items()}
        added = {area: _ROW * count for area, count in pairs.items()}
        self._admit(added, f"with all {sum(pairs.values()):,} N-1 constraints at once")

    def _admit(self, added: Mapping[str, float], what: str) -> None:
        size = self._size.with_added(added)
        if all(misfits := [size.misfit_on(self._hosts, method, True) for method in self._methods]):
            raise InputError(
                f"The market is too large for memory: {what}, {misfits[0]}, or {_ADVICE}."
            )


def _as_variables(outages: int, pairs: int, controls: int, terms: int) -> float:
    """After each outage, each control has a variable for each direction, which share its terms."""
    return outages * (1 + 2 * controls) + _ROW * pairs + _TERM * 2 * terms
