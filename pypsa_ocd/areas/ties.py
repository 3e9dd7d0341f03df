"""Ties: the branches whose ends lie in different areas."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import BRANCHES, CAPACITY, PASSIVE, active, ports, series
from pypsa_ocd.data.periods import in_service, period_starts
from pypsa_ocd.data.physics import flow_laws
from pypsa_ocd.errors import InputError


def find_ties(n: pypsa.Network) -> pd.DataFrame:
    """Return one row per port of a branch that lies outside the area of its `bus0`.

    The columns are `component`, `name`, `port`, `bus0`, `bus1` (the bus at that port), `area0`,
    `area1` and `impedance`, which is NaN on a tie without a flow law.
    """
    buses, area, rows = n.buses.index, n.buses.area.to_numpy(), []
    for component in BRANCHES:
        branches = active(n, component)
        home = buses.get_indexer(branches.bus0)
        for port in ports(n, component)[1:] if len(branches) else ():
            far = buses.get_indexer(branches[port])
            is_tie = (far >= 0) & (area[home] != area[far])
            end0, end1 = home[is_tie], far[is_tie]
            fields = branches.index[is_tie], buses[end0], buses[end1], area[end0], area[end1]
            rows += [(component, port, *tie) for tie in zip(*fields, strict=True)]
    impedance = flow_laws(n).impedance.to_dict() if rows else {}
    laws = [
        impedance.get((c, name), np.nan) if port == "bus1" else np.nan for c, port, name, *_ in rows
    ]
    columns = ["component", "port", "name", "bus0", "bus1", "area0", "area1"]
    return pd.DataFrame(rows, columns=columns, dtype=object).assign(impedance=np.array(laws, float))


def own_ties(case: Case) -> pd.DataFrame:
    """Return a row of `find_ties` for each tie end whose `area` is in `case.apart`.

    `owned` marks the end at `bus0`. Parallel circuits that serve in the same periods share their
    border quantities, which are named after the first circuit, their `lead`.
    """
    ties = find_ties(case.network)
    passive = ties[ties.component.isin(PASSIVE) & (ties.impedance > 0)].sort_values("name")
    service = {c: in_service(case.network, c)[period_starts(case.network)] for c in PASSIVE}
    periods = [
        service[tie.component][tie.name].to_numpy().tobytes() for tie in passive.itertuples()
    ]
    groups = passive.assign(periods=periods).groupby(["component", "bus0", "bus1", "periods"])
    leads = groups["name"].transform("first")
    ties["lead"] = leads.reindex(ties.index).fillna(ties["name"])
    ends = [ties.assign(area=ties.area0, owned=True), ties.assign(area=ties.area1, owned=False)]
    both = pd.concat(ends).sort_index(kind="stable")
    return both[both.area.isin(case.apart)].reset_index(drop=True)


def check_ties(n: pypsa.Network) -> None:
    """Refuse a tie with zero impedance, by which the areas scale the potentials at its ends."""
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
    """Return, by tie and attribute, the values per snapshot on which both areas must agree."""
    size = CAPACITY[component]
    attrs = ["s_max_pu"] if component in PASSIVE else ["p_min_pu", "p_max_pu"]
    attrs += {"Link": ["efficiency"], "Transformer": ["phase_shift"]}.get(component, [])
    attrs = [size, f"{size}_extendable", *attrs]
    values = {attr: series(n, component, attr)[names].to_numpy().T for attr in attrs}
    if n.has_periods:
        values["being in service"] = in_service(n, component)[names].to_numpy().T
    return {name: {attr: values[attr][i] for attr in values} for i, name in enumerate(names)}
