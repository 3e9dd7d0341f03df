"""A market cut into blocks: by area, and by snapshot where snapshots can be cleared one by one."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pypsa_ocd.methods.border import BorderDeclaration, BorderQuantity, Subproblem
from pypsa_ocd.model.conventions import BALANCE, global_constraint
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import BorderVariable, MarketModel
from pypsa_ocd.model.ownership import asset_owners, owners
from pypsa_ocd.optim.presolve import presolve, propagate
from pypsa_ocd.optim.programme import Programme, Solution, TimeIndex
from pypsa_ocd.optim.scales import Scales


@dataclass(frozen=True, eq=False)
class MarketBlock:
    """An area's part of a market in some snapshots: the `rows` and `columns` that it holds.

    The other fields use the block's own numbers: its border variables (`shares`), the rows that are
    bus `balances`, those whose duals are read (`priced`), and the `integer` columns. An amended
    block has further columns and rows, whose identities are `added`.
    """

    market: Market
    snapshots: range
    rows: np.ndarray
    columns: np.ndarray
    programme: Programme
    shares: list[BorderVariable]
    balances: np.ndarray
    priced: np.ndarray
    scales: Scales
    integer: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    origin: np.ndarray | float = 0.0  # from which each column is counted
    added: tuple[np.ndarray, np.ndarray] = (np.zeros(0, np.uint64),) * 2

    def local(self, labels: np.ndarray) -> np.ndarray:
        """Return the block's numbers of the market's variables, or -1."""
        return _among(self.columns, labels)

    def local_rows(self, labels: np.ndarray) -> np.ndarray:
        """Return the block's numbers of the market's rows, or -1."""
        return _among(self.rows, labels)

    def draft(self) -> MarketModel:
        """Return the block as a model that can be added to."""
        return MarketModel(self.market.model.case, self.snapshots, self.programme)

    def counted_from(self, origin: np.ndarray, unshared: np.ndarray) -> Self:
        """Count each border quantity from its origin, and fix there the ones that nobody shares."""
        by_column = np.zeros((len(self.columns), max(self.programme.scenarios, 1)))
        for columns, values in zip(self.subproblem.coupled.T, np.split(origin, [1]), strict=False):
            by_column[columns] = values.T
        draft = replace(self, programme=self.programme.shifted(by_column)).draft()
        fixed = {self._quantities[i][1] for i in np.flatnonzero(unshared)}
        for variable in fixed:
            draft.set_bounds(variable.columns, 0.0, 0.0)
        shares = [variable for variable in self.shares if variable not in fixed]
        return replace(self, programme=draft.programme, shares=shares, origin=by_column)

    def narrowed(self, draft: MarketModel) -> Self:
        """Return the block with a draft's bounds and costs, less the rows that those settle."""
        programme, kept = propagate(draft.programme, self.priced)
        by_row = {name: getattr(self, name)[kept] for name in ("rows", "balances", "priced")}
        return replace(self, programme=programme, integer=draft.integer, **by_row)

    def amended(self, draft: MarketModel) -> Self:
        """Return the block as a draft left it, with more shared quantities."""
        programme = draft.programme
        if old := programme.time_index:
            columns = _appended(old.columns, draft.variables.places(len(programme.columns)))
            rows = _appended(old.rows, draft.constraints.places(len(programme.rows)))
            programme = replace(programme, time_index=TimeIndex(columns, rows, old.length))
        balances = np.pad(self.balances, (0, len(programme.rows) - len(self.balances)))
        added = (
            draft.variables.identities(len(programme.columns))[len(self.columns) :],
            draft.constraints.identities(len(programme.rows))[len(self.rows) :],
        )
        shares = self.shares + draft.shared
        return replace(self, programme=programme, shares=shares, balances=balances, added=added)

    @property
    def identities(self) -> tuple[np.ndarray, np.ndarray]:
        """Numbers by which its columns and rows are known in any form of the block."""
        columns, rows = (labels.astype(np.uint64) for labels in (self.columns, self.rows))
        return np.r_[columns, self.added[0]], np.r_[rows, self.added[1]]

    def positions_in(self, identities: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
        """Return where its columns, and where its rows, are in another form; -1 for new ones."""
        positions = []
        for old, new in zip(identities, self.identities, strict=True):
            order = np.argsort(old)
            positions.append(np.append(order, -1)[_among(old[order], new)])
        return positions

    def carried_over(self, found: Solution, identities: tuple[np.ndarray, np.ndarray]) -> Solution:
        """Take over another form's solution. New columns are NaN, and new rows have no price."""
        columns, rows = self.positions_in(identities)
        values = np.where(columns[:, None] >= 0, found.values[columns], np.nan)
        return Solution(values, np.where(rows[:, None] >= 0, found.duals[rows], 0.0))

    @cached_property
    def subproblem(self) -> Subproblem:
        """What a method solves."""
        shape = len(self._quantities), len(self.market.model.stages)
        border, references = np.zeros((2, *shape), int)
        for i, (quantity, share) in enumerate(self._quantities):
            border[i] = share.columns[quantity.snapshot]
            references[i] = (
                border[i] if share.reference is None else share.reference[quantity.snapshot]
            )
        return Subproblem(
            self.programme, border, self.integer, references=references, balances=self.balances
        )

    @cached_property
    def declaration(self) -> BorderDeclaration:
        """What the other areas learn of it."""
        hours, count = self.market.model.weights[self.snapshots, 0], len(self._quantities)
        total, weight = np.zeros((self.programme.scenarios + 1, count)), np.zeros(count)
        for i, (quantity, share) in enumerate(self._quantities):
            total[:, i] = share.total[quantity.snapshot % len(share.total)]
            weight[i] = hours.mean() if share.kind == "limit" else hours[quantity.snapshot]
        shares = [share for _, share in self._quantities]
        leads = {(s.component, name): s.name for s in self.shares for name in s.circuits}
        return BorderDeclaration(
            tuple(quantity for quantity, _ in self._quantities),
            np.array([share.owned for share in shares], bool),
            total,
            np.array([share.unit for share in shares]),
            weight,
            np.array([share.rating for share in shares]),
            np.unique(self.subproblem.references[:, 0], return_inverse=True)[1],
            np.array([share.floats for share in shares], bool),
            self.programme.probabilities,
            {circuit: lead for circuit, lead in leads.items() if circuit[1] != lead},
            self.scales,
        )

    @cached_property
    def _quantities(self) -> list[tuple[BorderQuantity, BorderVariable]]:
        found = (
            (BorderQuantity(share.kind, share.component, share.name, share.port, snapshot), share)
            for share in self.shares
            for snapshot in np.flatnonzero(share.columns[:, 0] >= 0).tolist()
        )
        return sorted(found, key=lambda pair: pair[0])


def whole_block(market: Market) -> MarketBlock:
    """Return a market of one area as a single block, with all its rows."""
    full, (balances, priced) = market.model.programme, _marked_rows(market.model)
    rows, columns = np.arange(len(full.rows)), np.arange(len(full.columns))
    snapshots, scales = range(len(market.model.snapshots)), Scales.of(full, balances)
    return MarketBlock(market, snapshots, rows, columns, full, [], balances, priced, scales)


def split_market(market: Market, coupled: bool) -> Iterator[list[MarketBlock]]:
    """Yield each area's block: of all snapshots if they are coupled, and else of each in turn."""
    model = market.model
    full, count = model.programme, len(model.weights)
    balances, priced = _marked_rows(model)
    smaller, kept = (propagate if model.case.variant.held else presolve)(full, priced)
    row_place = model.constraints.places(len(full.rows))[kept]
    column_place = model.variables.places(len(full.columns))
    row_area, column_area = _areas(market, smaller)
    borders = [[share for share in model.shared if share.area == a] for a in model.case.apart] or [
        []
    ]

    def part_of(place: np.ndarray, area: np.ndarray) -> np.ndarray:
        return place[:, 0].clip(0) * (not coupled) * len(borders) + area

    periods = [range(count)] if coupled else [range(t, t + 1) for t in range(count)]
    row_part, column_part = part_of(row_place, row_area), part_of(column_place, column_area)
    parts = smaller.parts(row_part, column_part, len(periods) * len(borders))
    for snapshots in periods:
        blocks = []
        for border, (part, rows, columns) in zip(borders, parts, strict=False):
            time_index = (
                TimeIndex(column_place[columns], row_place[rows], count) if coupled else None
            )
            part, rows = replace(part, time_index=time_index), kept[rows]
            shares = [_within(share, snapshots, columns) for share in border]
            marks = balances[rows], priced[rows], Scales.of(part, balances[rows])
            blocks.append(MarketBlock(market, snapshots, rows, columns, part, shares, *marks))
        yield blocks


def _marked_rows(model: MarketModel) -> tuple[np.ndarray, np.ndarray]:
    """Mark the balances of real buses, and the rows whose duals are read."""
    balances, priced = np.zeros((2, len(model.programme.rows) + 1), bool)
    buses = model.n.buses.index[model.n.buses.area.isin(model.case.areas)]
    for (_, name), family in model.constraints.items():
        priced[family.labels] = name in model.priced or name.startswith(global_constraint(""))
        if name == BALANCE:
            balances[family[buses]] = True
    return balances[:-1], priced[:-1]


def _areas(market: Market, programme: Programme) -> tuple[np.ndarray, np.ndarray]:
    model = market.model
    if len(model.case.apart) < 2:
        return np.zeros(len(programme.rows), int), np.zeros(len(programme.columns), int)
    known = asset_owners(model)
    for share in model.shared:
        known[share.columns] = model.case.apart.index(share.area)
    return owners(programme, known)


def _within(share: BorderVariable, snapshots: range, columns: np.ndarray) -> BorderVariable:
    """Keep some snapshots of a border variable, numbered among a block's columns."""
    some = slice(snapshots.start, snapshots.stop)
    reference = None if share.reference is None else columns.searchsorted(share.reference[some])
    total = share.total[some] if len(share.total) > 1 else share.total
    local = columns.searchsorted(share.columns[some])
    return replace(share, columns=local, reference=reference, total=total)


def _among(held: np.ndarray, labels: np.ndarray) -> np.ndarray:
    position = held.searchsorted(labels).clip(max=len(held) - 1)
    return np.where(held[position] == labels, position, -1) if len(held) else position


def _appended(old: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.r_[old, places[len(old) :] + np.array([0, old[:, 1].max(initial=0) + 1])]
