"""One block's KKT system K, reduced piece by piece to its coupling and temporal rows.

    [ H  Aᵀ ] [dx]   [r_x]   [Bᵀ dλ]
    [ A  −δ ] [dy] = [r_y] − [  0  ]

A holds a piece's inner rows, and B its part of the coupling and temporal rows. With the *linking*
variables fixed (the first-stage ones in second-stage rows), each scenario stands alone. So a
piece's Schur complement S = B K⁻¹ Bᵀ is block-diagonal plus a low-rank term Uᵀ U.

Variables that the pieces have in common stay uneliminated too, and S is negative on them.

All pieces share one sparsity pattern, the union of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.optim.linalg import ldl, panels
from pypsa_ocd.optim.linalg.compiling import Range, compiled
from pypsa_ocd.optim.linalg.pieces import Pieces
from pypsa_ocd.optim.linalg.simd import WIDTH
from pypsa_ocd.optim.linalg.structure import SchurComplements, SlotLayout
from pypsa_ocd.runtime import threads

_WORTH_A_THREAD = 100_000  # entries of the factors
_COLUMN, _ROW, _LINKING, _COUPLING, _TEMPORAL, _COMMON = range(6)  # the kinds of node, in order


@dataclass(frozen=True, eq=False)
class _StageFactors:
    """The first stage, or all scenarios."""

    batch: ldl.LdlBatch
    slots: np.ndarray  # by (piece, node), or -1
    shared: int  # the number of shared slots
    temporal: np.ndarray  # the other slots' rows and columns, by their positions in the KKT vectors


class BlockKkt:
    """Solves the KKT system of a programme whose rows are equations: `reduce`, then `expand`.

    `coupled` holds, for each stage, the columns in the coupling rows. KKT vectors hold the flat
    programme's columns, then its rows, and last an entry for absent nodes.
    """

    def __init__(self, pieces: Pieces, coupled: Sequence[np.ndarray]) -> None:
        builder, scenarios = _PatternBuilder(pieces), pieces.programme.scenarios
        self._u_rank = u_rank = len(builder.linking)
        first = builder.stage(False, coupled[0], u_rank)
        self._stages = [first]
        second = _StageFactors(first.batch, first.slots[:, :0], 0, first.temporal[:0])
        if scenarios:
            second = builder.stage(True, coupled[1], u_rank + first.slots.shape[1])
            self._stages.append(second)
        counts = (first.shared, second.shared), (len(first.temporal), len(second.temporal))
        self.layout = SlotLayout(
            *counts, first.slots, second.slots, u_rank, scenarios, int(pieces.common.sum())
        )
        self._unknowns, self._linking = self.layout.positions(), builder.linking_positions()
        self._temporal = np.concatenate([stage.temporal.ravel() for stage in self._stages])
        self._outer = np.zeros((pieces.count, u_rank + self._unknowns.shape[1]))
        self._panels = np.zeros((pieces.count, u_rank, self._outer.shape[1]))
        entries = sum(stage.batch.lower.size for stage in self._stages) + self._panels.size
        least = max(pieces.count * _WORTH_A_THREAD // max(entries, 1), pieces.count // 16)
        self._shares = threads.shares(pieces.count, least, WIDTH)

    def factorise(self, diagonal: np.ndarray, floor: np.ndarray) -> SchurComplements:
        """Factorise with the `diagonal` [H, δ], which includes the regularisation `floor`."""

        def work(share: Range) -> None:
            self._panels[slice(*share), :, : self._u_rank] = 0
            for stage in self._stages:
                ldl.factorise(stage.batch, share, diagonal, floor, self._panels)
            for piece in range(*share) if self._u_rank else ():
                panels.eliminate(self._panels[piece], floor[self._linking[piece]])

        threads.each(work, self._shares)
        blocks = [stage.batch.blocks for stage in self._stages]
        u = self._panels[:, :, self._u_rank :]
        second = blocks[1] if len(blocks) > 1 else np.zeros((len(u), 0, 0, 0))
        return SchurComplements(blocks[0], second, u, floor[self._temporal])

    def reduce(self, rhs: np.ndarray) -> np.ndarray:
        """Return the reduced right-hand side B K⁻¹ r, less r itself on the temporal rows."""

        def work(share: Range) -> None:
            self._outer[slice(*share)] = 0
            for stage in self._stages:
                ldl.forward(stage.batch, share, rhs, self._outer)
            _substitute(self._panels, self._outer, share, True)

        threads.each(work, self._shares)
        left = self._outer[:, self._u_rank :].ravel()
        return -np.bincount(self._unknowns.ravel(), left, self.layout.size + 1)[:-1]

    def expand(self, dual_step: np.ndarray, out: np.ndarray) -> None:
        """Add to `out` the solution for the last `reduce`, given dλ."""

        def work(share: Range) -> None:
            _substitute(self._panels, self._outer, share, False)
            for stage in self._stages:
                ldl.backward(stage.batch, share, self._outer, out)

        self._outer[:, self._u_rank :] = np.append(dual_step, 0.0)[self._unknowns]
        threads.each(work, self._shares)


@compiled
def _substitute(factors: np.ndarray, outer: np.ndarray, share: Range, forward: bool) -> None:
    for piece in range(share[0], share[1]):
        if forward:
            panels.forward(factors[piece], outer[piece])
        else:
            panels.backward(factors[piece], outer[piece])


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys in order, and each key's index there, without sorting them all."""
    index, distinct = pd.factorize(keys, sort=True, size_hint=1)
    return distinct, index


class _PatternBuilder:
    """Finds the common pattern. A node's key encodes its kind, member, and lag in periods."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, programme = pieces, pieces.programme
        self.piece, member = pieces.time_index.columns.T
        self.members = max(member.max(initial=0), pieces.time_index.rows[:, 1].max(initial=0)) + 1
        self.movable = programme.movable()
        self.entries = programme.entries[self.movable[programme.entries.column]]
        self.second_stage = second_stage = programme.columns.second_stage
        self.is_linking = np.isin(member, member[programme.linking()])
        self.is_linking &= ~second_stage & ~pieces.common
        kind = np.select([pieces.common, self.is_linking], [_COMMON, _LINKING], _COLUMN)
        self.column_key = self.key(kind, member)
        self.linking = np.unique(self.column_key[self.is_linking])
        self.columns = programme.columns.positions(programme.scenarios)
        last_column = self.columns.max(initial=-1)  # a block may have no columns, or no rows
        self.rows = programme.rows.positions(programme.scenarios) + last_column + 1
        self.absent = int(self.rows.max(initial=last_column)) + 1

    def key(self, kind: np.ndarray | int, member: np.ndarray) -> np.ndarray:
        return (kind * self.members + member) * self.pieces.time_index.length

    def row_key(self, row: np.ndarray, piece: np.ndarray) -> np.ndarray:
        period, member = self.pieces.time_index.rows[row].T
        lag = np.where(period >= 0, (period - piece) % self.pieces.time_index.length, 0)
        return self.key(np.where(self.pieces.is_temporal[row], _TEMPORAL, _ROW), member) + lag

    def linking_positions(self) -> np.ndarray:
        positions = np.full((self.pieces.count, len(self.linking)), self.absent)
        columns = np.flatnonzero(self.is_linking & self.movable)
        node = np.searchsorted(self.linking, self.column_key[columns])
        positions[self.piece[columns], node] = self.columns[columns, 0]
        return positions

    def stage(self, second_stage: bool, coupled: np.ndarray, offset: int) -> _StageFactors:
        pieces, programme = self.pieces, self.pieces.programme
        copies = programme.scenarios if second_stage else 1
        columns = np.flatnonzero((self.second_stage == second_stage) & self.movable)
        in_stage = programme.rows.second_stage == second_stage
        rows, outer = (np.flatnonzero(in_stage & mask) for mask in (~pieces.outer, pieces.outer))
        entries = self.entries[in_stage[self.entries.row]]
        in_common = pieces.common[entries.column]
        piece = self.piece[entries.column]
        piece[in_common] = pieces.last[entries.row[in_common]].clip(0, pieces.count - 1)

        # Number the nodes in the order of their keys: inner ones, linking ones, and slots.
        row_keys = self.row_key(rows, pieces.last[rows])
        entry_keys = self.row_key(entries.row, piece)
        coupled_keys = self.key(_COUPLING, pieces.time_index.columns[coupled, 1])
        column_keys = np.r_[self.column_key[columns], self.linking]
        keys = np.sort(pd.unique(np.r_[column_keys, row_keys, entry_keys, coupled_keys]))
        kind = keys // (self.members * pieces.time_index.length)
        inner, first_slot = np.searchsorted(kind, [_LINKING, _COUPLING]).tolist()
        column_node, coupled_node = map(keys.searchsorted, (self.column_key, coupled_keys))
        row_node, entry_node = map(keys.searchsorted, (row_keys, entry_keys))

        # Find each node's position in the KKT vectors.
        position = np.full((pieces.count, copies, len(keys)), self.absent, np.uint32)
        position[self.piece[columns], :, column_node[columns]] = self.columns[columns, :copies]
        position[pieces.last[rows], :, row_node] = self.rows[rows, :copies]

        # Number the slots: coupling rows, outer rows, the other temporal rows, and common columns.
        temporal = rows[pieces.is_temporal[rows]]
        in_temporal = pieces.is_temporal[entries.row]
        slots = np.full((pieces.count, len(keys) - first_slot), -1)
        slots[self.piece[coupled], coupled_node - first_slot] = np.arange(len(coupled))
        number = np.zeros(len(programme.rows), int)
        number[np.r_[outer, temporal]] = len(coupled) + np.arange(len(outer) + len(temporal))
        slot = number[entries.row[in_temporal]]
        slots[piece[in_temporal], entry_node[in_temporal] - first_slot] = slot
        common = columns[pieces.common[columns]]
        used = np.r_[common, entries.column[in_common]]
        slot = len(coupled) + len(outer) + len(temporal) + common.searchsorted(used)
        slots[np.r_[self.piece[common], piece[in_common]], column_node[used] - first_slot] = slot

        # The off-diagonal entries are those of A, and a 1 for each coupled column.
        selected = self.movable[coupled]
        one = np.r_[entry_node, coupled_node[selected]]
        other = column_node[np.r_[entries.column, coupled[selected]]]
        pairs, entry = _numbered(one * len(keys) + other)
        given = entries.value[:, :copies]
        values = np.zeros((pieces.count, len(pairs), given.shape[1]))
        values[piece, entry[: len(piece)]] = given
        values[self.piece[coupled[selected]], entry[len(piece) :]] = 1.0
        sign = np.where(np.isin(kind, (_COLUMN, _LINKING, _COMMON)), 1.0, -1.0)
        edges, linking = np.array(np.divmod(pairs, len(keys))), first_slot - inner
        batch = ldl.make_batch(edges, values, sign, position, self.absent, inner, linking, offset)
        own = np.r_[self.rows[temporal, :copies], self.columns[common, :copies]]
        return _StageFactors(batch, slots, len(coupled) + len(outer), own)
