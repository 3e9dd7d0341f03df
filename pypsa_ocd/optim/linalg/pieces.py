"""Cutting a programme into *pieces* of one or several periods, which only a few unknowns join.

Each variable goes to the piece of its period. A row with variables in several pieces, such as a
storage balance or a ramp limit, is *temporal*. A variable in the rows of several pieces, such as a
capacity, is *common*. The Schur system holds both, like the coupling rows.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pypsa_ocd.optim.linalg.simd import WIDTH
from pypsa_ocd.optim.programme import Bounds, Entries, Programme, Solution, TimeIndex, stack

_LONGEST = 32  # periods in a piece
_COUPLING_ROWS = 1000  # of all blocks, within the periods of one piece
_LINKING = 500  # variables of one piece, among which its matrix is dense


@dataclass(frozen=True, eq=False)
class Pieces:
    """A programme in which every variable has a period, or some consecutive periods of it."""

    programme: Programme
    time_index: TimeIndex  # counted from the first of these pieces
    first: np.ndarray  # each row's first piece
    last: np.ndarray  # and its last
    count: int
    outer: np.ndarray  # marks the rows that have further terms on another rank
    common: np.ndarray  # marks the columns of several pieces; their period is the first of those
    copied: np.ndarray  # the columns of which the programme's last ones are copies

    @property
    def is_temporal(self) -> np.ndarray:
        """Marks the rows that join pieces."""
        return (self.first != self.last) | self.outer

    def extend(self, given: Solution) -> Solution:
        """Add the copies to a solution of the programme that was cut."""
        duals = np.pad(given.duals, ((0, len(self.copied)), (0, 0)))
        return Solution(np.r_[given.values, given.values[self.copied]], duals)

    def during(self, span: range) -> tuple[Self, np.ndarray, np.ndarray]:
        """Return the pieces in a span of periods, with their rows and columns.

        An outer row's right-hand side goes with its last piece.
        """
        block, time_index = self.programme, self.time_index
        if len(span) == self.count:
            return self, np.arange(len(block.rows)), np.arange(len(block.columns))

        def within(piece: np.ndarray) -> np.ndarray:
            return (piece >= span.start) & (piece < span.stop)

        movable = block.movable()[block.entries.column]
        fixed, entries = block.entries[~movable], block.entries[movable]
        terms = fixed.value * block.columns.lower[fixed.column]
        limit = stack([block.rows.lower, terms[:0]])
        np.subtract.at(limit, fixed.row, terms)
        columns = np.flatnonzero(within(time_index.columns[:, 0]))
        entries = entries[within(time_index.columns[entries.column, 0])]
        rows = np.union1d(entries.row, np.flatnonzero(within(self.last)))
        first, last = self.first[rows], self.last[rows]
        limit = limit[rows] * within(last)[:, None]
        bounds = Bounds(limit, limit, block.rows.second_stage[rows])
        programme = replace(block.restricted(rows, columns, entries), rows=bounds)
        index = TimeIndex(time_index.columns[columns], time_index.rows[rows], time_index.length)
        for period in (index.columns[:, 0], index.rows[:, 0]):
            period[period >= 0] = (period[period >= 0] - span.start) % index.length
        first, last, outer = first - span.start, last - span.start, ~(within(first) & within(last))
        part = type(self)(
            programme, index, first, last, len(span), outer, self.common[columns], self.copied[:0]
        )
        return part, rows, columns


def piece_count(
    periods: int, scenarios: int, linking: int, coupling_rows: int, ranks: int = 1
) -> int:
    """Return the number of pieces for every block of a problem.

    The Schur system is dense at each cut, while the inside of a piece is sparse and ordered in
    space and time alike. So a long problem gets long pieces. But a piece's coupling rows grow with
    its length, and so do its `linking` variables. Both are counted over all periods. No block knows
    another's linking variables, so coupled blocks with scenarios keep one piece per period.
    """
    if scenarios and coupling_rows:
        return periods
    share = _LINKING / max(linking, 1) if scenarios else _COUPLING_ROWS / max(coupling_rows, 1)
    length = min(_LONGEST, share * periods)
    batch = WIDTH * max(ranks, 2)  # so that two threads, or all ranks, fill their SIMD lanes
    count = batch * max(round(periods / length / batch), 1)
    return periods if 2 * count > periods else count


def cut(programme: Programme, owners: np.ndarray | None = None) -> Pieces:
    """Cut into pieces of about equal length, given each one's rank; by default one per period.

    Some variables get copies, with equations that pass the value from copy to copy. The copies and
    equations come after the original columns and rows.

    - A variable without a period has a copy on each rank, or in each piece if it is second-stage.
    - A common variable has a copy for the second-stage rows of each piece, which keeps the piece's
      Schur complement block-diagonal plus low-rank.
    - A first-stage variable has a copy for the second-stage rows of another piece. Its equation
      holds once for all scenarios, so those rows need not be temporal.
    """
    time_index = programme.time_index or _single_period(programme)
    owners = np.zeros(time_index.length, int) if owners is None else owners
    time_index, length = time_index.coarsened(len(owners)), len(owners)
    programme, time_index, localised = _with_local_copies(programme, time_index)
    entries, (period, member) = programme.entries, time_index.columns.T
    target, moves = _moved_entries(programme, time_index)
    entry_period = period[entries.column]

    # Find each (column, piece) in use. One that `follows` another may share that one's variable.
    wanted = entries.column[moves] * length + target[moves]
    timed = entries.column[moves & (entry_period >= 0)]
    uses = np.unique(np.r_[wanted, timed * length + period[timed]])
    column, piece = np.divmod(uses, length)
    follows = np.diff(column, prepend=-1) == 0
    shares = follows & (np.diff(owners[piece], prepend=-1) == 0)
    shares &= (period[column] < 0) & ~programme.columns.second_stage[column]
    variable = np.cumsum(~shares) - 1
    column, piece, follows = column[~shares], piece[~shares], follows[~shares]

    # Each of those variables is the original or a copy.
    original = np.where(period[column] >= 0, piece == period[column], ~follows)
    label = np.where(original, column, len(period) + np.cumsum(~original) - 1)
    # A copy in another period needs a member of its own, as the original's is taken there.
    lag = np.where(period[column] >= 0, (piece - period[column]) % length, 0)
    index = np.c_[piece, member[column] + lag * (member.max(initial=0) + 1)]
    columns = np.r_[time_index.columns.clip(0), index[~original]]
    columns[column[original]] = index[original]
    rows = np.r_[time_index.rows, index[follows] + [0, time_index.rows[:, 1].max(initial=0) + 1]]
    common = np.zeros(len(columns), bool)
    common[label[variable[shares]]] = True

    moved = entries.column.copy()
    moved[moves] = label[variable[np.searchsorted(uses, wanted)]]
    programme = replace(programme, entries=replace(entries, column=moved), time_index=None)
    sources = column[~original]
    programme = _with_copies(programme, sources, label[follows], label[np.flatnonzero(follows) - 1])
    entries = programme.entries
    entry_piece = columns[entries.column, 0]
    entry_piece[np.flatnonzero(moves)] = target[moves]
    first, last = _span(entries.row, entry_piece, programme.movable()[entries.column], rows[:, 0])
    time_index, outer = TimeIndex(columns, rows, length), np.zeros(len(rows), bool)
    copied = np.r_[localised, sources]
    return Pieces(programme, time_index, first, last, length, outer, common, copied)


def _moved_entries(programme: Programme, time_index: TimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Return the piece of each entry's row, and mark the entries that need their variable there."""
    entries, row_period = programme.entries, time_index.rows[:, 0]
    movable, period = programme.movable()[entries.column], time_index.columns[entries.column, 0]
    row_stage = programme.rows.second_stage[entries.row]
    same_stage = row_stage == programme.columns.second_stage[entries.column]
    first, last = _span(entries.row, period, movable & same_stage & (period >= 0), row_period)
    target = np.where(row_period >= 0, row_period, last)[entries.row]
    is_local = ((first == row_period) & (last == row_period))[entries.row]
    return target, movable & ((period < 0) | (~same_stage & is_local & (period != target)))


def _with_local_copies(
    programme: Programme, time_index: TimeIndex
) -> tuple[Programme, TimeIndex, np.ndarray]:
    """Replace common variables by copies in second-stage rows. Also return the copied columns."""
    entries, length, count = programme.entries, time_index.length, len(programme.columns)
    is_common = (time_index.columns[:, 0] < 0) & ~programme.columns.second_stage
    replaced = is_common[entries.column] & programme.rows.second_stage[entries.row]
    if not replaced.any():
        return programme, time_index, np.zeros(0, int)
    target, moves = _moved_entries(programme, time_index)
    use = entries.column * length + target
    replaced &= (np.bincount(np.unique(use[moves]) // length, minlength=count) > 1)[entries.column]
    uses, copy = np.unique(use[replaced], return_inverse=True)
    (sources, piece), column = np.divmod(uses, length), entries.column.copy()
    column[replaced] = count + copy
    programme = replace(programme, entries=replace(entries, column=column), time_index=None)
    programme = _with_copies(programme, sources, count + np.arange(len(uses)), sources)
    member = np.unique(sources, return_inverse=True)[1]
    columns, rows = (
        np.r_[index, np.c_[piece, index[:, 1].max(initial=0) + 1 + member]]
        for index in (time_index.columns, time_index.rows)
    )
    return programme, TimeIndex(columns, rows, length), sources


def _single_period(programme: Programme) -> TimeIndex:
    columns, rows = np.arange(len(programme.columns)), np.arange(len(programme.rows))
    return TimeIndex(np.c_[0 * columns, columns], np.c_[0 * rows, rows], 1)


def _span(
    row: np.ndarray, piece: np.ndarray, counted: np.ndarray, period: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's first and last piece; its `period`, if none of its entries is counted."""
    first, last = np.full(len(period), np.iinfo(int).max), np.full(len(period), -1)
    np.minimum.at(first, row[counted], piece[counted])
    np.maximum.at(last, row[counted], piece[counted])
    return np.where(last < 0, period.clip(0), first), np.where(last < 0, period.clip(0), last)


def _with_copies(
    programme: Programme, sources: np.ndarray, left: np.ndarray, right: np.ndarray
) -> Programme:
    """Append copies, which keep their bounds and so a barrier, and rows x[left] = x[right]."""
    if not len(sources):
        return programme
    programme = programme.with_columns(programme.columns[sources])
    rows, one = np.arange(len(sources)), np.ones((len(sources), 1))
    terms = Entries(rows, left, one) + Entries(rows, right, -one)
    return programme.with_equations(programme.columns.second_stage[left], terms)
