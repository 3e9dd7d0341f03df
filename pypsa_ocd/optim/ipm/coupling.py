"""The shared rows: those with terms in several shards, on one rank or on several."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_ocd.optim.ipm.shards import Shard
from pypsa_ocd.optim.linalg.structure import ShardId
from pypsa_ocd.optim.linalg.tree_exchange import VectorPart
from pypsa_ocd.optim.programme import FlatProgramme
from pypsa_ocd.runtime.comm import Comm


def describe_rows(shard: Shard) -> np.ndarray:
    """Return the unit, barrier weight and entry of each of a shard's flat shared rows."""
    stages = zip(shard.unit, shard.weights, shard.entries, strict=True)
    tables = (np.broadcast_arrays(unit[:, None], *others) for unit, *others in stages)
    return np.hstack([np.reshape(table, (3, -1)) for table in tables])


class CouplingRows:
    """A rank's shared rows, whose indices in the Schur system are `unknowns`.

    A row's values are the same on each rank that has it, and it is `owned` by the lowest of them.
    """

    def __init__(
        self, shared: Mapping[ShardId, np.ndarray], described: Mapping[str, np.ndarray], comm: Comm
    ) -> None:
        self._comm, by_rank = comm, [np.zeros(0, int)] * comm.size
        for shard, rows in shared.items():
            by_rank[shard.owner] = np.union1d(by_rank[shard.owner], rows)
        self.unknowns = unknowns = by_rank[comm.rank]
        self.of_block = {n: unknowns.searchsorted(shared[ShardId(comm.rank, n)]) for n in described}
        common = (np.flatnonzero(np.isin(unknowns, rows)) for rows in by_rank)
        self._common = {rank: rows for rank, rows in enumerate(common) if len(rows)}
        self.owned = ~np.isin(unknowns, np.concatenate([[], *by_rank[: comm.rank]]))
        table = np.zeros((3, len(unknowns)))
        for name, rows in self.of_block.items():
            table[:, rows] = described[name]
        self.unit, self.weight, self.entry = table[0], table[1], table[2].astype(int)

    def start_sum(
        self, terms: Mapping[str, np.ndarray], columns: int, tag: str = "sum"
    ) -> Callable[[], np.ndarray]:
        """Begin a non-blocking all-reduce of the blocks' terms, and return what finishes it.

        That gives each row's sum over its unit, by column. Work done in between hides the latency.
        """
        comm, local = self._comm, np.zeros((len(self.unknowns), columns))
        for name, values in terms.items():
            local[self.of_block[name]] += values.reshape(-1, columns)
        for rank in self._common.keys() - {comm.rank}:
            comm.send(rank, tag, VectorPart(local[self._common[rank]]))

        def finish() -> np.ndarray:
            total = np.zeros_like(local)
            for rank, rows in self._common.items():
                if rank == comm.rank:
                    total += local
                else:
                    total[rows] += comm.receive(rank, tag).entries
            return (total / self.unit[:, None]).T

        return finish


@dataclass(frozen=True, eq=False)
class CouplingTerms:
    """A shard's part of the shared rows: B over the `columns` that it uses, and the `rhs` b.

    The `outer` ones are also rows of its programme, whose duals are at these `nodes`.
    """

    matrix: sparse.csr_array
    transposed: sparse.csr_array
    columns: np.ndarray
    rhs: np.ndarray
    outer: np.ndarray
    nodes: np.ndarray

    def terms(self, vector: np.ndarray) -> np.ndarray:
        """Return B x, from a vector that starts with x."""
        return self.matrix @ vector[self.columns]


def extract_shared_rows(shard: Shard) -> tuple[FlatProgramme, CouplingTerms]:
    """Return the flat programme with its outer rows emptied, and all shared rows."""
    programme, is_outer = shard.pieces.programme, shard.pieces.outer
    flat, count = programme.flat(), programme.scenarios
    columns, rows = programme.columns.positions(count), programme.rows.positions(count)
    parts, sources = [], []
    for stage, copies in enumerate((1, count)):
        picked = columns[shard.coupled[stage], :copies].ravel()
        outer = rows[is_outer & (programme.rows.second_stage == stage), :copies].ravel()
        selector = np.ones(len(picked)), picked, np.arange(len(picked) + 1)
        parts += [sparse.csr_array(selector, (len(picked), len(flat.cost))), flat.matrix[outer]]
        sources += [np.full(len(picked), -1), outer]
    matrix, row = sparse.vstack(parts, "csr"), np.concatenate(sources)
    used, outer = np.unique(matrix.indices), np.flatnonzero(row >= 0)
    matrix, rhs = matrix[:, used], np.append(flat.row_lower, 0.0)[row]
    if len(outer):
        kept = np.ones(len(flat.row_lower))
        kept[row[outer]] = 0.0
        emptied = sparse.diags_array(kept) @ flat.matrix
        flat = replace(flat, matrix=emptied, row_lower=kept * flat.row_lower)
    nodes = len(flat.cost) + row[outer]
    return flat, CouplingTerms(matrix, matrix.T.tocsr(), used, rhs, outer, nodes)
