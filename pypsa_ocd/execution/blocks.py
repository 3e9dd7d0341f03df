"""A market cut into blocks: by area, and by snapshot where snapshots can be cleared one by one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.market.border import Shared
from pypsa_ocd.market.conventions import BALANCE, global_constraint
from pypsa_ocd.market.formulation import Market
from pypsa_ocd.market.model import MarketModel
from pypsa_ocd.market.owners import asset_owners, owners
from pypsa_ocd.methods.border import Declaration, Quantity, Subproblem
from pypsa_ocd.solvers.presolve import presolve
from pypsa_ocd.solvers.programme import Calendar, Programme
from pypsa_ocd.solvers.scales import Scales


@dataclass(frozen=True, eq=False)
class Block:
    """One subproblem, what it shares, and the market's rows and columns that it holds."""

    subproblem: Subproblem
    declaration: Declaration
    rows: np.ndarray
    columns: np.ndarray


def split_market(market: Market, coupled: bool) -> Iterator[list[Block]]:
    """Yield each area's block: of all snapshots if they are coupled, and else of each in turn."""
    model = market.model
    whole, count = model.programme, len(model.weights)
    balances, priced = _marked_rows(model)
    smaller, kept = presolve(whole, priced)
    row_place = model.constraints.places(len(whole.rows))[kept]
    column_place = model.variables.places(len(whole.columns))
    row_area, column_area = _areas(market, smaller)
    borders = [[own for own in market.border if own.area == a] for a in model.case.apart] or [[]]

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
                    part, calendar=Calendar(column_place[columns], row_place[rows], count)
                )
            blocks.append(_block(model, border, part, snapshots, kept[rows], columns, balances))
        yield blocks


def _marked_rows(model: MarketModel) -> tuple[np.ndarray, np.ndarray]:
    """Mark the balances of real buses, and the rows whose duals are read."""
    balances, priced = np.zeros((2, len(model.programme.rows) + 1), bool)
    own = model.n.buses.index[model.n.buses.area.isin(model.case.areas)]
    for (_, name), family in model.constraints.items():
        priced[family.labels] = name == BALANCE or name.startswith(global_constraint(""))
        if name == BALANCE:
            balances[family[own]] = True
    return balances[:-1], priced[:-1]


def _areas(market: Market, programme: Programme) -> tuple[np.ndarray, np.ndarray]:
    model = market.model
    if len(model.case.apart) < 2:
        return np.zeros(len(programme.rows), int), np.zeros(len(programme.columns), int)
    known = asset_owners(model)
    for own in market.border:
        known[own.columns] = model.case.apart.index(own.area)
    return owners(programme, known)


def _block(
    model: MarketModel,
    shares: list[Shared],
    programme: Programme,
    snapshots: range,
    rows: np.ndarray,
    columns: np.ndarray,
    balances: np.ndarray,
) -> Block:
    weights, stages = model.weights[:, 0], len(model.stages)
    found = sorted(
        (Quantity(own.kind, own.component, own.name, own.port, t - snapshots[0]), t, index)
        for index, own in enumerate(shares)
        for t in (snapshots[:1] if own.kind == "limit" else snapshots)
    )
    shared = [(shares[index], t) for _, t, index in found]
    border = np.array([own.columns[t] for own, t in shared], int).reshape(-1, stages)
    references = [
        own.columns[t] if own.reference is None else own.reference[t] for own, t in shared
    ]
    local_references = np.searchsorted(columns, np.array(references, int).reshape(-1, stages))
    total = np.zeros((programme.scenarios + 1, len(shared)))
    for i, (own, _) in enumerate(shared):
        total[:, i] = own.total
    declaration = Declaration(
        tuple(quantity for quantity, _, _ in found),
        np.array([own.owned for own, _ in shared], bool),
        total,
        np.array([own.unit for own, _ in shared]),
        np.array([weights.mean() if own.kind == "limit" else weights[t] for own, t in shared]),
        np.unique(local_references[:, 0], return_inverse=True)[1],
        np.array([own.floats for own, _ in shared], bool),
        programme.probabilities,
        {
            (own.component, name): own.name
            for own in shares
            for name in own.circuits
            if name != own.name
        },
        Scales.of(programme, balances[rows]),
    )
    subproblem = Subproblem(
        programme, np.searchsorted(columns, border), local_references, balances[rows]
    )
    return Block(subproblem, declaration, rows, columns)
