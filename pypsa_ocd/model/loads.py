"""Loads in real time: their own demand in each scenario, and shedding."""

import numpy as np

from pypsa_ocd.data.components import active
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import DEMAND
from pypsa_ocd.model.conventions import BALANCE
from pypsa_ocd.model.model import MarketModel, Stage


def define_demand_and_shedding(model: MarketModel) -> None:
    """Balance each bus against demand_s − shed_s.

    0 ≤ shed_s ≤ max(demand_s, 0),   at a cost of Σ_t w_t Σ_s π_s voll · shed_s

    Demand is −sign · p_set. Only loads at electric buses are shed, and none if voll is infinite.
    """
    loads = active(model.n, "Load")
    scheduled, actual = (
        -loads.sign.to_numpy(float)[:, None] * model.data(stage, *DEMAND, loads.index)
        for stage in Stage
    )
    balance = model.constraints[Stage.REAL_TIME, BALANCE][loads.bus]
    can_shed = model.case.voll < np.inf
    electric = loads.bus.isin(electric_buses(model.n, model.case.electric_carriers)).to_numpy()
    shed = model.add_variables(
        Stage.REAL_TIME,
        "Load-shed",
        loads.index,
        lower=0,
        upper=np.maximum(actual, 0),
        cost=model.weights * (model.case.voll if can_shed else 0.0),
        where=can_shed & electric & (actual > 0).any(axis=-1),
    )
    model.add_terms(balance, [(1.0, shed)])
    model.shift_limits(balance, actual - scheduled)
