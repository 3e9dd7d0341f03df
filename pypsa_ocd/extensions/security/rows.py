"""The N-1 constraints for an area's own outages.

After outage o, its source has the size t, in MW, and control k moves by Δ_k. With the
sensitivities H (LODFs for t, PTDFs for Δ), in every stage of the snapshots that enforce o:

    flow_o − t + Σ_k H_ok Δ_k = 0                     the lost branch carries nothing
    Σ what t and Δ inject into an island = 0          each island stays balanced
    H_lo t + Σ_k H_lk Δ_k ≤ margin_l + excess_lo      for each enforced pair (l, o)

The excess is zero, or is paid for at the penalty. Another area's margin is a border quantity.
A Line that keeps some of its circuits has its limits written as if it kept all, so their excess
counts only by the share that remains.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_ocd.extensions.security.margins import Margins
from pypsa_ocd.extensions.security.messages import NEGLIGIBLE, AssignedPairs, LimitKind, OutagePairs
from pypsa_ocd.extensions.security.outages import security_of
from pypsa_ocd.extensions.security.sensitivities import Sensitivities
from pypsa_ocd.model.model import BorderVariable, MarketModel, Stage, Term

UP, DOWN, EXCESS, MARGIN = (f"Security-{name}" for name in ("up", "down", "excess", "margin"))
BALANCES, LIMITS, BORDER = "Security-balance", "Security-limit", "Security-border"
_HARD_LIMIT_WEIGHT = 100.0


@dataclass(frozen=True, eq=False)
class ContingencyRows:
    """The coefficients of t and Δ, which are the same in every stage and snapshot."""

    outages: np.ndarray  # as positions in `AreaGrid.outages`
    matrix: sparse.csr_array  # has a column for each source that acts after each outage
    equations: int  # the number of equality rows, which come before the limits
    outage: np.ndarray  # by row: a position in `outages`
    limit: np.ndarray  # by limit row: the limit's number, and its kind
    kind: np.ndarray
    variable: np.ndarray  # by limit row: the limit whose margin is a variable. If that is another,
    width: np.ndarray  # its own margin is this width less that variable; else the width is 0
    remaining: np.ndarray  # by limit row: the share of the limit's branch that is in service
    after: np.ndarray  # by column: a position in `outages`
    control: np.ndarray  # by column: k, or -1 for t
    follows_flow: np.ndarray  # marks each t that equals the lost flow if no control acts
    is_boxed: np.ndarray  # marks the controls that have a limit each way
    row_names: pd.Index  # like the sources', they are stable over the rounds, for warm starts
    source_names: pd.Index

    @property
    def is_control(self) -> np.ndarray:
        """Marks the limits of controls."""
        return np.isin(self.kind, [LimitKind.TRANSFER, LimitKind.SHIFT])

    @property
    def is_bound(self) -> np.ndarray:
        """Marks those among all rows, which are bounds on single actions."""
        return np.r_[np.zeros(self.equations, bool), self.is_control]

    @property
    def limit_names(self) -> pd.Index:
        """The names of the limit rows."""
        return self.row_names[self.equations :]

    @property
    def miss_weights(self) -> np.ndarray:
        """By row: what it counts to miss it by one MW, where an overload counts 1."""
        is_rating = np.r_[np.zeros(self.equations, bool), self.kind == LimitKind.RATING]
        return np.where(is_rating, 1.0, _HARD_LIMIT_WEIGHT)

    @property
    def sign(self) -> np.ndarray:
        """By limit row: its margin is `width` + `sign` · the margin of its `variable`."""
        return np.where(self.variable == self.limit, 1.0, -1.0)

    def without_action(self, flows: np.ndarray) -> np.ndarray:
        """Return the sources by (column, state) if no control acts, given the lost `flows`."""
        return flows[self.after] * self.follows_flow[:, None]

    @classmethod
    def of(cls, sensitivities: Sensitivities, assigned: OutagePairs) -> Self:
        """Assemble the rows of the lost branches, the islands, the pairs and the controls."""
        grid, pairs, limits = sensitivities.grid, assigned.pairs, assigned.limits
        outages = np.searchsorted(sensitivities.own_outages, assigned.outages)
        branch, each, own_count = grid.outages[outages], np.arange(len(outages)), len(grid.outages)
        island_by_outage, island_by_control = np.hsplit(sensitivities.imbalance, [own_count])
        island = np.tile(np.arange(len(island_by_control)), len(each))
        pair_outage = np.searchsorted(assigned.outages, pairs.outage)
        limit = np.searchsorted(limits.number, pairs.limit)
        outage = np.r_[each, each.repeat(len(island_by_control)), pair_outage]
        on_branch = sensitivities.on_lost_branch[outages]
        by_outage = np.r_[on_branch, island_by_outage[:, outages].T.ravel(), pairs.by_outage]
        by_t = sparse.csr_array((sensitivities.per_mw[outages][outage] * by_outage)[:, None])
        by_control = [
            sparse.csr_array(sensitivities.by_control[branch]),
            sparse.csr_array(island_by_control)[island],
            sparse.csr_array(limits.by_control)[limit],
        ]
        terms = sparse.hstack([by_t, sparse.vstack(by_control)], "coo")

        # Give each (outage, source) that acts a column. A control on the lost branch cannot act.
        lies_on = np.full(terms.shape[1], -1)
        lies_on[1 + sensitivities.own_controls] = grid.elements.position[grid.controls]
        acts = (np.abs(terms.data) > NEGLIGIBLE) & (lies_on[terms.col] != branch[outage[terms.row]])
        row = terms.row[acts]
        keys, column = np.unique_inverse(outage[row] * terms.shape[1] + terms.col[acts])
        after, control = np.divmod(keys, terms.shape[1])
        control -= 1
        matrix = sparse.csr_array((terms.data[acts], (row, column)), (len(outage), len(keys)))
        is_balance = np.repeat([False, True, False], [len(each), len(island), len(limit)])
        kept = np.flatnonzero(~is_balance | (np.diff(matrix.indptr) > 0))
        equations = len(kept) - len(limit)

        # Wherever a control has a column, its own limits bound it.
        control_limits = np.searchsorted(limits.number, assigned.control_limits)
        bounds = sparse.csc_array(
            np.c_[limits.by_control[control_limits].round(), 0 * control_limits]
        )
        bounds = bounds[:, control].tocoo()
        entries = bounds.data, (np.arange(bounds.nnz), bounds.col)
        bound_rows = sparse.csr_array(entries, (bounds.nnz, len(keys)))
        limit = np.r_[limit, control_limits[bounds.row]]
        outage = np.r_[outage[kept], after[bounds.col]]
        equation_keys = -2 - np.r_[np.full(len(each), -1), island][kept[:equations]]
        local, lost = sensitivities.local(limits.number[limit]), branch[outage[equations:]]
        is_own_rating = (local == lost) | (local == lost + len(grid.elements))
        number, ranges = limits.number[limit], assigned.ranges
        of_range = pd.Index(ranges.lower).get_indexer(number)
        return cls(
            outages,
            sparse.vstack([matrix[kept], bound_rows], "csr"),
            equations,
            outage,
            number,
            limits.kind[limit],
            np.where(of_range >= 0, np.append(ranges.upper, 0)[of_range], number),
            np.append(ranges.width, 0.0)[of_range],
            1 - grid.share_lost[lost] * is_own_rating,
            after,
            control,
            (control < 0) & ~sensitivities.is_bridge[outages][after],
            np.bincount(bounds.col, minlength=len(keys)) == 2,
            _names(assigned.outages[outage], np.r_[equation_keys, number]),
            _names(assigned.outages[after], control),
        )


@dataclass(frozen=True, eq=False)
class RowLabels:
    """One stage's labels in the model, by snapshot and by column or row of `ContingencyRows`."""

    up: np.ndarray  # a source is up − down
    down: np.ndarray
    margin: np.ndarray
    excess: np.ndarray
    rows: np.ndarray
    charge: np.ndarray  # no label, but the cost of `up` and `down`


def define_security(
    model: MarketModel,
    sensitivities: Sensitivities,
    margins: Mapping[Stage, Margins],
    rows: ContingencyRows,
    assigned: AssignedPairs,
    charge: float,
) -> dict[Stage, RowLabels]:
    """Add the rows. A corrective action costs a small `charge` per MW, so that none is needless.

    That takes a variable for each direction, and without a limit both would grow without end in a
    barrier method. So other sources, such as a DC grid's level, are free and cost nothing.
    """
    routes, is_enforced = assigned.routes, assigned.is_enforced
    limits, limit = np.unique_inverse(np.r_[rows.variable, routes[:, 0]])
    is_used = np.zeros((len(limits), len(model.weights)), bool)
    uses = np.r_[is_enforced[rows.outage[rows.equations :]], assigned.is_shared]
    np.logical_or.at(is_used, limit, uses)
    local, labels, ends = sensitivities.local(limits), {}, []
    for stage in model.stages:
        margin = _define_margins(model, stage, margins[stage], limits, local, is_used.T)
        flow = margins[stage].labels[0][:, sensitivities.grid.outages[rows.outages]]
        enforced, shared = np.hsplit(margin[:, limit], [len(rows.variable)])
        labels[stage] = _define_rows(model, stage, rows, flow, enforced, charge, is_enforced.T)
        ends.append(_define_border(model, stage, shared, assigned, sensitivities.area_index))
    columns, area = np.stack(ends, axis=-1), sensitivities.areas[sensitivities.area_index]
    model.shared += [
        BorderVariable(area, "margin", "Security", str(limit), f"{one}-{other}", columns[:, i])
        for i, (limit, one, other) in enumerate(routes.tolist())
    ]
    return labels


def _names(*numbers: np.ndarray) -> pd.Index:
    return pd.Index(pd.util.hash_pandas_object(pd.DataFrame(np.transpose(numbers)), index=False))


def _define_margins(
    model: MarketModel,
    stage: Stage,
    margins: Margins,
    limits: np.ndarray,
    local: np.ndarray,
    is_used: np.ndarray,
) -> np.ndarray:
    """Add a variable for each limit's margin. Only the limit's own area has the defining row."""
    margin = model.add_variables(stage, MARGIN, pd.Index(limits), where=is_used)
    is_own, constant = local >= 0, margins.constant[:, local[local >= 0]]
    names = pd.Index(limits[is_own])
    terms = [(-1.0, margin[:, is_own]), *margins.terms(local[is_own])]
    model.add_constraints(stage, MARGIN, names, terms, -constant, -constant, is_used[:, is_own])
    return margin


def _define_border(
    model: MarketModel, stage: Stage, margin: np.ndarray, assigned: AssignedPairs, area_index: int
) -> np.ndarray:
    """Add a border variable per route: +margin in its first area, and −margin in its second."""
    routes, is_shared = assigned.routes, assigned.is_shared.T
    names, sign = _names(*routes.T), np.where(routes[:, 1] == area_index, 1, -1)
    end = model.add_variables(stage, BORDER, names, where=is_shared)
    model.add_constraints(stage, BORDER, names, [(1.0, end), (-sign, margin)], 0, 0, is_shared)
    return end


def _define_rows(
    model: MarketModel,
    stage: Stage,
    rows: ContingencyRows,
    flow: np.ndarray,
    margin: np.ndarray,
    charge: float,
    is_enforced: np.ndarray,
) -> RowLabels:
    security, free = security_of(model.case.options), ~rows.is_boxed
    sources, limits, acts = rows.source_names, rows.limit_names, is_enforced[:, rows.after]
    has_equation, has_limit = np.hsplit(is_enforced[:, rows.outage], [rows.equations])
    cost, least = model.weights * charge * ~free, np.where(free, -np.inf, 0.0)
    up = model.add_variables(stage, UP, sources, least, cost=cost, where=acts)
    down = model.add_variables(stage, DOWN, sources, 0, cost=cost, where=acts & ~free)
    is_soft = has_limit & (rows.kind == LimitKind.RATING) & (security.penalty is not None)
    penalty = (model.weights * (security.penalty or 0.0) * rows.remaining)[..., None]
    excess = model.add_variables(stage, EXCESS, limits, 0, cost=penalty, where=is_soft)
    names = rows.row_names[: rows.equations]
    equations = model.add_constraints(stage, BALANCES, names, [], 0, 0, has_equation)
    model.add_terms(equations[:, : flow.shape[1]], [(1.0, flow)])
    room: list[Term] = [(-rows.sign, margin), (-1.0, excess)]
    held = model.add_constraints(stage, LIMITS, limits, room, upper=rows.width, where=has_limit)
    labels, terms = np.c_[equations, held], rows.matrix.tocoo()
    # A control's upper limit bounds only `up`, and its lower one only `down`, so both stay small.
    is_bound = rows.is_bound[terms.row] & rows.is_boxed[terms.col]
    for sign, variables in ((1.0, up), (-1.0, down)):
        used = ~is_bound | (sign * terms.data > 0)
        term = sign * terms.data[used], variables[:, terms.col[used]]
        model.add_terms(labels[:, terms.row[used]], [term])
    return RowLabels(up, down, margin, excess, labels, cost)
