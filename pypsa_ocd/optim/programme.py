"""A two-stage quadratic programme, stored once for all scenarios.

    minimise    Σ_day-ahead (c x + ½ q x²) + Σ_s π_s Σ_real-time (c_s x_s + ½ q_s x_s²)
    subject to  lower ≤ A x ≤ upper   and bounds on x

A real-time row or column stands for one copy per scenario. Every array of values has a last
axis of length 1 if the scenarios agree, and else one entry per scenario.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse


def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join arrays of values, widening those in which the scenarios agree only if needed."""
    width = max(array.shape[1] for array in arrays)
    return np.concatenate([np.broadcast_to(array, (len(array), width)) for array in arrays])


@dataclass(frozen=True, eq=False)
class Bounds:
    """The rows or the columns of a programme: their limits and their stage."""

    lower: np.ndarray
    upper: np.ndarray
    second_stage: np.ndarray

    def __len__(self) -> int:
        return len(self.second_stage)

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(self.lower[index], self.upper[index], self.second_stage[index])

    def __add__(self, other: Self) -> Self:
        return type(self)(
            stack([self.lower, other.lower]),
            stack([self.upper, other.upper]),
            np.r_[self.second_stage, other.second_stage],
        )

    def spread(self, values: np.ndarray, scenarios: int) -> np.ndarray:
        """Lay values out flat: the day-ahead entries, then each real-time one by scenario."""
        repeated = np.broadcast_to(values[self.second_stage], (self.second_stage.sum(), scenarios))
        return np.concatenate([values[~self.second_stage, 0], repeated.ravel()])

    def positions(self, scenarios: int) -> np.ndarray:
        """Return where each entry lies in the flat layout, by scenario."""
        once = (~self.second_stage).sum()
        first = np.where(
            self.second_stage,
            once + (np.cumsum(self.second_stage) - 1) * scenarios,
            np.cumsum(~self.second_stage) - 1,
        )
        return first[:, None] + self.second_stage[:, None] * np.arange(max(scenarios, 1))


@dataclass(frozen=True, eq=False)
class Entries:
    """The nonzeros of a programme's matrix."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(self.row[index], self.column[index], self.value[index])

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.r_[self.row, other.row],
            np.r_[self.column, other.column],
            stack([self.value, other.value]),
        )


@dataclass(frozen=True, eq=False)
class FlatProgramme:
    """A plain quadratic programme with every scenario written out, and its `integer` columns."""

    cost: np.ndarray
    curvature: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    integer: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def objective(self, x: np.ndarray) -> float:
        """Return the cost of a point."""
        return float((self.cost + self.curvature * x / 2) @ x)


@dataclass(frozen=True, eq=False)
class Solution:
    """Values by column, and by row the change in cost per unit of its limit."""

    values: np.ndarray
    duals: np.ndarray


@dataclass(frozen=True, eq=False)
class TimeIndex:
    """The (snapshot, member) of each column and row; the snapshot is -1 for what has none.

    A member, such as one unit's output, stands at most once in each of `length` snapshots.
    """

    columns: np.ndarray
    rows: np.ndarray
    length: int

    def with_slacks(self, rows: np.ndarray) -> Self:
        """Append one column per given row."""
        added = self.rows[rows] + [0, self.columns[:, 1].max(initial=0) + 1]
        return replace(self, columns=np.r_[self.columns, added])


@dataclass(frozen=True, eq=False)
class Programme:
    """See the module's description. Without a `time_index`, it is all of one snapshot."""

    probabilities: np.ndarray
    columns: Bounds
    cost: np.ndarray
    curvature: np.ndarray
    rows: Bounds
    entries: Entries
    time_index: TimeIndex | None = None

    @property
    def scenarios(self) -> int:
        """The number of scenarios; 0 in a deterministic programme."""
        return len(self.probabilities)

    def movable(self) -> np.ndarray:
        """Mark the columns that are not fixed in every scenario."""
        return (self.columns.lower != self.columns.upper).any(axis=1)

    def shifted(self, origin: np.ndarray) -> Self:
        """Count free columns without a cost from another origin, given by (column, scenario)."""
        entries = self.entries[np.asarray(origin.any(axis=1))[self.entries.column]]
        terms = entries.value * origin[entries.column]
        shift = np.zeros((len(self.rows), terms.shape[1]))
        np.add.at(shift, entries.row, terms)
        rows = replace(self.rows, lower=self.rows.lower - shift, upper=self.rows.upper - shift)
        return replace(self, rows=rows)

    def among(self, scenarios: np.ndarray) -> Self:
        """Keep some scenarios, with their probabilities as they are."""

        def own(values: np.ndarray) -> np.ndarray:
            return values[:, scenarios] if values.shape[1] > 1 else values

        columns, rows = (
            Bounds(own(every.lower), own(every.upper), every.second_stage)
            for every in (self.columns, self.rows)
        )
        entries = replace(self.entries, value=own(self.entries.value))
        costs = own(self.cost), own(self.curvature)
        probabilities = self.probabilities[scenarios]
        return type(self)(probabilities, columns, *costs, rows, entries, self.time_index)

    def with_rows(self, kept: np.ndarray) -> Self:
        """Keep the marked rows."""
        rest = self.entries[kept[self.entries.row]]
        return replace(
            self,
            rows=self.rows[kept],
            entries=replace(rest, row=(np.cumsum(kept) - 1)[rest.row]),
            time_index=self.time_index
            and replace(self.time_index, rows=self.time_index.rows[kept]),
        )

    def flat(self) -> FlatProgramme:
        """Write every scenario out."""
        count, columns, rows, entries = self.scenarios, self.columns, self.rows, self.entries
        weight = columns.spread(np.ones((len(columns), 1)), count)
        weight[(~columns.second_stage).sum() :] = np.tile(
            self.probabilities, columns.second_stage.sum()
        )
        copies = Bounds(entries.value, entries.value, rows.second_stage[entries.row])
        row = copies.spread(rows.positions(count)[entries.row], count)
        column = copies.spread(columns.positions(count)[entries.column], count)
        row_lower = rows.spread(rows.lower, count)
        return FlatProgramme(
            columns.spread(self.cost, count) * weight,
            columns.spread(self.curvature, count) * weight,
            columns.spread(columns.lower, count),
            columns.spread(columns.upper, count),
            sparse.csr_array(
                (copies.spread(entries.value, count), (row, column)),
                shape=(len(row_lower), len(weight)),
            ),
            row_lower,
            rows.spread(rows.upper, count),
        )

    def unflatten(self, solution: Solution) -> Solution:
        """Lay a solution of the flat programme out by row or column, and scenario."""
        return Solution(
            solution.values[self.columns.positions(self.scenarios)],
            solution.duals[self.rows.positions(self.scenarios)],
        )

    def with_slacks(
        self, rows: np.ndarray, sign: float, limits: Bounds, cost: np.ndarray | None = None
    ) -> Self:
        """Append one column per given row, which enters only that row."""
        zero = np.zeros((len(rows), 1))
        added = Entries(rows, len(self.columns) + np.arange(len(rows)), zero + sign)
        return replace(
            self,
            columns=self.columns + limits,
            cost=stack([self.cost, zero if cost is None else cost]),
            curvature=stack([self.curvature, zero]),
            entries=self.entries + added,
            time_index=self.time_index and self.time_index.with_slacks(rows),
        )

    def parts(
        self, row_part: np.ndarray, column_part: np.ndarray, count: int
    ) -> Iterator[tuple[Self, np.ndarray, np.ndarray]]:
        """Split into independent programmes, each with the rows and columns that it took."""
        members = (_groups(part, count) for part in (row_part, column_part))
        groups = zip(*members, _groups(row_part[self.entries.row], count), strict=True)
        for rows, columns, own in groups:
            entries = self.entries[own]
            local = np.searchsorted(rows, entries.row), np.searchsorted(columns, entries.column)
            part = type(self)(
                self.probabilities,
                self.columns[columns],
                self.cost[columns],
                self.curvature[columns],
                self.rows[rows],
                Entries(*local, entries.value),
            )
            yield part, rows, columns


def _groups(part: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(part, kind="stable")
    return np.split(order, np.searchsorted(part[order], np.arange(1, count)))
