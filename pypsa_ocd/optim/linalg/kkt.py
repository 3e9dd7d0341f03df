"""One area's Newton system, reduced to its border, piece by piece.

    [ H  Aᵀ ] [dx]   [r_x]   [Bᵀ dλ]
    [ A  −δ ] [dy] = [r_y] − [  0  ]

A holds a piece's own rows, and B its part of the border rows and of the links. With the linking
variables held (the day-ahead ones that real-time rows use), each stage stands alone. So a piece's
response S = B K⁻¹ Bᵀ is one block per stage plus a low-rank term Uᵀ U.

All pieces share one pattern, which has a node for whatever any of them holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.optim.linalg import ldl, panels
from pypsa_ocd.optim.linalg.compiling import compiled
from pypsa_ocd.optim.linalg.pieces import Pieces
from pypsa_ocd.optim.linalg.simd import WIDTH
from pypsa_ocd.optim.linalg.structure import SchurComplements, SlotLayout
from pypsa_ocd.optim.linalg.symbolic import FactorPattern
from pypsa_ocd.runtime import threads

_WORTH_A_THREAD = 100_000  # entries of the factors
_COLUMN, _ROW, _LINKING, _BORDER, _LINK = range(5)  # the kinds of node, in their order


@dataclass(frozen=True, eq=False)
class _StageFactors:
    """The day-ahead stage, or all scenarios. `slots` and `blocks` are by piece."""

    pattern: FactorPattern
    batch: ldl.LdlBatch
    slots: np.ndarray
    shared: int  # how many slots are
    links: np.ndarray  # the other slots' rows, by their places in the long vectors
    blocks: np.ndarray


class BlockKkt:
    """Solves the system of a programme whose rows are equations, in two passes.

    `border` holds, for each stage, the variables that the border rows select. Outer rows count as
    border rows too. Long vectors hold the flat programme's columns, then its rows, and last an
    entry for absent nodes.
    """

    def __init__(self, pieces: Pieces, border: Sequence[np.ndarray]) -> None:
        builder = _PatternBuilder(pieces)
        self._rank = rank = len(builder.linking)
        ahead = builder.stage(False, border[0], rank)
        self._stages, count = [ahead], pieces.programme.scenarios
        later = replace(ahead, slots=ahead.slots[:, :0], shared=0, links=ahead.links[:0])
        if count:
            later = builder.stage(True, border[1], rank + ahead.slots.shape[1])
            self._stages.append(later)
        counts = (ahead.shared, later.shared), (len(ahead.links), len(later.links))
        self.layout = SlotLayout(*counts, ahead.slots, later.slots, rank, count)
        self._at = self.layout.positions()
        self._links = np.concatenate([stage.links.ravel() for stage in self._stages])
        self._linking = builder.linking_places()
        self._outer = np.zeros((pieces.count, rank + self._at.shape[1]))
        self._panels = np.zeros((pieces.count, rank, self._outer.shape[1]))
        entries = sum(stage.batch.lower.size for stage in self._stages) + self._panels.size
        least = max(pieces.count * _WORTH_A_THREAD // max(entries, 1), pieces.count // 16)
        self._shares = threads.shares(pieces.count, least, WIDTH)

    def factorise(self, diagonal: np.ndarray, floor: np.ndarray) -> SchurComplements:
        """Factorise for the sizes of H and δ, and the regularisation that they include."""

        def work(share: tuple[int, int]) -> None:
            self._panels[slice(*share), :, : self._rank] = 0
            for own in self._stages:
                ldl.factorise(
                    own.pattern, own.batch, share, diagonal, floor, self._panels, own.blocks
                )
            for piece in range(*share) if self._rank else ():
                panels.eliminate(self._panels[piece], floor[self._linking[piece]])

        threads.each(work, self._shares)
        blocks = [stage.blocks for stage in self._stages]
        later = blocks[1] if len(blocks) > 1 else np.zeros((len(self._outer), 0, 0, 0))
        return SchurComplements(
            blocks[0], later, self._panels[:, :, self._rank :], floor[self._links]
        )

    def reduce(self, rhs: np.ndarray) -> np.ndarray:
        """Return B K⁻¹ r, less a link's own right-hand side: the drift if prices stayed."""

        def work(share: tuple[int, int]) -> None:
            self._outer[slice(*share)] = 0
            for own in self._stages:
                ldl.forward(own.pattern, own.batch, share, rhs, self._outer)
            _forward(self._panels, self._outer, share)

        threads.each(work, self._shares)
        left = self._outer[:, self._rank :].ravel()
        return -np.bincount(self._at.ravel(), left, self.layout.size + 1)[:-1]

    def expand(self, price_step: np.ndarray, out: np.ndarray) -> None:
        """Add to `out` the solution for the last `reduce`, given dλ."""

        def work(share: tuple[int, int]) -> None:
            _backward(self._panels, self._outer, share)
            for own in self._stages:
                ldl.backward(own.pattern, own.batch, share, self._outer, out)

        self._outer[:, self._rank :] = np.append(price_step, 0.0)[self._at]
        threads.each(work, self._shares)


@compiled
def _forward(factors: np.ndarray, outer: np.ndarray, share: tuple[int, int]) -> None:
    for piece in range(share[0], share[1]):
        panels.forward(factors[piece], outer[piece])


@compiled
def _backward(factors: np.ndarray, outer: np.ndarray, share: tuple[int, int]) -> None:
    for piece in range(share[0], share[1]):
        panels.backward(factors[piece], outer[piece])


class _PatternBuilder:
    """Finds the common pattern. A node is named by a key: its kind, member and lag."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, programme = pieces, pieces.programme
        self.piece, member = pieces.time_index.columns.T
        self.members = max(member.max(initial=0), pieces.time_index.rows[:, 1].max(initial=0)) + 1
        self.movable = programme.movable()
        self.entries = entries = programme.entries[self.movable[programme.entries.column]]
        self.second_stage = second_stage = programme.columns.second_stage
        used = entries.column[programme.rows.second_stage[entries.row]]
        self.is_linking = np.isin(member, member[used[~second_stage[used]]]) & ~second_stage
        self.column_key = self.key(np.where(self.is_linking, _LINKING, _COLUMN), member)
        self.linking = np.unique(self.column_key[self.is_linking])
        self.columns = programme.columns.positions(programme.scenarios)
        self.rows = programme.rows.positions(programme.scenarios) + self.columns.max() + 1
        self.absent = int(self.rows.max(initial=self.columns.max())) + 1

    def key(
        self, kind: np.ndarray | int, member: np.ndarray, lag: np.ndarray | int = 0
    ) -> np.ndarray:
        return (kind * self.members + member) * self.pieces.time_index.length + lag

    def row_key(self, row: np.ndarray, piece: np.ndarray) -> np.ndarray:
        snapshot, member = self.pieces.time_index.rows[row].T
        lag = np.where(snapshot >= 0, (snapshot - piece) % self.pieces.time_index.length, 0)
        return self.key(np.where(self.pieces.links[row], _LINK, _ROW), member, lag)

    def linking_places(self) -> np.ndarray:
        places = np.full((self.pieces.count, len(self.linking)), self.absent)
        own = np.flatnonzero(self.is_linking & self.movable)
        node = np.searchsorted(self.linking, self.column_key[own])
        places[self.piece[own], node] = self.columns[own, 0]
        return places

    def stage(self, second_stage: bool, border: np.ndarray, offset: int) -> _StageFactors:
        pieces, programme = self.pieces, self.pieces.programme
        copies = programme.scenarios if second_stage else 1
        columns = np.flatnonzero((self.second_stage == second_stage) & self.movable)
        in_stage = programme.rows.second_stage == second_stage
        rows, outer = (np.flatnonzero(in_stage & own) for own in (~pieces.outer, pieces.outer))
        entries = self.entries[in_stage[self.entries.row]]
        at = self.piece[entries.column]
        row_keys, entry_keys = self.row_key(rows, pieces.last[rows]), self.row_key(entries.row, at)
        border_keys = self.key(_BORDER, pieces.time_index.columns[border, 1])
        keys = np.unique(
            np.r_[self.column_key[columns], self.linking, row_keys, entry_keys, border_keys]
        )
        kind = keys // (self.members * pieces.time_index.length)
        inner, first_slot = np.searchsorted(kind, [_LINKING, _BORDER]).tolist()
        column_node, row_node, entry_node, border_node = (
            np.searchsorted(keys, own)
            for own in (self.column_key, row_keys, entry_keys, border_keys)
        )

        place = np.full((pieces.count, copies, len(keys)), self.absent, np.uint32)
        place[self.piece[columns], :, column_node[columns]] = self.columns[columns, :copies]
        place[pieces.last[rows], :, row_node] = self.rows[rows, :copies]

        links = rows[pieces.links[rows]]
        joins = pieces.links[entries.row]
        slots = np.full((pieces.count, len(keys) - first_slot), -1)
        slots[self.piece[border], border_node - first_slot] = np.arange(len(border))
        number = np.zeros(len(programme.rows), int)
        number[np.r_[outer, links]] = len(border) + np.arange(len(outer) + len(links))
        slots[at[joins], entry_node[joins] - first_slot] = number[entries.row[joins]]

        selected = self.movable[border]
        one = np.r_[entry_node, border_node[selected]]
        other = column_node[np.r_[entries.column, border[selected]]]
        pairs, entry = np.unique(one * len(keys) + other, return_inverse=True)
        given = entries.value[:, :copies]
        values = np.zeros((pieces.count, len(pairs), given.shape[1]))
        values[at, entry[: len(at)]] = given
        values[self.piece[border[selected]], entry[len(at) :]] = 1.0
        sign = np.where((kind == _COLUMN) | (kind == _LINKING), 1.0, -1.0)
        ends = np.array(np.divmod(pairs, len(keys)))
        pattern, batch = ldl.make_batch(
            ends, values, sign, place, self.absent, inner, first_slot - inner, offset
        )
        blocks = np.zeros((pieces.count, copies, slots.shape[1], slots.shape[1]))
        return _StageFactors(
            pattern, batch, slots, len(border) + len(outer), self.rows[links, :copies], blocks
        )
