"""A stage of a result as a solved PyPSA network."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import ASSETS, BRANCHES, CAPACITY, PASSIVE, assign, ports
from pypsa_ocd.data.copying import subset
from pypsa_ocd.errors import InputError, listed, quiet
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData, context_of, reserves_by_component


def scenario_position(result: ResultData, scenario: Any) -> int:
    """Return a scenario's position. Labels are compared as text, so 1 and "1" both work."""
    names = context_of(result, whole=False).case.uncertainty.probabilities.index
    found = np.flatnonzero(names.map(str) == str(scenario))
    if not len(found):
        known = listed(names) or "none"
        raise InputError(f"There is no scenario '{scenario}'. The result has {known}.")
    return int(found[0])


def to_network(result: ResultData, scenario: Any = None) -> pypsa.Network:
    """Write the day-ahead stage, or one scenario, into a copy of the network."""
    context = context_of(result)
    position = 0 if scenario is None else scenario_position(result, scenario)
    view = StageView(result, Stage.DAY_AHEAD if scenario is None else Stage.REAL_TIME)
    with quiet():
        n = subset(context.case.network)

    def write(component: str, attr: str, table: pd.DataFrame) -> None:
        names = table.columns.astype(n.c[component].static.index.dtype).rename("name")
        values = view.cube(table)[position]
        n.c[component].dynamic[attr] = pd.DataFrame(values, n.snapshots, names, copy=True)

    if scenario is not None:
        context.case.uncertainty.write(n, np.arange(len(view.probabilities)) == position)
        assign(n, "Generator", "p_min_pu", pd.Series(0.0, result.real_time.spill.columns))
    for component in ASSETS:
        if component not in PASSIVE:
            write(component, "p", view.power(component))
        for port in ports(n, component) if component in BRANCHES else ():
            used = n.c[component].static[port].isin(n.buses.index).to_numpy()
            write(component, port.replace("bus", "p"), -view.fed(component, port) * used)
    scheduled = {name: view.repeat(table) for name, table in result.day_ahead.details.items()}
    for name, table in (scheduled | view.tables.details).items():
        component, attr = name.replace("phase_shift", "phase_shift_opt").split("-")
        write(component, attr, table)
    for component, tables in reserves_by_component(result).items():
        for way, table in tables.items():
            if not table.empty:
                write(component, f"reserve_{way}", view.repeat(table))

    injections, is_dc = view.injections(), (n.buses.carrier == "DC").to_numpy()
    is_line = injections.columns.get_level_values("component").isin(PASSIVE)
    write("Bus", "p", view.by_bus(injections.loc[:, ~is_line]))
    write("Bus", "marginal_price", view.tables.prices)
    # PyPSA keeps a DC bus's distance from its nominal voltage in v_ang.
    write("Bus", "v_ang", view.tables.potentials - is_dc)
    write("Bus", "v_mag_pu", 1 + (view.tables.potentials - 1) * is_dc)
    for component, size in CAPACITY.items():
        if not n.c[component].static.empty:
            n.c[component].static[f"{size}_opt"] = result.capacities[component]
    limits = n.global_constraints
    limits["mu"] = context.limit_prices.reindex(limits.index, fill_value=0.0)
    n._objective, n._objective_constant = result.objective, 0.0
    return n
