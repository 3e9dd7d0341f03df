"""The linear power flow of one area, for given sources and potentials at its terminals.

Both flows f and potentials θ are unknowns, so an impedance x may be near zero. With the series
source e, each branch has x f − (θ0 − θ1) = e, and each inner bus has outflow = injection.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.extensions.security.grid import (
    AreaGrid,
    incidence,
    nonzero_impedances,
    typical_impedance,
)
from pypsa_ocd.extensions.security.messages import LimitKind

_BATCH = 256  # right-hand sides per solve


class AreaPowerFlow:
    """Factorises the area's grid once.

    Per unit of each terminal's θ, `ward` holds the flows from the terminals into the area (its Ward
    equivalent), and `by_terminal` the change of each monitored element.
    """

    def __init__(self, grid: AreaGrid) -> None:
        self.grid, self._unit = grid, typical_impedance(grid.laws)
        laws, terminals = len(grid.laws), len(grid.terminals)
        self._incidence = incidence(grid.branches, grid.buses)
        inner, self._outer = self._incidence[:laws, terminals:], self._incidence[:laws, :terminals]
        self._x = nonzero_impedances(grid.laws)
        impedances = sparse.diags_array(self._x)
        system = sparse.block_array([[impedances, -inner], [inner.T, None]], format="csc")
        self._factors = splu(system) if laws else None

        # The monitored elements are linear in the flows and the potentials.
        by_flow = self._selector(LimitKind.RATING, laws)
        angles = self._selector(LimitKind.ANGLE, len(grid.branches)) @ self._incidence
        by_potential = angles + self._selector(LimitKind.VOLTAGE, len(grid.buses))
        self._by_unknown = sparse.hstack([by_flow, by_potential[:, terminals:]], format="csr")
        no_injections = sparse.csr_array((inner.shape[1], terminals))
        self.ward, changes = self._solve(sparse.vstack([self._outer, no_injections], format="csc"))
        self.by_terminal = changes + by_potential[:, :terminals].toarray()

    def respond(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the injections at the terminals and the elements' changes, with θ = 0 there.

        Both are by source: the outages and then the controls. One unit of a control raises its own
        element by one. For the outage of one circuit, one unit is e = x.
        """
        grid, laws, terminals = self.grid, len(self.grid.laws), len(self.grid.terminals)
        sources = grid.elements.loc[np.r_[grid.outages, grid.controls]]
        kind, each = sources.kind.to_numpy(), np.arange(len(sources))
        is_rating = kind == LimitKind.RATING
        size = np.select([is_rating, kind == LimitKind.SHIFT], [self._unit, -sources.unit], 1)
        of_circuit = np.flatnonzero(grid.share_lost[grid.outages] < 1)
        size[of_circuit] = self._x[grid.outages[of_circuit]]
        placed = sparse.csc_array((size, (sources.position, each)), (len(grid.branches), len(each)))
        injections = -self._incidence[laws:].T @ placed[laws:]
        rhs = sparse.vstack([placed[:laws], injections[terminals:]], format="csc")
        outflow, changes = self._solve(rhs)
        changes[sources.index[~is_rating], each[~is_rating]] = 1.0
        return injections[:terminals].toarray() - outflow, changes

    def _solve(self, rhs: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        (laws, terminals), count = self._outer.shape, rhs.shape[1]
        outflow, changes = np.zeros((terminals, count)), np.zeros((len(self.grid.elements), count))
        if self._factors:
            for first in range(0, count, _BATCH):
                batch = slice(first, first + _BATCH)
                unknowns = self._factors.solve(rhs[:, batch].toarray())
                outflow[:, batch] = self._outer.T @ unknowns[:laws]
                changes[:, batch] = self._by_unknown @ unknowns
        return outflow, changes

    def _selector(self, kind: LimitKind, count: int) -> sparse.csr_array:
        """Return the matrix that takes values by branch or bus to the elements of one kind."""
        elements = self.grid.elements
        some = elements[elements.kind == kind]
        entries = 1 / some.unit, (some.index, some.position)
        return sparse.csr_array(entries, (len(elements), count))
