"""The rows that a station's areas share, with each other or with those of other stations."""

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
    """Return each shared unknown's unit, its barrier's weight, and its entry in the border."""
    stages = zip(shard.unit, shard.weights, shard.entries, strict=True)
    facts = (np.broadcast_arrays(unit[:, None], *others) for unit, *others in stages)
    return np.hstack([np.reshape(own, (3, -1)) for own in facts])


class CouplingRows:
    """Vectors over them are the same at every station that has a row. The first of those `owns` it.

    `unknowns` are their places in the border system.
    """

    def __init__(
        self, shared: Mapping[ShardId, np.ndarray], facts: Mapping[str, np.ndarray], comm: Comm
    ) -> None:
        self._comm = comm
        by_place = [np.zeros(0, int)] * comm.size
        for party, own in shared.items():
            by_place[party.place] = np.union1d(by_place[party.place], own)
        self.unknowns = by_place[comm.rank]
        self._at = {a: self.unknowns.searchsorted(shared[ShardId(comm.rank, a)]) for a in facts}
        common = (np.flatnonzero(np.isin(self.unknowns, own)) for own in by_place)
        self._common = {place: own for place, own in enumerate(common) if len(own)}
        self.owns = ~np.isin(self.unknowns, np.concatenate([[], *by_place[: comm.rank]]))
        every = np.zeros((3, len(self.unknowns)))
        for area, own in facts.items():
            every[:, self._at[area]] = own
        self.unit, self.share, self.entry = every[0], every[1], every[2].astype(int)

    def add_up(
        self, terms: Mapping[str, np.ndarray], columns: int, tag: str = "sum"
    ) -> Callable[[], np.ndarray]:
        """Send the areas' terms to the other stations, and return what waits for theirs.

        That gives each row's sum, in MW and by column. Work done in between hides the delay.
        """
        comm, own = self._comm, np.zeros((len(self.unknowns), columns))
        for area, values in terms.items():
            own[self._at[area]] += values.reshape(-1, columns)
        for place in self._common.keys() - {comm.rank}:
            comm.send(place, tag, VectorPart(own[self._common[place]]))

        def finish() -> np.ndarray:
            total = np.zeros_like(own)
            for place, at in self._common.items():
                if place == comm.rank:
                    total += own
                else:
                    total[at] += comm.receive(place, tag).entries
            return (total / self.unit[:, None]).T

        return finish

    def share_out(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Give each area its own rows of a vector."""
        return {area: vector[at] for area, at in self._at.items()}


@dataclass(frozen=True, eq=False)
class CouplingTerms:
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


def take_out_shared(shard: Shard) -> tuple[FlatProgramme, CouplingTerms]:
    """Return the flat programme with its outer rows emptied, and all shared rows."""
    programme, is_outer = shard.pieces.programme, shard.pieces.outer
    flat, count = programme.flat(), programme.scenarios
    columns, rows = (own.positions(count) for own in (programme.columns, programme.rows))
    blocks, taken = [], []
    for stage, copies in enumerate((1, count)):
        picked = columns[shard.border[stage], :copies].ravel()
        outer = rows[is_outer & (programme.rows.second_stage == stage), :copies].ravel()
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
    return flat, CouplingTerms(
        matrix, matrix.T.tocsr(), used, limit, outer, len(flat.cost) + row[outer]
    )
