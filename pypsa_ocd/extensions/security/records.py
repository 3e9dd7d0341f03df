"""What an area writes down about security. It knows other areas' elements only by their numbers."""

import numpy as np
import pandas as pd

from pypsa_ocd.engine.agent import Acceptance
from pypsa_ocd.engine.solution import CHARGES
from pypsa_ocd.extensions.security.messages import TOLERANCE
from pypsa_ocd.extensions.security.reduced_grid import LEVEL
from pypsa_ocd.extensions.security.rows import ContingencyRows, PostOutageState
from pypsa_ocd.extensions.security.sensitivities import Sensitivities
from pypsa_ocd.extensions.security.settings import security_of
from pypsa_ocd.model.model import MarketModel

BINDING, MOVES, LEGEND, LEFT_OUT = "binding", "moves", "legend", "left_out"
OUTAGE = ["outage_component", "outage"]
_LEAST_PRICE = 1e-4  # of a typical one; below it lies the friction of moves


def standing_records(own: Sensitivities) -> dict[str, pd.DataFrame]:
    """Return what the area's numbers stand for, and the outages that it does not enforce."""
    area_grid = own.area_grid
    legend = area_grid.gauges.drop(columns="place").rename_axis("number").reset_index()
    return {
        LEGEND: legend.assign(area=own.areas[own.place]),
        LEFT_OUT: area_grid.left_out.rename("reason").reset_index().astype(str),
    }


def block_records(
    own: Sensitivities,
    table: ContingencyRows,
    found: PostOutageState,
    model: MarketModel,
    probabilities: np.ndarray,
    order: Acceptance,
) -> dict[str, pd.DataFrame]:
    """Return the limits that bind after the area's outages, and the moves that follow them.

    Prices are per MW and hour within their stage, where stage 0 is day-ahead and each scenario
    weighs as in `probabilities`.
    """
    areas, power, price = np.array(own.areas), order.power, order.price
    security, tolerance = security_of(model.case.options), TOLERANCE * power
    probabilities = np.r_[1.0, probabilities]
    weight = (model.weights * probabilities).ravel()
    prices = -found.duals / np.where(weight == 0, np.inf, weight)
    names = own.area_grid.branches.index[own.area_grid.outages[table.outages]]

    def records(outage: np.ndarray, state: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        snapshot, stage = np.divmod(state, len(probabilities))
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
        penalty=paid * (security.penalty or 0.0) * model.weights[state // len(probabilities), 0],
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
    renamed = {"outage_component": "component", "outage": "name", "penalty": "cost"}
    charges = binding.query("penalty > 0").rename(columns=renamed).assign(kind="security")
    return {BINDING: binding, MOVES: moves, CHARGES: charges}
