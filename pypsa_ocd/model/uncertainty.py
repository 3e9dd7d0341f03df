"""What is uncertain in real time: demand, with shedding; availability; and plants that trip."""

import re

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import active
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, CAN_TRIP, DEMAND, TRIPPED
from pypsa_ocd.model.conventions import BALANCE, GENERATOR_LIMITS, PIECEWISE, SHED
from pypsa_ocd.model.model import MarketModel, Stage, Term

# The rows that a tripped unit keeps: its reservoir still fills and drains; its cost curve holds.
_STILL_HOLDS = re.compile(
    rf"\w+-energy_balance|StorageUnit-(fix|ext)-state_of_charge-\w+|{PIECEWISE.pattern}"
)


def define_demand_and_shedding(model: MarketModel) -> None:
    """Balance each bus against demand_s − shed_s.

    0 ≤ shed_s ≤ max(demand_s, 0),   at a cost of Σ_t w_t Σ_s π_s voll · shed_s

    Demand is −sign · p_set. Only loads at electric buses are shed, and none if voll is infinite.
    """
    loads = active(model.n, "Load")
    scheduled, actual = (demand(model, stage, loads) for stage in Stage)
    balance = model.constraints[Stage.REAL_TIME, BALANCE][loads.bus]
    sheddable = loads.index.isin(sheddable_loads(model).index) & (actual > 0).any(axis=-1)
    most, cost = np.maximum(actual, 0), model.weights * np.nan_to_num(model.case.voll, posinf=0)
    shed = model.add_variables(Stage.REAL_TIME, SHED, loads.index, 0, most, cost, sheddable)
    model.add_terms(balance, [(1.0, shed)])
    model.shift_limits(balance, actual - scheduled)


def demand(model: MarketModel, stage: Stage, loads: pd.DataFrame) -> np.ndarray:
    """Return the MW that some loads draw, by (snapshot, load, scenario)."""
    return -loads.sign.to_numpy(float)[:, None] * model.data(stage, *DEMAND, loads.index)


def sheddable_loads(model: MarketModel) -> pd.DataFrame:
    """Return the active loads at electric buses, or none if voll is infinite."""
    loads, case = active(model.n, "Load"), model.case
    is_electric = loads.bus.isin(electric_buses(model.n, case.electric_carriers))
    return loads[is_electric & (case.voll < np.inf)]


def define_availability(model: MarketModel) -> None:
    """0 ≤ p_s ≤ availability_s · capacity. The rest is spilled, free of charge."""
    stage = Stage.REAL_TIME
    dispatch = model.variables[stage, "Generator-p"]
    names = model.case.uncertainty.names(AVAILABILITY).intersection(dispatch.names)
    for name, limits in model.constraints.of(stage):
        if GENERATOR_LIMITS.fullmatch(name):
            model.drop_constraints(limits.labels[:, limits.names.isin(names)])

    availability = model.data(stage, *AVAILABILITY, names)
    extendable = model.n.generators.p_nom_extendable[names].to_numpy()
    fixed = np.where(extendable, 0.0, model.n.generators.p_nom[names])[:, None]
    available = availability * np.where(availability > 0, fixed, 0.0)  # p_nom may be infinite
    terms: list[Term] = [(1.0, dispatch[names])]
    model.add_constraints(stage, "Generator-output", names, terms, lower=0)
    if extendable.any():
        terms = [*terms, (-availability, model.variables[stage, "Generator-p_nom"][names])]
    model.add_constraints(stage, "Generator-availability", names, terms, upper=available)


def define_trips(model: MarketModel) -> None:
    """p_s = 0 for a tripped unit.

    This replaces its schedule, reserves, ramp limits, minima, set points and final level.
    """
    stage = Stage.REAL_TIME
    for component in CAN_TRIP:
        if (names := model.case.uncertainty.names((component, TRIPPED))).empty:
            continue
        is_out = model.data(stage, component, TRIPPED, names)[0] == 1
        for attr in ("p", "p_dispatch", "p_store"):
            power = model.variables[stage, f"{component}-{attr}"][names]
            model.set_bounds(power, 0.0, 0.0, where=is_out)
        for name, family in model.constraints.of(stage):
            if name.startswith(f"{component}-") and not _STILL_HOLDS.fullmatch(name):
                unit = names.get_indexer(family.names)
                rows = family.labels[:, unit >= 0]
                model.set_limits(rows, -np.inf, np.inf, where=is_out[unit[unit >= 0]])
