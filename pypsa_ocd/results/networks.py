"""A stage of a result, or its expected operation, as a solved PyPSA network."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import (
    ASSETS,
    BRANCHES,
    CAPACITY,
    LEVEL,
    PASSIVE,
    active,
    assign,
    ports,
    series,
)
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.periods import growth_limits
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.errors import InputError, listed, quiet, warn
from pypsa_ocd.results.stage_view import StageView, stage_views
from pypsa_ocd.results.tables import ResultData, context_of, reserves_by_component

_NO_SHADOW_PRICES = (
    "This result was stored by an earlier release, which kept no shadow prices of limits. So the "
    "network has no mu_upper, mu_lower and the like. Clear the market again to get them."
)


def scenario_position(result: ResultData, scenario: Any) -> int:
    """Return a scenario's position. Labels are compared as text, so 1 and "1" both work."""
    names = context_of(result, whole=False).case.uncertainty.probabilities.index
    found = np.flatnonzero(names.map(str) == str(scenario))
    if not len(found):
        known = listed(names) or "none"
        raise InputError(f"There is no scenario '{scenario}'. The result has {known}.")
    return int(found[0])


def cleared_network(result: ResultData) -> pypsa.Network:
    """Return a copy of the network's inputs."""
    with quiet():
        return subset(context_of(result, whole=False).case.network, with_shapes=True)


def to_network(result: ResultData, scenario: Any = None, expected: bool = False) -> pypsa.Network:
    """Write the day-ahead stage, one scenario, or their mean, into a copy of the network."""
    if expected and scenario is not None:
        raise InputError("to_network() takes a scenario or expected=True, but not both.")
    view = stage_views(result)[-1 if expected or scenario is not None else 0]
    weights = view.probabilities
    if scenario is not None:
        weights = np.eye(len(weights))[scenario_position(result, scenario)]
    n = cleared_network(result)
    if view.is_real_time:
        _write_uncertain_inputs(view, weights, n)
    for (component, attr), table in SolutionTables(view, weights).read().items():
        n.c[component].dynamic[attr] = table.reindex(n.snapshots)
    write_totals(result, n)
    return n


def write_totals(result: ResultData, n: pypsa.Network, constant: float = 0.0) -> None:
    """Write the sizes, the limits' prices, and the objective less its `constant`."""
    for component, size in CAPACITY.items():
        if not (static := n.c[component].static).empty:
            names = static.index.get_level_values("name")
            static[f"{size}_opt"] = result.capacities[component].reindex(names).to_numpy()
    _write_limit_prices(result, n)
    n._objective, n._objective_constant = result.objective - constant, constant
    n._multi_invest = int(n.has_periods)


def _write_limit_prices(result: ResultData, n: pypsa.Network) -> None:
    """Set `mu` of the global constraints. A user's own rows of that kind are added to them."""
    prices, limits = context_of(result).limit_prices, n.global_constraints
    prices = prices.drop(growth_limits(context_of(result).case.network).index, errors="ignore")
    for name in () if n.has_scenarios else prices.index.difference(limits.index):
        limits.loc[name] = None
    limits["mu"] = prices.reindex(limits.index.get_level_values(-1), fill_value=0.0).to_numpy()


def _write_uncertain_inputs(view: StageView, weights: np.ndarray, n: pypsa.Network) -> None:
    """Set the inputs so that PyPSA's statistics give the mean curtailment and cost."""
    uncertainty, mean = view.case.uncertainty, partial(view.mean, weights=weights)
    uncertainty.write(n, weights)
    uncertain = view.solved.real_time.spill.columns
    available = view.unless_tripped("Generator", view.given(*AVAILABILITY)[uncertain])
    if len(uncertain):
        assign(n, *AVAILABILITY, mean(available))
    assign(n, "Generator", "p_min_pu", pd.Series(0.0, uncertain))
    for component in ASSETS:  # a cost that differs by scenario is weighted by the output there
        if len(names := uncertainty.names((component, "marginal_cost"))):
            cost = view.given(component, "marginal_cost")[names]
            power = view.tables.details.get(f"{component}-p_dispatch", view.power(component))
            power = power.reindex(columns=names, fill_value=0.0)
            total = mean(power).where(lambda table: table != 0)
            assign(n, component, "marginal_cost", (mean(cost * power) / total).fillna(mean(cost)))


class SolutionTables:
    """PyPSA's outputs by snapshot, as the mean of a stage's scenarios under some `weights`."""

    def __init__(self, view: StageView, weights: np.ndarray) -> None:
        self._view, self._weights = view, weights
        self._tables: dict[tuple[str, str], pd.DataFrame] = {}

    def read(self) -> dict[tuple[str, str], pd.DataFrame]:
        """Return what `n.optimize(assign_all_duals=True)` writes, by (component, attribute)."""
        view, n, result = self._view, self._view.n, self._view.solved
        for component in ASSETS:
            if component not in PASSIVE:
                self._add(component, "p", view.power(component))
            for port in ports(n, component) if component in BRANCHES else ():
                used = n.c[component].static[port].isin(n.buses.index).to_numpy()
                self._add(component, port.replace("bus", "p"), -view.fed(component, port) * used)
        scheduled = {name: view.repeat(table) for name, table in result.day_ahead.details.items()}
        for name, table in (scheduled | view.tables.details).items():
            component, attr = name.replace("phase_shift", "phase_shift_opt").split("-")
            self._add(component, attr, table)
        for component, tables in reserves_by_component(result).items():
            for way, table in tables.items():
                if not table.empty:
                    self._add(component, f"reserve_{way}", view.repeat(table))
        self._add_buses()
        self._add_shadow_prices()
        return self._tables

    def _add_buses(self) -> None:
        view = self._view
        injections, is_dc = view.injections(), (view.n.buses.carrier == "DC").to_numpy()
        is_line = injections.columns.get_level_values("component").isin(PASSIVE)
        self._add("Bus", "p", view.by_bus(injections.loc[:, ~is_line]))
        self._add("Bus", "marginal_price", view.tables.prices)
        # PyPSA keeps a DC bus's distance from its nominal voltage in v_ang.
        self._add("Bus", "v_ang", view.tables.potentials - is_dc)
        self._add("Bus", "v_mag_pu", 1 + (view.tables.potentials - 1) * is_dc)

    def _add_shadow_prices(self) -> None:
        view = self._view
        if (table := view.tables.shadow_prices) is None:
            warn(_NO_SHADOW_PRICES)
            return
        found = set(table.columns.droplevel("name"))
        for component, attribute in sorted(found | _limits_of(view.n)):
            names = view.n.c[component].static.index
            duals = table[component][attribute] if (component, attribute) in found else table[[]]
            self._add(component, attribute, duals.reindex(columns=names, fill_value=0.0))

    def _add(self, component: str, attr: str, table: pd.DataFrame) -> None:
        names = table.columns.astype(self._view.n.c[component].static.index.dtype).rename("name")
        mean = self._view.mean(table, self._weights)
        self._tables[component, attr] = mean.set_axis(names, axis=1)


def _limits_of(n: pypsa.Network) -> set[tuple[str, str]]:
    """Return the (component, attribute) of each shadow price that PyPSA writes, even if it is 0."""
    found = set()
    for component in (c for c in CAPACITY if len(active(n, c))):
        attributes = ["lower", "upper"] + ["energy_balance"] * (component in LEVEL)
        for attrs in (["p_set"], ["state_of_charge_set"], ["ramp_limit_up", "ramp_limit_down"]):
            if any(series(n, component, attr).notna().any(axis=None) for attr in attrs):
                attributes += attrs
        found |= {(component, f"mu_{attr}") for attr in attributes}
    return found
