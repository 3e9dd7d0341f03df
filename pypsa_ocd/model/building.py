"""Building a case's market: PyPSA makes the day-ahead model, and `formulate` extends it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import Case, ExtraFunctionality
from pypsa_ocd.data.components import ASSETS, active, home_bus, ports, series
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.periods import in_service
from pypsa_ocd.data.scenarios.native import join_native
from pypsa_ocd.data.snapshots import prepend_relaxed_status
from pypsa_ocd.errors import InputError, quiet
from pypsa_ocd.model.conventions import BIG_M_HOOK, check_model, unexpected
from pypsa_ocd.model.formulation import Market, formulate
from pypsa_ocd.model.reserves import offer_reserves
from pypsa_ocd.model.template import StageTemplate, read_template

PLACEHOLDER = "placeholder at "  # before a bus's name, it names a generator of 0 MW


def build_market(case: Case, big_m: Mapping[str, float] | None = None) -> Market:
    """Build a case's market: PyPSA's model, the user's additions, then the market's."""
    with quiet():
        n, keywords = _modelled_network(case), {"linearized_unit_commitment": True}
        for extension in case.options:
            extension.before_build(n, keywords)
        prepend_relaxed_status(n)
        if case.uncertainty.native:
            join_native(n, case.uncertainty.within(n))
        extra = partial(_add_user_constraints, case) if case.extra_functionality else None
        template = build_template(n, case.network.snapshots, big_m or {}, keywords, extra)
        return formulate(case, template)


def build_template(
    n: pypsa.Network,
    snapshots: pd.Index,
    big_m: Mapping[str, float],
    keywords: Mapping[str, Any],
    extra_functionality: ExtraFunctionality | None,
) -> StageTemplate:
    """Have PyPSA build a network's model for some snapshots, with a big-M by component."""
    for component, value in big_m.items():
        if not hasattr(n.c[component], BIG_M_HOOK):
            raise unexpected(f"its components have no {BIG_M_HOOK}")
        setattr(n.c[component], BIG_M_HOOK, partial(float, value))
    if extra_functionality is None:
        # The market writes its own flow laws. PyPSA's take most of its time on a large
        # grid, so they are built only where the user's code may look for them.
        n.cycle_matrix = _no_cycles
    try:
        model = n.optimize.create_model(
            snapshots,
            multi_investment_periods=n.has_periods,
            consistency_check=False,
            include_objective_constant=False,
            **keywords,
        )
    except (ValueError, KeyError, NotImplementedError) as error:
        raise InputError(f"PyPSA cannot build a model of this network: {error}") from error
    check_model(model, n)
    if extra_functionality is not None:
        extra_functionality(n, n.snapshots if n.has_periods else snapshots)
    return read_template(model, snapshots, n.scenario_weightings.weight.to_numpy(float))


def _add_user_constraints(case: Case, n: pypsa.Network, snapshots: pd.Index) -> None:
    assert case.extra_functionality is not None
    offer_reserves(case, n)
    case.extra_functionality(n, snapshots)


def _no_cycles(**_: Any) -> pd.DataFrame:
    return pd.DataFrame()


def _modelled_network(case: Case) -> pypsa.Network:
    """Keep the active assets that a case owns, with the buses that its ties end at."""
    network, keep = case.network, {}
    ends: list[np.ndarray] = []
    lasting_ends: list[np.ndarray] = []  # of the assets that are in service in every period
    own_buses = network.buses.index[network.buses.area.isin(case.areas)]
    for component in (c for c in ASSETS if not network.c[c].static.empty):
        static = network.c[component].static
        owned = static.index[home_bus(network, component).isin(own_buses)]
        keep[component] = active(network, component).index.intersection(owned)
        if component != "Load":
            buses = static.loc[keep[component], ports(network, component)]
            ends.append(buses.to_numpy().ravel())
            lasts = in_service(network, component)[buses.index].all()
            lasting_ends.append(buses[lasts].to_numpy().ravel())
    reached, attached = (
        pd.Index(np.concatenate([own_buses[:0], *e])) for e in (ends, lasting_ends)
    )
    n = subset(network, {**keep, "Bus": own_buses.append(reached.unique())})
    _add_placeholders(n, own_buses, attached)
    if n.carriers.empty:  # an area without carriers still lists the constraints on them
        n.carriers[list(n.global_constraints.carrier_attribute.unique())] = 0.0
    return n


def _add_placeholders(n: pypsa.Network, own_buses: pd.Index, attached: pd.Index) -> None:
    """Add generators of 0 MW, because PyPSA needs some cost, and a term in every balance."""
    buses = own_buses[~own_buses.isin(attached)]
    priced = series(n, "Generator", "marginal_cost").any(axis=None)
    if buses.empty and not (priced and n.c.generators.piecewise["marginal_cost"].empty):
        buses = own_buses[:1]
    if not buses.empty:
        n.add("Generator", PLACEHOLDER + buses, bus=list(buses), marginal_cost=1.0)
