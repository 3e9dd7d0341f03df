"""The corrective actions at one dispatch, by a small LP for each outage and state.

    minimise  Σ what the outage's rows are missed by + ε Σ |Δ|

A run's own actions know only the limits that it enforced, and often break others. If the LP finds
actions that keep those too, the dispatch is secure as it is. If not, the limits that hold its
actions back are the ones that the next run needs. Either way it saves runs.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_ocd.extensions.security.rows import ContingencyRows
from pypsa_ocd.optim.highs import solve_by_highs
from pypsa_ocd.optim.programme import FlatProgramme

_TERMS = 100_000  # in the LPs that HiGHS gets as one; its time grows faster than their number
# The cost of one MW of action, and of one by which a row is missed. Both are far from the solver's
# tolerances, and their ratio is below any sensitivity that matters.
_ACTION_COST, _MISS_COST = 1e-4, 1e4


@dataclass(frozen=True, eq=False)
class PostOutageState:
    """What follows some of an area's outages. Each array is by state, and by an item of `rows`."""

    rows: ContingencyRows
    flows: np.ndarray  # by outage: that of the lost branch
    sources: np.ndarray  # by column
    is_enforced: np.ndarray  # by row: whether the run had it
    margin: np.ndarray  # these three by limit row
    excess: np.ndarray  # what the run has paid for
    duals: np.ndarray

    @property
    def slack(self) -> np.ndarray:
        """What is left of each margin; negative where an `excess` is paid for."""
        return self.margin - (self.rows.matrix @ self.sources)[self.rows.equations :]

    def missed(self, sources: np.ndarray) -> np.ndarray:
        """Return the most MW by which some sources miss a row, by (outage, state)."""
        rows, found = self.rows, np.zeros(self.flows.shape)
        violation = rows.matrix @ sources - self._limits
        violation[: rows.equations] = np.abs(violation[: rows.equations])
        row, state = np.nonzero(violation > 0)
        np.maximum.at(found, (rows.outage[row], state), violation[row, state])
        return found

    def needs_action(self, tolerance: float) -> np.ndarray:
        """Mark, by (outage, state), where a row is missed unless a control acts."""
        return self.missed(self.rows.without_action(self.flows)) > tolerance

    @property
    def is_complete(self) -> np.ndarray:
        """Marks, by (outage, state), where the run had all rows."""
        found = np.ones(self.flows.shape, bool)
        np.logical_and.at(found, self.rows.outage, self.is_enforced)
        return found

    def is_critical(self, near: np.ndarray, tolerance: float) -> np.ndarray:
        """Mark, by (outage, state), where no actions keep `near` MW away from each limit row.

        A limit that is nearer than that before the outage must only not be exceeded.
        """
        margin = np.maximum(self.margin - near[:, None], self.margin.clip(max=0))
        strict = replace(self, margin=margin, excess=0 * margin)
        is_missed = self.missed(self.sources) > tolerance
        sources = strict.best_sources((strict.missed(self.sources) > tolerance) & ~is_missed)
        return is_missed | (strict.missed(sources) > tolerance)

    def under(self, rows: ContingencyRows, flows: np.ndarray, margin: np.ndarray) -> Self:
        """Carry the state over to other rows. Their `margin` counts where none is known yet."""
        columns = self.rows.source_names, rows.source_names
        limits = self.rows.limit_names, rows.limit_names
        return type(self)(
            rows,
            flows,
            _carried(self.sources, *columns, rows.without_action(flows)),
            _carried(self.is_enforced, self.rows.row_names, rows.row_names, 0.0) > 0,
            _carried(self.margin, *limits, margin),
            _carried(self.excess, *limits, 0.0),
            _carried(self.duals, *limits, 0.0),
        )

    def best_sources(self, is_open: np.ndarray) -> np.ndarray:
        """Return the sources, with those of the LPs that a mask by (outage, state) marks."""
        rows, limits = self.rows, self._limits
        can_act = np.bincount(rows.after, ~rows.follows_flow, len(is_open))[:, None] > 0
        sources = np.where(
            (is_open & ~can_act)[rows.after], rows.without_action(self.flows), self.sources
        )
        is_open = is_open & can_act
        states, step = np.flatnonzero(is_open.any(axis=0)), 1 + _TERMS // (rows.matrix.nnz + 1)
        for first in range(0, len(states), step):
            some = states[first : first + step]
            found = _solve(rows, limits[:, some], is_open[:, some])
            sources[:, some] = np.where(np.isnan(found), sources[:, some], found)
        return sources

    @property
    def _limits(self) -> np.ndarray:
        """The right-hand side of each row."""
        balances = np.zeros((self.rows.equations - len(self.flows), self.flows.shape[1]))
        return np.r_[-self.flows, balances, self.margin + self.excess]


def _carried(
    values: np.ndarray, old: pd.Index, new: pd.Index, default: np.ndarray | float
) -> np.ndarray:
    known = pd.DataFrame(values, old)[~old.duplicated()].reindex(new).to_numpy(float)
    return np.where(np.isnan(known), default, known)


def _solve(rows: ContingencyRows, limits: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Solve the marked LPs as one. All other sources are NaN."""
    states, terms = is_open.shape[1], rows.matrix.tocoo()

    # A control's own limits become bounds on its rise and its fall.
    is_bound = rows.is_bound
    at, room = is_bound[terms.row], np.full((2, terms.shape[1], states), np.inf)
    side = (terms.data[at] < 0).astype(int)
    np.minimum.at(room, (side, terms.col[at]), limits[terms.row[at]].clip(min=0))

    # The other rows may be missed: an equation either way, and a limit upwards.
    is_row, is_column = is_open[rows.outage] & ~is_bound[:, None], is_open[rows.after]
    matrix = sparse.kron(rows.matrix, sparse.eye_array(states), "csr")
    matrix = matrix[is_row.ravel()][:, is_column.ravel()]
    row, column = np.nonzero(is_row)[0], np.nonzero(is_column)[0]
    is_equation, missed = row < rows.equations, sparse.eye_array(len(row), format="csc")
    matrix = sparse.hstack([matrix, -matrix, -missed, missed[:, is_equation]], "csr")
    per_action, per_miss = _ACTION_COST * rows.is_boxed[column], _MISS_COST * rows.miss_weights[row]
    cost = np.r_[per_action, per_action, per_miss, per_miss[is_equation]]
    most = np.r_[room[:, is_column].ravel(), np.full(len(row) + is_equation.sum(), np.inf)]
    lower, zero = np.where(is_equation, limits[is_row], -np.inf), np.zeros(len(cost))
    programme = FlatProgramme(cost, zero, zero, most, matrix, lower, limits[is_row])
    sources = np.full(is_column.shape, np.nan)
    if (found := solve_by_highs(programme, presolve="off")) is not None:
        sources[is_column] = np.subtract(*np.split(found[: 2 * len(column)], 2))
    return sources
