"""A shard's terms in the rows that it shares with others."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.newton.shards import Shard
from pypsa_ocd.solvers.programme import Flat


@dataclass(frozen=True, eq=False)
class SharedRows:
    """B over the `columns` that it uses, and this area's part of the rows' `limit`.

    The `outer` ones are links of its own programme, whose duals stand at these `nodes`.
    """

    matrix: sparse.csr_array
    transposed: sparse.csr_array
    columns: np.ndarray
    limit: np.ndarray
    outer: np.ndarray
    nodes: np.ndarray

    def terms(self, vector: np.ndarray) -> np.ndarray:
        """Return B x, from a vector that starts with x."""
        return self.matrix @ vector[self.columns]


def take_out_shared(shard: Shard) -> tuple[Flat, SharedRows]:
    """Return the flat programme with its outer rows emptied, and all shared rows."""
    programme, is_outer = shard.pieces.programme, shard.pieces.outer
    flat, count = programme.flat(), programme.scenarios
    columns, rows = (own.positions(count) for own in (programme.columns, programme.rows))
    blocks, taken = [], []
    for stage, copies in enumerate((1, count)):
        picked = columns[shard.border[stage], :copies].ravel()
        outer = rows[is_outer & (programme.rows.real_time == stage), :copies].ravel()
        selector = np.ones(len(picked)), picked, np.arange(len(picked) + 1)
        blocks += [sparse.csr_array(selector, (len(picked), len(flat.cost))), flat.matrix[outer]]
        taken += [np.full(len(picked), -1), outer]
    matrix, row = sparse.vstack(blocks, "csr"), np.concatenate(taken)
    used, outer = np.unique(matrix.indices), np.flatnonzero(row >= 0)
    matrix, limit = matrix[:, used], np.append(flat.row_lower, 0.0)[row]
    if len(outer):
        kept = np.ones(len(flat.row_lower))
        kept[row[outer]] = 0.0
        emptied = sparse.diags_array(kept) @ flat.matrix
        flat = replace(flat, matrix=emptied, row_lower=kept * flat.row_lower)
    return flat, SharedRows(
        matrix, matrix.T.tocsr(), used, limit, outer, len(flat.cost) + row[outer]
    )
