"""How an area's patch responds to its own sources, and to the potentials at its terminals.

The unknowns are the flows f and the potentials θ, so an impedance may be as good as zero:

    x f − (θ0 − θ1) = e   on each branch,        what leaves a bus = what is fed into it
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.extensions.security.grid import AreaGrid, rounded
from pypsa_ocd.extensions.security.messages import LimitKind

_LEAST_IMPEDANCE = 1e-9  # of a typical one
_AT_ONCE = 256  # right-hand sides


class GridResponse:
    """`ward` and `by_terminal` are the outflows and the gauges, per unit of each terminal's θ."""

    def __init__(self, area_grid: AreaGrid) -> None:
        self._area_grid, self._unit = area_grid, rounded(area_grid.laws)
        laws, terminals = len(area_grid.laws), len(area_grid.terminals)
        self._ends = _incidence(area_grid.branches, area_grid.buses)
        inner, self._outer = self._ends[:laws, terminals:], self._ends[:laws, :terminals]
        x = area_grid.laws.impedance.to_numpy()
        x = np.where(x == 0, _LEAST_IMPEDANCE * self._unit, x)
        system = sparse.block_array(
            [[sparse.diags_array(x), -inner], [inner.T, None]], format="csc"
        )
        self._factors = splu(system) if laws else None
        of_flows, of_buses = self._gauges()
        self._reading = sparse.hstack([of_flows, of_buses[:, terminals:]], format="csr")
        nothing = sparse.csr_array((inner.shape[1], terminals))
        self.ward, inside = self._solve(sparse.vstack([self._outer, nothing], format="csc"))
        self.by_terminal = inside + of_buses[:, :terminals].toarray()

    def respond(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the injections at the terminals, and the gauges, with all terminals held at zero.

        Both are by source: the outages and then the controls. One unit of a control raises its own
        gauge by one.
        """
        area_grid, laws, terminals = (
            self._area_grid,
            len(self._area_grid.laws),
            len(self._area_grid.terminals),
        )
        sources = area_grid.gauges.loc[np.r_[area_grid.outages, area_grid.controls]]
        kind, each = sources.kind.to_numpy(), np.arange(len(sources))
        size = np.select(
            [kind == LimitKind.RATING, kind == LimitKind.SHIFT], [self._unit, -sources.unit], 1
        )
        placed = sparse.csc_array(
            (size, (sources.place, each)), (len(area_grid.branches), len(each))
        )
        fed = -self._ends[laws:].T @ placed[laws:]
        outflow, gauges = self._solve(sparse.vstack([placed[:laws], fed[terminals:]], format="csc"))
        gauges[sources.index[kind != LimitKind.RATING], each[kind != LimitKind.RATING]] = 1.0
        return fed[:terminals].toarray() - outflow, gauges

    def _solve(self, right: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        laws, terminals = self._outer.shape
        outflow, gauges = (
            np.zeros((n, right.shape[1])) for n in (terminals, len(self._area_grid.gauges))
        )
        for first in range(0, right.shape[1], _AT_ONCE) if self._factors else ():
            assert self._factors is not None
            some = slice(first, first + _AT_ONCE)
            found = self._factors.solve(right[:, some].toarray())
            outflow[:, some], gauges[:, some] = self._outer.T @ found[:laws], self._reading @ found
        return outflow, gauges

    def _gauges(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the gauges as sums of the flow laws' flows, and of the buses' potentials."""
        area_grid = self._area_grid

        def picking(kind: LimitKind, count: int) -> sparse.csr_array:
            own = area_grid.gauges[area_grid.gauges.kind == kind]
            return sparse.csr_array(
                (1 / own.unit, (own.index, own.place)), (len(area_grid.gauges), count)
            )

        angles = picking(LimitKind.ANGLE, len(area_grid.branches)) @ self._ends
        return picking(LimitKind.RATING, len(area_grid.laws)), angles + picking(
            LimitKind.VOLTAGE, len(area_grid.buses)
        )


def _incidence(branches: pd.DataFrame, buses: pd.Index) -> sparse.csr_array:
    count = len(branches)
    ends = np.r_[buses.get_indexer(branches.bus0), buses.get_indexer(branches.bus1)]
    entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)
    return sparse.csr_array(entries, (count, len(buses)))
