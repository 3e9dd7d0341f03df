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

    An amended block has more of both after those, whose identities are `added`, the columns' first.
    `shares` and `balances` use its own numbers.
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

    def draft(self) -> MarketModel:
        """Return the block as a model that can be added to."""
        return MarketModel(self.market.model.case, self.snapshots, self.programme)

    def counted_from(self, origin: np.ndarray, unshared: np.ndarray) -> Self:
        """Count each border quantity from its origin, and fix there the ones that nobody shares."""
        by_column = np.zeros((len(self.columns), max(self.programme.scenarios, 1)))
        for columns, values in zip(
            self.subproblem.coupled.T, (origin[:1], origin[1:]), strict=False
        ):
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
        rows, balances, priced = (own[kept] for own in (self.rows, self.balances, self.priced))
        return replace(
            self,
            programme=programme,
            rows=rows,
            balances=balances,
            priced=priced,
            integer=draft.integer,
        )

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
        """Numbers by which its columns and rows are known in any variant of the block."""
        columns, rows = (own.astype(np.uint64) for own in (self.columns, self.rows))
        return np.r_[columns, self.added[0]], np.r_[rows, self.added[1]]

    def carried_over(self, found: Solution, identities: tuple[np.ndarray, np.ndarray]) -> Solution:
        """Carry a variant's solution over. New columns are NaN, and new rows have no price."""
        parts = []
        for old, new, known, unknown in zip(
            identities, self.identities, (found.values, found.duals), (np.nan, 0.0), strict=True
        ):
            order = np.argsort(old)
            at = np.append(order, -1)[_among(old[order], new)]
            parts.append(np.where(at[:, None] >= 0, known[at], unknown))
        return Solution(*parts)

    @cached_property
    def subproblem(self) -> Subproblem:
        """What a method gets."""
        stages = len(self.market.model.stages)
        border = [own.columns[t] for _, own, t in self._quantities]
        references = [
            (own.columns if own.reference is None else own.reference)[t]
            for _, own, t in self._quantities
        ]
        border_columns, reference_columns = (
            np.array(own, int).reshape(-1, stages) for own in (border, references)
        )
        return Subproblem(
            self.programme,
            border_columns,
            self.integer,
            references=reference_columns,
            balances=self.balances,
        )

    @cached_property
    def declaration(self) -> BorderDeclaration:
        """What the exchange gets."""
        weights = self.market.model.weights[self.snapshots, 0]
        shared = [(own, t) for _, own, t in self._quantities]
        total = np.zeros((self.programme.scenarios + 1, len(shared)))
        for i, (own, t) in enumerate(shared):
            total[:, i] = own.total[t % len(own.total)]
        return BorderDeclaration(
            tuple(quantity for quantity, _, _ in self._quantities),
            np.array([own.owned for own, _ in shared], bool),
            total,
            np.array([own.unit for own, _ in shared]),
            np.array([weights.mean() if own.kind == "limit" else weights[t] for own, t in shared]),
            np.unique(self.subproblem.references[:, 0], return_inverse=True)[1],
            np.array([own.floats for own, _ in shared], bool),
            self.programme.probabilities,
            {
                (own.component, name): own.name
                for own in self.shares
                for name in own.circuits
                if name != own.name
            },
            self.scales,
        )

    @cached_property
    def _quantities(self) -> list[tuple[BorderQuantity, BorderVariable, int]]:
        found = [
            (BorderQuantity(own.kind, own.component, own.name, own.port, t), own, t)
            for own in self.shares
            for t in range(len(own.columns))
        ]
        return sorted(found, key=lambda item: item[0])


def whole_block(market: Market) -> MarketBlock:
    """Return a market of one area as a single block, with all its rows."""
    whole, (balances, priced) = market.model.programme, _marked_rows(market.model)
    rows, columns = np.arange(len(whole.rows)), np.arange(len(whole.columns))
    snapshots, scales = range(len(market.model.snapshots)), Scales.of(whole, balances)
    return MarketBlock(market, snapshots, rows, columns, whole, [], balances, priced, scales)


def split_market(market: Market, coupled: bool) -> Iterator[list[MarketBlock]]:
    """Yield each area's block: of all snapshots if they are coupled, and else of each in turn."""
    model = market.model
    whole, count = model.programme, len(model.weights)
    balances, priced = _marked_rows(model)
    smaller, kept = (propagate if model.case.variant.held else presolve)(whole, priced)
    row_place = model.constraints.places(len(whole.rows))[kept]
    column_place = model.variables.places(len(whole.columns))
    row_area, column_area = _areas(market, smaller)
    borders = [[own for own in model.shared if own.area == a] for a in model.case.apart] or [[]]

    def part_of(place: np.ndarray, area: np.ndarray) -> np.ndarray:
        return place[:, 0].clip(0) * (not coupled) * len(borders) + area

    turns = [range(count)] if coupled else [range(t, t + 1) for t in range(count)]
    row_part, column_part = part_of(row_place, row_area), part_of(column_place, column_area)
    parts = smaller.parts(row_part, column_part, len(turns) * len(borders))
    for snapshots in turns:
        blocks = []
        for border, (part, rows, columns) in zip(borders, parts, strict=False):
            if coupled:
                part = replace(
                    part, time_index=TimeIndex(column_place[columns], row_place[rows], count)
                )
            shares = [_within(own, snapshots, columns) for own in border]
            marked = balances[kept[rows]]
            scales = Scales.of(part, marked)
            blocks.append(
                MarketBlock(
                    market,
                    snapshots,
                    kept[rows],
                    columns,
                    part,
                    shares,
                    marked,
                    priced[kept[rows]],
                    scales,
                )
            )
        yield blocks


def _marked_rows(model: MarketModel) -> tuple[np.ndarray, np.ndarray]:
    """Mark the balances of real buses, and the rows whose duals are read."""
    balances, priced = np.zeros((2, len(model.programme.rows) + 1), bool)
    own = model.n.buses.index[model.n.buses.area.isin(model.case.areas)]
    for (_, name), family in model.constraints.items():
        priced[family.labels] = name in model.priced or name.startswith(global_constraint(""))
        if name == BALANCE:
            balances[family[own]] = True
    return balances[:-1], priced[:-1]


def _areas(market: Market, programme: Programme) -> tuple[np.ndarray, np.ndarray]:
    model = market.model
    if len(model.case.apart) < 2:
        return np.zeros(len(programme.rows), int), np.zeros(len(programme.columns), int)
    known = asset_owners(model)
    for own in model.shared:
        known[own.columns] = model.case.apart.index(own.area)
    return owners(programme, known)


def _within(shared: BorderVariable, snapshots: range, columns: np.ndarray) -> BorderVariable:
    def local(labels: np.ndarray) -> np.ndarray:
        return columns.searchsorted(labels[snapshots.start : snapshots.stop])

    reference = None if shared.reference is None else local(shared.reference)
    total = (
        shared.total[snapshots.start : snapshots.stop] if len(shared.total) > 1 else shared.total
    )
    return replace(shared, columns=local(shared.columns), reference=reference, total=total)


def _among(held: np.ndarray, labels: np.ndarray) -> np.ndarray:
    position = held.searchsorted(labels)
    position = position.clip(max=len(held) - 1)
    return np.where(held[position] == labels, position, -1) if len(held) else position


def _appended(old: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.r_[old, places[len(old) :] + np.array([0, old[:, 1].max(initial=0) + 1])]
