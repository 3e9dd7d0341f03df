"""Benders cuts: what the other areas' operation costs, as a function of one area's border values.

A clearing k gives the others' cost C_k at the border values b_k, and its slope λ_k. So

    C(b) ≥ C_k + λ_k · (b − b_k)

The same is written for each snapshot, which needs far fewer clearings. Where storage, ramps or
starts couple the snapshots, those cuts are estimates, and are lowered to fit all known costs.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.border import BorderQuantity
from pypsa_ocd.optim.programme import FlatProgramme


@dataclass(frozen=True, eq=False)
class BorderCuts:
    """The `slopes` by (cut, stage, quantity), and the cuts' values at b = 0.

    `totals` are those of the whole block, and `by_snapshot` those by (cut, snapshot).
    """

    quantities: tuple[BorderQuantity, ...]
    slopes: np.ndarray
    totals: np.ndarray
    by_snapshot: np.ndarray

    @classmethod
    def through(
        cls,
        quantities: tuple[BorderQuantity, ...],
        slopes: np.ndarray,
        values: np.ndarray,
        costs: np.ndarray,
    ) -> Self:
        """Return the cuts through some border `values`, with `costs` by (clearing, snapshot)."""
        snapshot = np.array([quantity.snapshot for quantity in quantities], int)
        is_in = snapshot[:, None] == np.arange(costs.shape[1])
        terms = np.einsum("ksq,jsq->kjq", slopes, values) @ is_in  # of cut k, at the values j
        totals = (costs - np.einsum("kkt->kt", terms)).sum(axis=1)
        return cls(quantities, slopes, totals, (costs - terms).min(axis=1))

    def on(self, quantities: tuple[BorderQuantity, ...]) -> Self:
        """Return the cuts on other quantities. One that they do not have gets the slope 0."""
        position = {quantity: i for i, quantity in enumerate(self.quantities)}
        at = [position.get(quantity, -1) for quantity in quantities]
        slopes = np.pad(self.slopes, ((0, 0), (0, 0), (0, 1)))[:, :, at]
        return replace(self, quantities=quantities, slopes=slopes)

    def added_to(self, flat: FlatProgramme, border: np.ndarray) -> FlatProgramme:
        """Add a variable for the others' cost in each snapshot, and the cuts that bound them.

        `border` holds the programme's border variables, by (stage, quantity).
        """
        (cuts, snapshots), columns = self.by_snapshot.shape, len(flat.cost)
        snapshot = np.array([quantity.snapshot for quantity in self.quantities], int)
        row = np.arange(cuts)[:, None, None] * snapshots + snapshot
        row, column = (index.ravel() for index in np.broadcast_arrays(row, border))
        terms = sparse.csr_array((-self.slopes.ravel(), (row, column)), (cuts * snapshots, columns))
        own = sparse.vstack([sparse.eye_array(snapshots)] * cuts)
        by_snapshot = sparse.hstack([terms, own])
        sums = sparse.kron(sparse.eye_array(cuts), np.ones((1, snapshots))) @ by_snapshot
        given = sparse.hstack([flat.matrix, sparse.csr_array((len(flat.row_lower), snapshots))])
        limits, free = np.r_[self.by_snapshot.ravel(), self.totals], np.full(snapshots, np.inf)
        return FlatProgramme(
            np.r_[flat.cost, np.ones(snapshots)],
            np.pad(flat.curvature, (0, snapshots)),
            np.r_[flat.lower, -free],
            np.r_[flat.upper, free],
            sparse.vstack([given, by_snapshot, sums], "csr"),
            np.r_[flat.row_lower, limits],
            np.r_[flat.row_upper, np.full(len(limits), np.inf)],
            flat.integer,
        )
