"""The security records in an area's solution. They give other areas' elements only by number."""

import numpy as np
import pandas as pd

from pypsa_ocd.engine.agent import Acceptance, AreaAgent
from pypsa_ocd.engine.solution import CHARGES, Records
from pypsa_ocd.extensions.security.actions import PostOutageState
from pypsa_ocd.extensions.security.messages import TOLERANCE
from pypsa_ocd.extensions.security.outages import security_of
from pypsa_ocd.extensions.security.reduced_grid import VOLTAGE_LEVEL
from pypsa_ocd.extensions.security.sensitivities import Sensitivities

BINDING, MOVES, LEGEND, LEFT_OUT = "binding", "moves", "legend", "left_out"
OUTAGE = ["outage_component", "outage"]
_LEAST_PRICE = 1e-4  # of a typical one; less may come from the tie-breaking cost of actions


def static_records(sensitivities: Sensitivities) -> Records:
    """Return the area's monitored elements by number, and the outages that it does not enforce."""
    grid, area = sensitivities.grid, sensitivities.areas[sensitivities.area_index]
    legend = grid.elements.drop(columns="position").rename_axis("number").reset_index()
    left_out = grid.left_out.rename("reason").reset_index().astype(str)
    return {LEGEND: legend.assign(area=area), LEFT_OUT: left_out}


def block_records(
    agent: AreaAgent,
    sensitivities: Sensitivities,
    solved: PostOutageState,
    typical: Acceptance,
) -> Records:
    """Return the limits that bind after the area's outages, and the corrective actions.

    Stage 0 is day-ahead, and the scenarios follow. Prices are per MW and hour within their stage.
    """
    rows, slack = solved.rows, solved.slack
    model, areas = agent.base.draft(), np.array(sensitivities.areas)
    probabilities, tolerance = np.r_[1.0, agent.probabilities], TOLERANCE * typical.power
    weight = (model.weights * probabilities).ravel()
    prices = -solved.duals / np.where(weight == 0, np.inf, weight)
    names = sensitivities.grid.branches.index[sensitivities.grid.outages[rows.outages]]

    def table(outage: np.ndarray, state: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        snapshot, stage = np.divmod(state, len(probabilities))
        keys = {key: names.get_level_values(i)[outage].astype(str) for i, key in enumerate(OUTAGE)}
        return pd.DataFrame(dict(keys, stage=stage, snapshot=model.snapshots[snapshot], **columns))

    # An interior point leaves both slack and price positive. It binds if the slack is smaller.
    binds = slack / typical.power < prices / typical.price
    binds &= prices > _LEAST_PRICE * typical.price
    is_control, is_paid = rows.is_control, np.minimum(solved.excess, -slack) > tolerance
    row, state = np.nonzero((binds | is_paid) & ~is_control[:, None])
    number, area_index = np.divmod(rows.limit[row], len(areas))
    remaining = rows.remaining[row]
    paid = -(slack * is_paid)[row, state] * remaining + 0.0  # which turns −0.0 into 0.0
    penalty = security_of(model.case.options).penalty or 0.0
    binding = table(
        rows.outage[rows.equations + row],
        state,
        area=areas[area_index],
        number=number // 2,
        is_lower=number % 2,
        paid=paid,
        penalty=paid * penalty * model.weights[state // len(probabilities), 0],
        excess=-slack[row, state],
        price=prices[row, state] / remaining,
    )

    # An action's price is the shadow price of its control's own limits after that outage.
    action_prices = rows.matrix[rows.equations :][is_control].T @ prices[is_control]
    is_element = np.r_[sensitivities.controls[:, 1] != VOLTAGE_LEVEL, False][rows.control]
    column, state = np.nonzero((np.abs(solved.sources) > tolerance / 100) & is_element[:, None])
    area_index, number = sensitivities.controls[rows.control[column]].T
    moves = table(rows.after[column], state, area=areas[area_index], number=number)
    moves = moves.assign(move=solved.sources[column, state], price=action_prices[column, state])
    renamed = {"outage_component": "component", "outage": "name", "penalty": "cost"}
    charges = binding.query("penalty > 0").rename(columns=renamed).assign(kind="security")
    return {BINDING: binding, MOVES: moves, CHARGES: charges}
