"""A two-stage quadratic programme, stored once for all scenarios.

    minimise    Σ_first-stage (c x + ½ q x²) + Σ_s π_s Σ_second-stage (c_s x_s + ½ q_s x_s²)
    subject to  lower ≤ A x ≤ upper   and bounds on x

A second-stage row or column stands for one copy per scenario s. Every array of values has a last
axis of length 1 if the scenarios agree, and else one entry per scenario. The *flat* layout writes
the copies out: first-stage entries come first, then each second-stage one by scenario.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse


def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of values, broadcasting over the scenarios only if one array needs it."""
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
        lower, upper = stack([self.lower, other.lower]), stack([self.upper, other.upper])
        return type(self)(lower, upper, np.r_[self.second_stage, other.second_stage])

    def flatten(self, values: np.ndarray, scenarios: int) -> np.ndarray:
        """Return one value per row or column, or per scenario too, in the flat layout."""
        repeated = np.broadcast_to(values[self.second_stage], (self.second_stage.sum(), scenarios))
        return np.concatenate([values[~self.second_stage, 0], repeated.ravel()])

    def positions(self, scenarios: int) -> np.ndarray:
        """Return each entry's index in the flat layout, by scenario."""
        first_stage = ~self.second_stage
        in_second = first_stage.sum() + (np.cumsum(self.second_stage) - 1) * scenarios
        start = np.where(first_stage, np.cumsum(first_stage) - 1, in_second)
        return start[:, None] + self.second_stage[:, None] * np.arange(max(scenarios, 1))


@dataclass(frozen=True, eq=False)
class Entries:
    """The nonzeros of a programme's matrix."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(self.row[index], self.column[index], self.value[index])

    def __add__(self, other: Self) -> Self:
        row, column = np.r_[self.row, other.row], np.r_[self.column, other.column]
        return type(self)(row, column, stack([self.value, other.value]))

    def times(self, x: np.ndarray, rows: int) -> np.ndarray:
        """Return A x by (row, scenario), for x by (column, scenario)."""
        places, shape = (self.row, self.column), (rows, len(x))
        if self.value.shape[1] == 1:
            return sparse.csr_array((self.value[:, 0], places), shape) @ x
        x = np.broadcast_to(x, (len(x), self.value.shape[1]))
        by_scenario = zip(self.value.T, x.T, strict=True)
        return np.transpose([sparse.csr_array((a, places), shape) @ one for a, one in by_scenario])


@dataclass(frozen=True, eq=False)
class FlatProgramme:
    """The deterministic equivalent: a QP in the flat layout, with its `integer` columns."""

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
    """Primal `values` by column, and `duals` by row: d(cost) / d(the row's limit)."""

    values: np.ndarray
    duals: np.ndarray


@dataclass(frozen=True, eq=False)
class TimeIndex:
    """The (period, member) of each column and row. The period is -1 for one that has none.

    A member is one variable or constraint over time. It occurs at most once in each of the
    `length` periods.
    """

    columns: np.ndarray
    rows: np.ndarray
    length: int

    def coarsened(self, count: int) -> Self:
        """Join consecutive periods into `count` longer ones. Each member then counts as several."""
        if count == self.length:
            return self
        longer = np.arange(self.length) * count // self.length
        offset = np.arange(self.length) - longer.searchsorted(longer)
        width, longer, offset = offset.max() + 1, np.append(longer, -1), np.append(offset, 0)
        columns, rows = (
            np.c_[longer[period], member * width + offset[period]]
            for period, member in (self.columns.T, self.rows.T)
        )
        return type(self)(columns, rows, count)

    def with_slacks(self, rows: np.ndarray) -> Self:
        """Append one column per given row."""
        added = self.rows[rows] + [0, self.columns[:, 1].max(initial=0) + 1]
        return replace(self, columns=np.r_[self.columns, added])


@dataclass(frozen=True, eq=False)
class Programme:
    """The QP of the module's docstring. Without a `time_index`, it has a single period."""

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

    def linking(self) -> np.ndarray:
        """Mark the first-stage columns that can move, and occur in second-stage rows."""
        is_used = np.zeros(len(self.columns), bool)
        is_used[self.entries.column[self.rows.second_stage[self.entries.row]]] = True
        return is_used & ~self.columns.second_stage & self.movable()

    def objective(self, x: np.ndarray) -> float:
        """Return the expected cost of a point, given by (column, scenario)."""
        return float(self.objective_by_column(x).sum())

    def objective_by_column(self, x: np.ndarray) -> np.ndarray:
        """Return each column's part of that cost."""
        return self._expected_by_column((self.cost + self.curvature * x / 2) * x)

    def expected(self, costs: np.ndarray) -> float:
        """Add up costs by (column, scenario): the first stage once, the second by probability."""
        return float(self._expected_by_column(costs).sum())

    def _expected_by_column(self, costs: np.ndarray) -> np.ndarray:
        later, expected = self.columns.second_stage, costs[:, 0].copy()
        expected[later] = costs[later, : self.scenarios] @ self.probabilities
        return expected

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of the expected cost at a point, by (column, scenario)."""
        probabilities = self.probabilities if self.scenarios else 1.0
        weight = np.where(self.columns.second_stage[:, None], probabilities, 1.0)
        return weight * (self.cost + self.curvature * x)

    def dual_activity(self, duals: np.ndarray) -> np.ndarray:
        """Return Aᵀ y by (column, scenario). A first-stage column has the sum over all its rows."""
        counts = self.rows.second_stage[:, None] | (np.arange(duals.shape[1]) == 0)
        transposed = Entries(self.entries.column, self.entries.row, self.entries.value)
        product = transposed.times(np.where(counts, duals, 0.0), len(self.columns))
        return np.where(self.columns.second_stage[:, None], product, product.sum(axis=1)[:, None])

    def shifted(self, origin: np.ndarray) -> Self:
        """Count free columns without a cost from an `origin`, given by (column, scenario).

        Only the rows' limits change, by −A · `origin`.
        """
        entries = self.entries[np.asarray(origin.any(axis=1))[self.entries.column]]
        shift = entries.times(origin, len(self.rows))
        rows = replace(self.rows, lower=self.rows.lower - shift, upper=self.rows.upper - shift)
        return replace(self, rows=rows)

    def with_scenarios(self, scenarios: np.ndarray) -> Self:
        """Keep some scenarios, without rescaling their probabilities."""

        def select(values: np.ndarray) -> np.ndarray:
            return values[:, scenarios] if values.shape[1] > 1 else values

        columns, rows = (
            Bounds(select(bounds.lower), select(bounds.upper), bounds.second_stage)
            for bounds in (self.columns, self.rows)
        )
        entries = replace(self.entries, value=select(self.entries.value))
        costs = select(self.cost), select(self.curvature)
        probabilities = self.probabilities[scenarios]
        return type(self)(probabilities, columns, *costs, rows, entries, self.time_index)

    def without_values(self) -> Self:
        """Keep only the number and the stages of the rows and columns, to free the memory."""
        columns, rows = (
            Bounds(np.zeros((len(bounds), 0)), np.zeros((len(bounds), 0)), bounds.second_stage)
            for bounds in (self.columns, self.rows)
        )
        entries = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 1)))
        return type(self)(self.probabilities, columns, columns.lower, columns.lower, rows, entries)

    def with_rows(self, kept: np.ndarray) -> Self:
        """Keep the marked rows."""
        entries = self.entries[kept[self.entries.row]]
        entries = replace(entries, row=(np.cumsum(kept) - 1)[entries.row])
        time_index = self.time_index and replace(self.time_index, rows=self.time_index.rows[kept])
        return replace(self, rows=self.rows[kept], entries=entries, time_index=time_index)

    def flat(self) -> FlatProgramme:
        """Return the deterministic equivalent, whose costs are weighted by the probabilities."""
        count, columns, rows, entries = self.scenarios, self.columns, self.rows, self.entries
        probabilities = np.tile(self.probabilities, columns.second_stage.sum())
        weight = np.r_[np.ones((~columns.second_stage).sum()), probabilities]
        copies = Bounds(entries.value, entries.value, rows.second_stage[entries.row])
        row = copies.flatten(rows.positions(count)[entries.row], count)
        column = copies.flatten(columns.positions(count)[entries.column], count)
        row_lower, row_upper = rows.flatten(rows.lower, count), rows.flatten(rows.upper, count)
        shape = len(row_lower), len(weight)
        matrix = sparse.csr_array((copies.flatten(entries.value, count), (row, column)), shape)
        cost, curvature = (columns.flatten(c, count) * weight for c in (self.cost, self.curvature))
        lower, upper = columns.flatten(columns.lower, count), columns.flatten(columns.upper, count)
        return FlatProgramme(cost, curvature, lower, upper, matrix, row_lower, row_upper)

    def unflatten(self, solution: Solution) -> Solution:
        """Index a solution of the flat programme by (column or row, scenario)."""
        values = solution.values[self.columns.positions(self.scenarios)]
        return Solution(values, solution.duals[self.rows.positions(self.scenarios)])

    def with_columns(self, limits: Bounds, cost: np.ndarray | None = None) -> Self:
        """Append columns that are in no row yet, and by default cost nothing."""
        zero = np.zeros((len(limits), 1))
        cost = stack([self.cost, zero if cost is None else cost])
        curvature = stack([self.curvature, zero])
        return replace(self, columns=self.columns + limits, cost=cost, curvature=curvature)

    def with_equations(self, second_stage: np.ndarray, terms: Entries) -> Self:
        """Append rows A x = 0. The `terms` number those rows from 0."""
        zero = np.zeros((len(second_stage), 1))
        entries = self.entries + replace(terms, row=len(self.rows) + terms.row)
        return replace(self, rows=self.rows + Bounds(zero, zero, second_stage), entries=entries)

    def with_slacks(
        self, rows: np.ndarray, sign: float, limits: Bounds, cost: np.ndarray | None = None
    ) -> Self:
        """Append one column per given row, which enters only that row."""
        columns = len(self.columns) + np.arange(len(rows))
        entries = self.entries + Entries(rows, columns, np.full((len(rows), 1), float(sign)))
        time_index = self.time_index and self.time_index.with_slacks(rows)
        return replace(self.with_columns(limits, cost), entries=entries, time_index=time_index)

    def restricted(self, rows: np.ndarray, columns: np.ndarray, entries: Entries) -> Self:
        """Keep some rows and columns, both in ascending order, and the given entries among them."""
        row, column = rows.searchsorted(entries.row), columns.searchsorted(entries.column)
        kept = self.columns[columns], self.cost[columns], self.curvature[columns], self.rows[rows]
        return type(self)(self.probabilities, *kept, Entries(row, column, entries.value))

    def parts(
        self, row_part: np.ndarray, column_part: np.ndarray, count: int
    ) -> Iterator[tuple[Self, np.ndarray, np.ndarray]]:
        """Split into `count` independent programmes. Yield each with its rows and columns."""
        if count == 1:  # without a copy, which for a year takes a gigabyte
            yield (
                replace(self, time_index=None),
                np.arange(len(row_part)),
                np.arange(len(column_part)),
            )
            return
        labels = row_part, column_part, row_part[self.entries.row]
        for rows, columns, entries in zip(*(_groups(part, count) for part in labels), strict=True):
            yield self.restricted(rows, columns, self.entries[entries]), rows, columns


def _groups(part: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(part, kind="stable")
    return np.split(order, np.searchsorted(part[order], np.arange(1, count)))
