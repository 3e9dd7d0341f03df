"""Activation costs: what a unit is charged for leaving its schedule, beyond its operating cost."""

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import BIDDERS
from pypsa_ocd.data.components import (
    ACTIVATION_ATTRS,
    CONTROLLABLE,
    DIRECTIONS,
    ports,
    rate_attr,
    series,
)
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import SIGN, net_power


def define_activation(model: MarketModel) -> None:
    """p_s − P = a↑_s − a↓_s,   a ≥ 0,   at a cost of Σ_t w_t Σ_s π_s e (c↑ a↑_s + c↓ a↓_s).

    e is the electric MW per MW of the unit's power. P gets a variable of its own, so that the
    scenarios depend on one more day-ahead variable per unit, also for storage.
    """
    if model.case.variant.foresight or model.case.has_legacy_rules:
        return
    for component in BIDDERS:
        c = model.n.c[component]
        if not any(attr in c.static or attr in c.dynamic for attr in ACTIVATION_ATTRS):
            continue
        bids = [series(model.n, component, attr).fillna(0.0) for attr in ACTIVATION_ATTRS]
        names = c.static.index[(bids[0] + bids[1]).any()]
        scheduled, actual = (net_power(model, stage, component, names) for stage in Stage)
        electric = _electric_power(model, component, names)
        costs = [(model.weights * bid[names].to_numpy())[..., None] * electric for bid in bids]
        charged = (actual[0][1] != scheduled[0][1]) & (costs[0] + costs[1]).any(axis=-1)

        name = f"{component}-activation"
        level = model.add_variables(Stage.DAY_AHEAD, f"{name}_base", names, where=charged)
        terms = [*scheduled, (-1.0, level)]
        model.add_constraints(Stage.DAY_AHEAD, f"{name}_base", names, terms, 0, 0, charged)
        terms = [*actual, (-1.0, level)]
        for way, cost in zip(DIRECTIONS, costs, strict=True):
            moved = model.add_variables(
                Stage.REAL_TIME, f"{name}_{way}", names, 0, cost=cost, where=charged
            )
            terms.append((-SIGN[way], moved))
        model.add_constraints(Stage.REAL_TIME, name, names, terms, 0, 0, charged)


def _electric_power(model: MarketModel, component: str, names: pd.Index) -> np.ndarray:
    """Return the MW that a unit feeds into electric buses, or draws from them if that is more."""
    units = model.n.c[component].static.loc[names]
    electric = electric_buses(model.n, model.case.electric_carriers)
    fed = drawn = np.zeros((1, len(names), 1))
    for port in ports(model.n, component):
        if component not in CONTROLLABLE:
            rate = units.sign.to_numpy(float)[:, None]
        elif (component, port) == ("Link", "bus0"):
            rate = -np.ones(1)
        else:
            rate = model.data(Stage.REAL_TIME, component, rate_attr(component, port), names)
        rate = np.where(units[port].isin(electric).to_numpy()[:, None], rate, 0.0)
        fed, drawn = fed + rate.clip(min=0), drawn - rate.clip(max=0)
    return np.maximum(fed, drawn)
