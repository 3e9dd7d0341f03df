"""A market cut into blocks of snapshots that can be cleared one by one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.market.formulation import Market
from pypsa_ocd.market.model import BALANCE
from pypsa_ocd.methods.border import Declaration, Quantity, Subproblem
from pypsa_ocd.solvers.kkt import linking_columns
from pypsa_ocd.solvers.presolve import presolve
from pypsa_ocd.solvers.programme import Programme


@dataclass(frozen=True, eq=False)
class Block:
    """One subproblem, what it shares, and the market's rows and columns that it holds."""

    subproblem: Subproblem
    declaration: Declaration
    rows: np.ndarray
    columns: np.ndarray


def split_market(market: Market, coupled: bool) -> Iterator[Block]:
    """Yield all snapshots as one block if they are coupled, and else each as its own."""
    model = market.model
    whole, count = model.programme, len(model.weights)
    balances, priced = np.zeros((2, len(whole.rows) + 1), bool)
    own = model.n.buses.index[model.n.buses.area.isin(model.case.areas)]
    for (_, name), family in model.constraints.items():
        priced[family.labels] = name == BALANCE or name.startswith("GlobalConstraint-")
        if name == BALANCE:
            balances[family[own]] = True
    row_part = model.constraints.snapshots(len(whole.rows)) * (not coupled)
    column_part = model.variables.snapshots(len(whole.columns)) * (not coupled)
    parts = whole.parts(row_part, column_part, 1 if coupled else count)
    for first, (part, rows, columns) in enumerate(parts):
        programme, kept = presolve(part, priced[rows])
        snapshots = range(count) if coupled else range(first, first + 1)
        yield _block(market, programme, snapshots, rows[kept], columns, balances)


def _block(
    market: Market,
    programme: Programme,
    snapshots: range,
    rows: np.ndarray,
    columns: np.ndarray,
    balances: np.ndarray,
) -> Block:
    weights, stages = market.model.weights[:, 0], len(market.model.stages)
    found = sorted(
        (Quantity(own.kind, own.component, own.name, own.port, t - snapshots[0]), t, index)
        for index, own in enumerate(market.border)
        for t in (snapshots[:1] if own.kind == "limit" else snapshots)
    )
    shared = [(market.border[index], t) for _, t, index in found]
    border = np.array([own.columns[t] for own, t in shared], int).reshape(-1, stages)
    references = [
        own.columns[t] if own.reference is None else own.reference[t] for own, t in shared
    ]
    local_references = np.searchsorted(columns, np.array(references, int).reshape(-1, stages))
    width = programme.scenarios + 1
    declaration = Declaration(
        tuple(quantity for quantity, _, _ in found),
        np.array([own.owned for own, _ in shared], bool),
        np.array([np.broadcast_to(own.total, width) for own, _ in shared]).reshape(-1, width).T,
        np.array([own.unit for own, _ in shared]),
        np.array([weights.mean() if own.kind == "limit" else weights[t] for own, t in shared]),
        np.unique(local_references[:, 0], return_inverse=True)[1],
        np.array([own.floats for own, _ in shared], bool),
        programme.probabilities,
        len(linking_columns(programme)),
    )
    subproblem = Subproblem(
        programme, np.searchsorted(columns, border), local_references, balances[rows]
    )
    return Block(subproblem, declaration, rows, columns)
