"""What an area writes down about security. It knows other areas' elements only by their numbers."""

import numpy as np
import pandas as pd

from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.messages import TOLERANCE
from pypsa_ocd.extensions.security.reduced_grid import LEVEL
from pypsa_ocd.model.model import MarketModel
from pypsa_ocd.optim.programme import Solution

BINDING, MOVES, LEGEND, LEFT_OUT = "binding", "moves", "legend", "left_out"
OUTAGE = ["outage_component", "outage"]
_LEAST_PRICE = 1e-4  # of a typical one; below it lies the friction of moves


def standing_records(sentry: AreaSecurity) -> dict[str, pd.DataFrame]:
    """Return what the area's numbers stand for, and the outages that it does not enforce."""
    patch, own = sentry.patch, sentry.own
    legend = patch.gauges.drop(columns="place").rename_axis("number").reset_index()
    return {
        LEGEND: legend.assign(area=own.areas[own.place]),
        LEFT_OUT: patch.left_out.rename("reason").reset_index().astype(str),
    }


def block_records(
    sentry: AreaSecurity,
    model: MarketModel,
    solution: Solution,
    chances: np.ndarray,
    power: float,
    price: float,
) -> dict[str, pd.DataFrame]:
    """Return the limits that bind after the area's outages, and the moves that follow them.

    Prices are per MW and hour within their stage, where stage 0 is day-ahead and each scenario
    weighs as in `chances`.
    """
    own, table, areas = sentry.own, sentry.table, np.array(sentry.own.areas)
    security, tolerance = model.case.rules.security, TOLERANCE * power
    assert security is not None
    found = sentry.aftermath(solution, tolerance)
    chances = np.r_[1.0, chances]
    weight = (model.weights * chances).ravel()
    prices = -found.duals / np.where(weight == 0, np.inf, weight)
    names = sentry.patch.branches.index[sentry.patch.outages[table.outages]]

    def records(outage: np.ndarray, state: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        snapshot, stage = np.divmod(state, len(chances))
        return pd.DataFrame(
            {
                "outage_component": names.get_level_values(0)[outage].astype(str),
                "outage": names.get_level_values(1)[outage].astype(str),
                "stage": stage,
                "snapshot": model.snapshots[snapshot],
                **columns,
            }
        )

    is_control = table.is_control
    is_paid = np.minimum(found.excess, -found.slack) > tolerance
    binds = (prices > _LEAST_PRICE * price) & (found.slack / power < prices / price)
    row, state = np.nonzero((binds | is_paid) & ~is_control[:, None])
    number, place = np.divmod(table.limit[row], len(areas))
    is_lower, number = np.divmod(number, 2)[::-1]
    paid = -(found.slack * is_paid)[row, state] + 0.0
    binding = records(
        table.outage[table.equations + row],
        state,
        area=areas[place],
        number=number,
        is_lower=is_lower,
        paid=paid,
        penalty=paid * (security.penalty or 0.0) * model.weights[state // len(chances), 0],
        excess=-found.slack[row, state],
        price=prices[row, state],
    )

    # A move earns what its control's own limits are worth after that outage.
    worth = table.matrix[table.equations :][is_control].T @ prices[is_control]
    is_element = np.r_[own.controls[:, 1] != LEVEL, False][table.control]
    column, state = np.nonzero((np.abs(found.moves) > tolerance / 100) & is_element[:, None])
    place, number = own.controls[table.control[column]].T
    moves = records(
        table.after[column],
        state,
        area=areas[place],
        number=number,
        move=found.moves[column, state],
        price=worth[column, state],
    )
    return {BINDING: binding, MOVES: moves}
