"""Cutting a programme into *pieces*, one per period, that only a few rows join.

Each variable goes to the piece of its period. A row with variables in several pieces, such as a
storage balance or a ramp limit, is *temporal*. The Schur system holds it, like a coupling row.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pypsa_ocd.optim.programme import Bounds, Entries, Programme, Solution, TimeIndex, stack


@dataclass(frozen=True, eq=False)
class Pieces:
    """A programme in which every variable has a period, or some consecutive periods of it."""

    programme: Programme
    time_index: TimeIndex  # counted from the first of these pieces
    first: np.ndarray  # each row's first piece
    last: np.ndarray  # and its last
    count: int
    outer: np.ndarray  # marks the rows that have further terms on another rank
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
        part = type(self)(programme, index, first, last, len(span), outer, self.copied[:0])
        return part, rows, columns


def cut(programme: Programme) -> Pieces:
    """Give each piece a copy of the variables that would otherwise make many rows temporal.

    Those are the variables without a period, and first-stage ones in second-stage rows of another
    period. Equations pass the value from copy to copy, once for all scenarios. The copies and
    equations come after the original columns and rows.
    """
    time_index = programme.time_index or _single_period(programme)
    entries, length = programme.entries, time_index.length
    (period, member), row_period = time_index.columns.T, time_index.rows[:, 0]
    movable, entry_period = programme.movable()[entries.column], period[entries.column]
    row_stage = programme.rows.second_stage[entries.row]
    same_stage = row_stage == programme.columns.second_stage[entries.column]
    counted = movable & same_stage & (entry_period >= 0)
    first, last = _span(entries.row, entry_period, counted, row_period)
    target = np.where(row_period >= 0, row_period, last)[entries.row]
    is_local = ((first == row_period) & (last == row_period))[entries.row]
    copied = movable & ((entry_period < 0) | (~same_stage & is_local & (entry_period != target)))

    # Each (column, piece) in use is the original or a copy, and `follows` the one before it.
    wanted = entries.column[copied] * length + target[copied]
    timed = entries.column[copied & (entry_period >= 0)]
    uses = np.unique(np.r_[wanted, timed * length + period[timed]])
    column, piece = np.divmod(uses, length)
    follows = np.diff(column, prepend=-1) == 0
    original = np.where(period[column] >= 0, piece == period[column], ~follows)
    label = np.where(original, column, len(period) + np.cumsum(~original) - 1)
    # A copy in another period needs a member of its own, as the original's is taken there.
    lag = np.where(period[column] >= 0, (piece - period[column]) % length, 0)
    index = np.c_[piece, member[column] + lag * (member.max(initial=0) + 1)]

    columns = np.r_[time_index.columns.clip(0), index[~original]]
    columns[column[original]] = index[original]
    rows = np.r_[time_index.rows, index[follows] + [0, time_index.rows[:, 1].max(initial=0) + 1]]
    moved = entries.column.copy()
    moved[copied] = label[np.searchsorted(uses, wanted)]
    programme = replace(programme, entries=replace(entries, column=moved), time_index=None)
    sources = column[~original]
    programme = _with_copies(programme, sources, label[follows], label[np.flatnonzero(follows) - 1])
    entries = programme.entries
    movable = programme.movable()[entries.column]
    first, last = _span(entries.row, columns[entries.column, 0], movable, rows[:, 0])
    outer = np.zeros(len(rows), bool)
    return Pieces(programme, TimeIndex(columns, rows, length), first, last, length, outer, sources)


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
