"""The rows that keep the grid secure after an area's own outages.

After outage o, its own source has the size t and control k moves by Δ_k. In every stage:

    flow_o − t + Σ_k H_ok Δ_k = 0                     the lost branch carries nothing
    Σ what t and Δ feed into a grid = 0               each grid stays balanced
    H_lo t + Σ_k H_lk Δ_k ≤ margin_l + excess_lo      for each limit l that is held

The excess is zero, or is paid for at the penalty. Another area's margin is a border quantity.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_ocd.extensions.security.margins import Margins
from pypsa_ocd.extensions.security.messages import NOTHING, AssignedPairs, LimitKind
from pypsa_ocd.extensions.security.sensitivities import Sensitivities
from pypsa_ocd.extensions.security.settings import security_of
from pypsa_ocd.model.model import BorderVariable, MarketModel, Stage

UP, DOWN, EXCESS, MARGIN = (f"Security-{name}" for name in ("up", "down", "excess", "margin"))
BALANCES, LIMITS = "Security-balance", "Security-limit"


@dataclass(frozen=True, eq=False)
class ContingencyRows:
    """The rows' coefficients, which are the same in every stage and snapshot.

    Rows are the `equations` and then the limits. Each has an `outage`, among the area's `outages`
    that are enforced, and each limit's row has a `limit`, of a `kind`. The matrix's columns are
    the sources that act: after the outage `after`, the `control`, or -1 for the outage's own.
    """

    outages: np.ndarray
    matrix: sparse.csr_array
    equations: int
    outage: np.ndarray
    limit: np.ndarray
    kind: np.ndarray
    after: np.ndarray
    control: np.ndarray
    follows: np.ndarray  # marks the sources that follow from the lost flow
    is_boxed: np.ndarray  # marks the controls that have a limit each way
    row_names: pd.Index  # which, like the sources', stay the same from one round to the next
    source_names: pd.Index

    @property
    def is_control(self) -> np.ndarray:
        """Marks the limits of controls."""
        return np.isin(self.kind, [LimitKind.TRANSFER, LimitKind.SHIFT])

    @classmethod
    def of(cls, own: Sensitivities, assigned: AssignedPairs) -> Self:
        """Gather an area's rows."""
        outages = np.searchsorted(own.own_outages, assigned.outages)
        branch, each, per_mw = (
            own.area_grid.outages[outages],
            np.arange(len(outages)),
            own.per_mw[outages],
        )
        lost, moved = np.hsplit(own.imbalance, [len(own.own_outages)])
        pairs, limits = assigned.pairs, assigned.limits
        paired = np.searchsorted(assigned.outages, pairs.outage)
        known = np.searchsorted(limits.number, pairs.limit)
        outage = np.r_[each, each.repeat(len(moved)), paired]
        by_own = (
            per_mw[outage]
            * np.r_[
                own.by_outage[branch, assigned.outages], lost[:, outages].T.ravel(), pairs.by_outage
            ]
        )
        by_control = [
            sparse.csr_array(own.by_control[branch]),
            sparse.csr_array(moved)[np.tile(np.arange(len(moved)), len(each))],
            sparse.csr_array(limits.by_control)[known],
        ]
        found = sparse.hstack([sparse.csr_array(by_own[:, None]), sparse.vstack(by_control)], "coo")
        lies_on = np.full(found.shape[1], -1)
        lies_on[1 + own.own_controls] = own.area_grid.gauges.place[own.area_grid.controls]
        acts = (np.abs(found.data) > NOTHING) & (lies_on[found.col] != branch[outage[found.row]])
        row, value = found.row[acts], found.data[acts]
        keys, column = np.unique_inverse(outage[row] * found.shape[1] + found.col[acts])
        after, control = np.divmod(keys, found.shape[1])
        control -= 1
        matrix = sparse.csr_array((value, (row, column)), (len(outage), len(keys)))
        is_balance = (np.arange(len(outage)) >= len(each)) & (
            np.arange(len(outage)) < len(outage) - len(known)
        )
        kept = np.flatnonzero(~is_balance | (np.diff(matrix.indptr) > 0))

        # A control's own limits hold wherever it acts.
        standing = np.searchsorted(limits.number, assigned.standing)
        bounds = sparse.csc_array(np.c_[limits.by_control[standing].round(), 0 * standing])
        bounds = bounds[:, control].tocoo()
        count = len(bounds.data)
        of_controls = sparse.csr_array(
            (bounds.data, (np.arange(count), bounds.col)), (count, len(keys))
        )
        known = np.r_[known, standing[bounds.row]]
        outage = np.r_[outage[kept], after[bounds.col]]
        grids = np.r_[np.full(len(each), -1), np.tile(np.arange(len(moved)), len(each))]
        within = np.r_[-2 - grids[kept[: len(kept) - len(paired)]], limits.number[known]]
        return cls(
            outages,
            sparse.vstack([matrix[kept], of_controls], "csr"),
            len(kept) - len(paired),
            outage,
            limits.number[known],
            limits.kind[known],
            after,
            control,
            (control < 0) & ~own.is_bridge[outages][after],
            np.bincount(bounds.col, minlength=len(keys)) == 2,
            _names(assigned.outages[outage], within),
            _names(assigned.outages[after], control),
        )


@dataclass(frozen=True, eq=False)
class RowLabels:
    """One stage's labels, by snapshot and by a table's column (`up`, `down`) or row.

    `friction` is the cost that `up` and `down` were given.
    """

    up: np.ndarray
    down: np.ndarray
    flow: np.ndarray
    margin: np.ndarray
    excess: np.ndarray
    rows: np.ndarray
    friction: np.ndarray


@dataclass(frozen=True, eq=False)
class PostOutageState:
    """A solution by a table's column (`moves`) or limit, and by state: (snapshot, stage).

    `slack` is what is left of a margin, and negative where the penalty is paid for an `excess`.
    """

    moves: np.ndarray
    slack: np.ndarray
    excess: np.ndarray
    duals: np.ndarray


def define_security(
    model: MarketModel,
    own: Sensitivities,
    margins: Mapping[Stage, Margins],
    table: ContingencyRows,
    wires: np.ndarray,
    friction: float,
) -> dict[Stage, RowLabels]:
    """Add the rows. A move costs a little `friction` per MW, so that none is made for nothing.

    That takes a variable for each direction, and without a limit both would grow without end in a
    barrier method. So other sources, such as a DC grid's level, are free and cost nothing.
    """
    limits = np.unique(np.r_[table.limit, wires[:, 0]])
    placed, ends = {}, []
    for stage in model.stages:
        margin = _define_margins(model, stage, margins[stage], limits, own.local(limits))
        flow = margins[stage].labels[0][:, own.area_grid.outages[table.outages]]
        held = margin[:, np.searchsorted(limits, table.limit)]
        placed[stage] = _define_rows(model, stage, table, flow, held, friction)
        passed = margin[:, np.searchsorted(limits, wires[:, 0])]
        ends.append(_define_wires(model, stage, passed, wires, own.place))
    columns, area = np.stack(ends, axis=-1), own.areas[own.place]
    model.shared += [
        BorderVariable(area, "margin", "Security", str(limit), f"{one}-{other}", columns[:, i])
        for i, (limit, one, other) in enumerate(wires.tolist())
    ]
    return placed


def _names(*numbers: np.ndarray) -> pd.Index:
    return pd.Index(pd.util.hash_pandas_object(pd.DataFrame(np.transpose(numbers)), index=False))


def _define_margins(
    model: MarketModel, stage: Stage, margins: Margins, limits: np.ndarray, local: np.ndarray
) -> np.ndarray:
    margin = model.add_variables(stage, MARGIN, pd.Index(limits))
    own, constant = local >= 0, margins.constant[:, local[local >= 0]]
    terms = [(-1.0, margin[:, own]), *margins.terms(local[own])]
    model.add_constraints(stage, MARGIN, pd.Index(limits[own]), terms, -constant, -constant)
    return margin


def _define_wires(
    model: MarketModel, stage: Stage, margin: np.ndarray, wires: np.ndarray, place: int
) -> np.ndarray:
    name, names, sign = "Security-border", _names(*wires.T), np.where(wires[:, 1] == place, 1, -1)
    end = model.add_variables(stage, name, names)
    model.add_constraints(stage, name, names, [(1.0, end), (-sign, margin)], 0, 0)
    return end


def _define_rows(
    model: MarketModel,
    stage: Stage,
    table: ContingencyRows,
    flow: np.ndarray,
    margin: np.ndarray,
    friction: float,
) -> RowLabels:
    security, free = security_of(model.case.options), ~table.is_boxed
    sources, limits = table.source_names, table.row_names[table.equations :]
    charge = model.weights * friction * ~free
    up = model.add_variables(stage, UP, sources, np.where(free, -np.inf, 0.0), cost=charge)
    down = model.add_variables(stage, DOWN, sources, 0, cost=charge, where=~free)
    is_soft = (table.kind == LimitKind.RATING) & (security.penalty is not None)
    cost = model.weights * (security.penalty or 0.0)
    excess = model.add_variables(stage, EXCESS, limits, 0, cost=cost, where=is_soft)
    equations = model.add_constraints(stage, BALANCES, table.row_names[: table.equations], [], 0, 0)
    model.add_terms(equations[:, : flow.shape[1]], [(1.0, flow)])
    held = model.add_constraints(stage, LIMITS, limits, [(-1.0, margin), (-1.0, excess)], upper=0)
    rows, terms = np.c_[equations, held], table.matrix.tocoo()
    # A control's limit holds just the part of a move that goes its way, so both stay small.
    is_control = np.r_[np.zeros(table.equations, bool), table.is_control][terms.row]
    is_control &= table.is_boxed[terms.col]
    for sign, labels in ((1.0, up), (-1.0, down)):
        own = ~is_control | (sign * terms.data > 0)
        term = sign * terms.data[own], labels[:, terms.col[own]]
        model.add_terms(rows[:, terms.row[own]], [term])
    return RowLabels(up, down, flow, margin, excess, rows, charge)
