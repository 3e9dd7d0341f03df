"""Ties: the branches whose ends lie in different areas."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.case import Case
from pypsa_ocd.inputs.grid import BRANCH_INDEX, flow_laws
from pypsa_ocd.inputs.networks import BRANCHES, CAPACITY, PASSIVE, active, ports, series


def find_ties(n: pypsa.Network) -> pd.DataFrame:
    """Return one row per port of a branch that lies outside the area of its `bus0`.

    The columns are `component`, `name`, `port`, `bus0`, `bus1` (the bus at that port), `area0`,
    `area1` and `impedance`, which is NaN on a tie without a flow law.
    """
    ends: list[pd.DataFrame] = []
    for component in BRANCHES:
        branches = active(n, component)
        for port in ports(n, component)[1:] if len(branches) or not ends else ():
            used = branches[branches[port].isin(n.buses.index)]
            columns = {"name": used.index, "bus0": used.bus0.array, "bus1": used[port].array}
            ends.append(
                pd.DataFrame({"component": component, "port": port, **columns}, dtype=object)
            )
    table = pd.concat(ends, ignore_index=True)
    table["area0"], table["area1"] = table.bus0.map(n.buses.area), table.bus1.map(n.buses.area)
    ties = table[table.area0 != table.area1].reset_index(drop=True)
    impedance = flow_laws(n).impedance.reindex(pd.MultiIndex.from_frame(ties[BRANCH_INDEX]))
    return ties.assign(impedance=np.where(ties.port == "bus1", impedance, np.nan))


def own_ties(case: Case) -> pd.DataFrame:
    """Return a row for each end of a tie in an `area` held apart, `owned` if that is `bus0`'s.

    Parallel circuits share their border quantities, under the name of the first: their `lead`.
    """
    ties = find_ties(case.network)
    passive = ties[ties.component.isin(PASSIVE) & (ties.impedance > 0)].sort_values("name")
    leads = passive.groupby(["component", "bus0", "bus1"])["name"].transform("first")
    ties["lead"] = leads.reindex(ties.index).fillna(ties["name"])
    ends = [ties.assign(area=ties.area0, owned=True), ties.assign(area=ties.area1, owned=False)]
    both = pd.concat(ends).sort_index(kind="stable")
    return both[both.area.isin(case.apart)].reset_index(drop=True)


def check_ties(n: pypsa.Network) -> None:
    """Refuse a flow law without impedance on a tie: areas measure its potential against it."""
    ties = find_ties(n)
    for tie in ties[ties.impedance == 0].to_dict("records"):
        is_ac = n.buses.carrier[tie["bus0"]] == "AC"
        dc_attr = "resistance" if tie["component"] == "Link" else "resistance r"
        raise InputError(
            f"{tie['component']} '{tie['name']}' ties area '{tie['area0']}' to '{tie['area1']}' "
            f"but has zero impedance: its {'reactance x' if is_ac else dc_attr} is 0. Give it "
            "one, or put both its buses in one area."
        )


def tie_parameters(
    n: pypsa.Network, component: str, names: pd.Index
) -> dict[str, dict[str, np.ndarray]]:
    """Return, by tie, the ratings that both its sides know, by snapshot."""
    size = CAPACITY[component]
    attrs = ["s_max_pu"] if component in PASSIVE else ["p_min_pu", "p_max_pu"]
    attrs += {"Link": ["efficiency"], "Transformer": ["phase_shift"]}.get(component, [])
    values = {
        attr: series(n, component, attr)[names].to_numpy().T
        for attr in (size, f"{size}_extendable", *attrs)
    }
    return {name: {attr: own[i] for attr, own in values.items()} for i, name in enumerate(names)}
