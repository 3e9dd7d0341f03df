"""Having PyPSA build the day-ahead model of a case, for the market to extend."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.areas.ties import own_ties
from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.case import Case
from pypsa_ocd.inputs.native import join_native
from pypsa_ocd.inputs.networks import ASSETS, active, home_bus, ports, quiet, series, subset
from pypsa_ocd.inputs.uncertainty import AVAILABILITY, DEMAND
from pypsa_ocd.market.border import far_bus
from pypsa_ocd.market.formulation import Market, formulate


def build_market(case: Case) -> Market:
    """Build a case's market: PyPSA's model, the user's additions, then the market's."""
    with quiet():
        n = _modelled_network(case)
        if set(case.uncertainty.data) - {AVAILABILITY, DEMAND}:
            join_native(n, case.uncertainty.within(n))
        if case.extra_functionality is None:
            # The market writes its own flow laws. PyPSA's take most of its time on a large
            # grid, so they are built only where the user's code may look for them.
            n.cycle_matrix = _no_cycles
        try:
            model = n.optimize.create_model(
                linearized_unit_commitment=True,
                consistency_check=False,
                include_objective_constant=False,
            )
        except (ValueError, KeyError, NotImplementedError) as error:
            raise InputError(f"PyPSA cannot build a model of this network: {error}") from error
        if case.extra_functionality is not None:
            case.extra_functionality(n, n.snapshots)
        return formulate(case, model, n.scenario_weightings.weight.to_numpy(float))


def _no_cycles(**_: Any) -> pd.DataFrame:
    return pd.DataFrame()


def _modelled_network(case: Case) -> pypsa.Network:
    """Keep the active assets that a case owns, with its ties ending at buses of their own."""
    whole = case.network
    own = whole.buses.index[whole.buses.area.isin(case.areas)]
    keep = {c: active(whole, c).index.intersection(_at(whole, c, own)) for c in ASSETS}
    n = subset(whole, {**keep, "Bus": own})
    if case.apart and not (ties := own_ties(case).query("owned")).empty:
        ends = far_bus(ties)
        far = whole.buses.loc[ties.bus1].set_axis(ends)
        n.c.buses.static = pd.concat([n.buses, far[~ends.duplicated()]])
        n.buses.index.name = "name"
        for (component, port), own in ties.assign(end=ends).groupby(["component", "port"]):
            n.c[component].static.loc[own["name"], port] = own.end.to_numpy()
    _add_placeholders(n)
    if n.carriers.empty:  # an area without carriers still lists the constraints on them
        n.carriers[list(n.global_constraints.carrier_attribute.unique())] = 0.0
    return n


def _at(n: pypsa.Network, component: str, buses: pd.Index) -> pd.Index:
    return n.c[component].static.index[home_bus(n, component).isin(buses)]


def _add_placeholders(n: pypsa.Network) -> None:
    """Add generators of 0 MW, because PyPSA needs some cost, and a term in every balance."""
    attached = [n.c[c].static[ports(n, c)].to_numpy().ravel() for c in ASSETS if c != "Load"]
    buses = n.buses.index[~n.buses.index.isin(np.concatenate(attached))]
    priced = series(n, "Generator", "marginal_cost").any(axis=None)
    if buses.empty and not (priced and n.c.generators.piecewise["marginal_cost"].empty):
        buses = n.buses.index[:1]
    if not buses.empty:
        n.add("Generator", "placeholder at " + buses, bus=list(buses), marginal_cost=1.0)
