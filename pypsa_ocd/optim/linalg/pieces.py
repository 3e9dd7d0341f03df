"""Cutting a programme by snapshot, into pieces that only a few rows join.

Each variable goes to the piece of its snapshot. A row with variables in several pieces, such as a
storage balance, a ramp or a sum over the day, is a link: the border system holds it, like a tie.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pypsa_ocd.optim.programme import Bounds, Entries, Programme, Solution, TimeIndex, stack


@dataclass(frozen=True, eq=False)
class Pieces:
    """A programme in which every variable has a snapshot, and each row's first and last piece.

    These may be some of the time_index's snapshots, `count` in number and counted from the first.
    An `outer` row is a link to another place's pieces, of which these hold only their own terms.
    The last columns of all pieces are copies of those that are `copied`.
    """

    programme: Programme
    time_index: TimeIndex
    first: np.ndarray
    last: np.ndarray
    count: int
    outer: np.ndarray
    copied: np.ndarray

    @property
    def links(self) -> np.ndarray:
        """Marks the rows that join pieces."""
        return (self.first != self.last) | self.outer

    def extend(self, given: Solution) -> Solution:
        """Add the copies to a solution of the programme that was cut."""
        duals = np.pad(given.duals, ((0, len(self.copied)), (0, 0)))
        return Solution(np.r_[given.values, given.values[self.copied]], duals)

    def during(self, span: range) -> tuple[Self, np.ndarray, np.ndarray]:
        """Return some of all pieces, with the rows and columns that they took.

        An outer row's constant goes with its last piece.
        """
        whole, time_index = self.programme, self.time_index
        if len(span) == self.count:
            return self, np.arange(len(whole.rows)), np.arange(len(whole.columns))

        def within(piece: np.ndarray) -> np.ndarray:
            return (piece >= span.start) & (piece < span.stop)

        movable = whole.movable()[whole.entries.column]
        fixed, entries = whole.entries[~movable], whole.entries[movable]
        terms = fixed.value * whole.columns.lower[fixed.column]
        limit = stack([whole.rows.lower, terms[:0]])
        np.subtract.at(limit, fixed.row, terms)
        columns = np.flatnonzero(within(time_index.columns[:, 0]))
        entries = entries[within(time_index.columns[entries.column, 0])]
        rows = np.union1d(entries.row, np.flatnonzero(within(self.last)))
        first, last = self.first[rows], self.last[rows]
        limit = limit[rows] * within(last)[:, None]
        programme = Programme(
            whole.probabilities,
            whole.columns[columns],
            whole.cost[columns],
            whole.curvature[columns],
            Bounds(limit, limit, whole.rows.second_stage[rows]),
            Entries(
                rows.searchsorted(entries.row), columns.searchsorted(entries.column), entries.value
            ),
        )
        places = time_index.columns[columns], time_index.rows[rows]
        for snapshot in (own[:, 0] for own in places):
            snapshot[snapshot >= 0] = (snapshot[snapshot >= 0] - span.start) % time_index.length
        part = type(self)(
            programme,
            TimeIndex(*places, time_index.length),
            first - span.start,
            last - span.start,
            len(span),
            ~(within(first) & within(last)),
            self.copied[:0],
        )
        return part, rows, columns


def cut(programme: Programme) -> Pieces:
    """Give each piece its own copy of the variables that would otherwise join many rows.

    Those are the variables without a snapshot, such as capacities, and a day-ahead variable of
    another snapshot in a real-time row. Equations pass the value from copy to copy, once for all
    scenarios. Copies and equations come after the programme's own columns and rows.
    """
    at_once = [
        np.c_[np.zeros(len(own), int), np.arange(len(own))]
        for own in (programme.columns, programme.rows)
    ]
    time_index = programme.time_index or TimeIndex(at_once[0], at_once[1], 1)
    entries, length = programme.entries, time_index.length
    (snapshot, member), own_snapshot = time_index.columns.T, time_index.rows[:, 0]
    movable, at = programme.movable()[entries.column], snapshot[entries.column]
    same_stage = (
        programme.rows.second_stage[entries.row] == programme.columns.second_stage[entries.column]
    )
    first, last = _span(entries.row, at, movable & same_stage & (at >= 0), own_snapshot)
    home = np.where(own_snapshot >= 0, own_snapshot, last)[entries.row]
    at_home = ((first == own_snapshot) & (last == own_snapshot))[entries.row]
    copied = movable & ((at < 0) | (~same_stage & at_home & (at != home)))

    wanted = entries.column[copied] * length + home[copied]
    timed = entries.column[copied & (at >= 0)]
    uses = np.unique(np.r_[wanted, timed * length + snapshot[timed]])
    column, piece = np.divmod(uses, length)
    follows = np.diff(column, prepend=-1) == 0
    original = np.where(snapshot[column] >= 0, piece == snapshot[column], ~follows)
    label = np.where(original, column, len(snapshot) + np.cumsum(~original) - 1)
    # The copies of a timed variable stand beside that member's own variable, so they differ.
    lag = np.where(snapshot[column] >= 0, (piece - snapshot[column]) % length, 0)
    place = np.c_[piece, member[column] + lag * (member.max(initial=0) + 1)]

    columns = np.r_[time_index.columns.clip(0), place[~original]]
    columns[column[original]] = place[original]
    rows = np.r_[time_index.rows, place[follows] + [0, time_index.rows[:, 1].max(initial=0) + 1]]
    moved = entries.column.copy()
    moved[copied] = label[np.searchsorted(uses, wanted)]
    programme = _with_copies(
        replace(programme, entries=replace(entries, column=moved), time_index=None),
        column[~original],
        np.array([label[follows], label[np.flatnonzero(follows) - 1]]),
    )
    entries = programme.entries
    movable = programme.movable()[entries.column]
    first, last = _span(entries.row, columns[entries.column, 0], movable, rows[:, 0])
    outer = np.zeros(len(rows), bool)
    return Pieces(
        programme, TimeIndex(columns, rows, length), first, last, length, outer, column[~original]
    )


def _span(
    row: np.ndarray, piece: np.ndarray, counts: np.ndarray, snapshot: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's first and last piece; its own, if none of its entries counts."""
    first, last = np.full(len(snapshot), np.iinfo(int).max), np.full(len(snapshot), -1)
    np.minimum.at(first, row[counts], piece[counts])
    np.maximum.at(last, row[counts], piece[counts])
    return np.where(last < 0, snapshot.clip(0), first), np.where(last < 0, snapshot.clip(0), last)


def _with_copies(programme: Programme, originals: np.ndarray, pairs: np.ndarray) -> Programme:
    """Append copies, which keep their bounds and so a barrier, and hold pairs of columns equal."""
    if not len(originals):
        return programme
    columns, zero = programme.columns + programme.columns[originals], np.zeros((len(originals), 1))
    row = len(programme.rows) + np.arange(len(originals))
    return replace(
        programme,
        columns=columns,
        cost=stack([programme.cost, zero]),
        curvature=stack([programme.curvature, zero]),
        rows=programme.rows + Bounds(zero, zero, columns.second_stage[pairs[0]]),
        entries=programme.entries
        + Entries(row, pairs[0], zero + 1)
        + Entries(row, pairs[1], zero - 1),
    )
