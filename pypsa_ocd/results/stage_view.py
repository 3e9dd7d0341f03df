"""One stage of a result together with its input data, as tables with the same rows."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import (
    CAPACITY,
    CONTROLLABLE,
    LEVEL,
    PASSIVE,
    STORAGE,
    ports,
    rate_attr,
)
from pypsa_ocd.data.periods import (
    cost_weights,
    hours_of,
    in_period,
    in_service,
    period_starts,
    period_weights,
)
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.engine.solution import priced_probabilities, stage_index
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.tables import ResultData, context_of, stages_of

PORT_INDEX = ["component", "name", "port", "bus"]


def of_component(table: pd.DataFrame, component: str) -> pd.DataFrame:
    """Return one component's columns of a table by (component, name), even if it has none."""
    return table.loc[:, table.columns.get_level_values(0) == component].droplevel(0, axis=1)


class StageView:
    """Reads a stage from the public tables of a result (`solved`) and from its network (`n`).

    Its tables have the rows `index`. The day-ahead stage counts as one scenario of probability 1.
    """

    def __init__(self, result: ResultData, stage: Stage) -> None:
        self.solved, self.stage, self.tables = result, stage, stages_of(result)[stage]
        self.case = context_of(result).case
        self.n, self.index = self.case.network, stage_index(self.case, stage)
        self.is_real_time = stage == Stage.REAL_TIME
        probabilities = self.case.uncertainty.probabilities.to_numpy()
        self.probabilities = probabilities if self.is_real_time else np.ones(1)

    @cached_property
    def electric(self) -> pd.Index:
        """The electric buses."""
        return electric_buses(self.n, self.case.electric_carriers)

    def given(self, component: str, attr: str) -> pd.DataFrame:
        """Return an input attribute, with each scenario's values in real time."""
        uncertainty = self.case.uncertainty
        uncertainty = uncertainty if self.is_real_time else replace(uncertainty, data={})
        names = self.n.c[component].static.index
        values = uncertainty.values(self.n, component, attr, names).transpose(2, 0, 1)
        shape = len(self.probabilities), len(self.n.snapshots), len(names)
        return self.frame(np.broadcast_to(values, shape), names)

    def absolute(self, component: str, attr: str) -> pd.DataFrame:
        """Return a per-unit attribute times the capacity, in MW or MWh."""
        return self.given(component, attr) * self.capacity(component)

    def unless_tripped(self, component: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put zeros where a unit has tripped."""
        if (component, TRIPPED) not in self.case.uncertainty.data:
            return table
        return table.mask(self.given(component, TRIPPED)[table.columns] == 1, 0.0)

    def frame(self, cube: np.ndarray, columns: pd.Index) -> pd.DataFrame:
        """Turn an array by (scenario, snapshot, column) into a table of this stage."""
        return pd.DataFrame(cube.reshape(len(self.index), len(columns)), self.index, columns)

    def cube(self, table: pd.DataFrame) -> np.ndarray:
        """Turn a table of this stage into an array by (scenario, snapshot, column)."""
        shape = len(self.probabilities), len(self.n.snapshots), table.shape[1]
        return table.to_numpy().reshape(shape)

    def repeat(self, day_ahead: pd.DataFrame) -> pd.DataFrame:
        """Repeat a day-ahead table for each of this stage's scenarios."""
        values = np.tile(day_ahead.to_numpy(), (len(self.probabilities), 1))
        return self.frame(values, day_ahead.columns)

    def expected(self, table: pd.DataFrame, as_priced: bool = False) -> pd.Series:
        """Return Σ_s π_s Σ_t w_t · table. With `as_priced`, π is risk-adjusted, as in prices."""
        probabilities = self.probabilities
        if as_priced and self.is_real_time:
            probabilities = priced_probabilities(context_of(self.solved).records, probabilities)
        weights = np.outer(probabilities, cost_weights(self.n)).ravel()
        return table.mul(weights, axis=0).sum()

    def energy(self, power: pd.DataFrame) -> pd.Series:
        """Return the expected MWh of a table of MW. Unlike money, they are not discounted."""
        return power.mul(np.outer(self.probabilities, hours_of(self.n)).ravel(), axis=0).sum()

    def in_service(self, component: str) -> pd.DataFrame:
        """Mark the assets that are active, built and not yet retired."""
        return self.repeat(in_service(self.n, component)).astype(bool)

    def mean(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> pd.DataFrame:
        """Return a table's mean over the scenarios that have a value, by default by probability."""
        weights = self.probabilities if weights is None else weights
        cube, weights = self.cube(table)[weights > 0].astype(float), weights[weights > 0]
        known = np.tensordot(weights, ~np.isnan(cube), 1)
        total = np.tensordot(weights, np.where(np.isnan(cube), 0.0, cube), 1)
        mean = total / np.where(known > 0, known, np.nan)
        return pd.DataFrame(mean, self.n.snapshots, table.columns)

    def capacity(self, component: str) -> pd.DataFrame:
        """Return sizes: what was built of extendable assets, and 0 for those not in service."""
        static, size = self.n.c[component].static, CAPACITY[component]
        sizes = self.given(component, size)
        built = static.index[static[f"{size}_extendable"]]
        if len(built):
            sizes = sizes.assign(**self.solved.capacities[component][built])
        return sizes.where(self.in_service(component), 0.0)

    def power(self, component: str) -> pd.DataFrame:
        """Return PyPSA's `p`, or a line's `p0`; for a load, what is served."""
        names = self.n.c[component].static.index
        if component == "Generator":
            return self.tables.dispatch[names]
        if component != "Load":
            table = self.tables.storage if component in STORAGE else self.tables.flows
            return of_component(table, component)[names]
        demand = self.given("Load", "p_set") * self.n.loads.active.to_numpy(bool)
        return demand + self.shed() / self.n.loads.sign

    def shed(self) -> pd.DataFrame:
        """Return the MW that each load is not served."""
        shed = (self.solved.real_time if self.is_real_time else self.solved.day_ahead).shed
        return shed.reindex(columns=self.n.loads.index, fill_value=0.0)

    def sheddable(self) -> pd.DataFrame:
        """Return the most MW that each load may be shed: its electric demand, at a finite voll."""
        loads = self.n.loads
        may_shed = loads.active & loads.bus.isin(self.electric) & (self.case.voll < np.inf)
        return (self.given("Load", "p_set") * -loads.sign * may_shed).clip(lower=0)

    def run_down(self, component: str, names: pd.Index, period: float = np.nan) -> np.ndarray:
        """Return how far storage ends below its initial level, by (scenario, name).

        As in PyPSA's global constraints, a unit that starts anew in each period counts in each of
        the period's years. With a `period`, the level is that at its end.
        """
        n, attr = self.n, LEVEL[component]
        levels = self.cube(self.tables.details[f"{component}-{attr}"][names])
        used = self.cube(self.given(component, f"{attr}_initial")[names]) - levels
        counted = in_service(n, component)[names].to_numpy(bool) & in_period(n, period)[:, None]
        is_last = counted & ~np.r_[counted[1:], np.zeros_like(counted[:1])]
        anew = n.c[component].static[f"{attr}_initial_per_period"][names].to_numpy(bool)
        years = period_weights(n, "years") * np.r_[period_starts(n)[1:], True]
        return (used * np.where(anew, counted * years[:, None], is_last)).sum(axis=1)

    def injections(self) -> pd.DataFrame:
        """Return the MW that each port of each asset feeds into its bus."""
        tables = []
        for component in ("Generator", "Load", *STORAGE, *PASSIVE, *CONTROLLABLE):
            static = self.n.c[component].static
            for port in ports(self.n, component) if len(static) else ():
                keys = static.index.to_frame().assign(component=component, port=port)
                columns = pd.MultiIndex.from_frame(keys.assign(bus=static[port])[PORT_INDEX])
                table = self.fed(component, port).set_axis(columns, axis=1)
                tables.append(table.loc[:, static[port].isin(self.n.buses.index).to_numpy()])
        return pd.concat(tables, axis=1)

    def fed(self, component: str, port: str) -> pd.DataFrame:
        """Return the MW that a component feeds into the bus at one of its ports."""
        fed = self._fed_without_losses(component, port)
        return fed - self.losses(component) / 2 if port in ("bus0", "bus1") else fed

    def per_mw(self, component: str, port: str) -> pd.DataFrame:
        """Return what one more MW of each unit's power feeds into a port, in the same snapshot."""
        if component not in CONTROLLABLE:
            return self.given(component, "sign")
        if (component, port) == ("Link", "bus0"):
            return pd.DataFrame(-1.0, self.index, self.n.links.index)
        rate = rate_attr(component, port)
        delay = self.given(component, re.sub("rate|efficiency", "delay", rate))
        return self.given(component, rate).fillna(0.0).mask(delay > 0, 0.0)

    def losses(self, component: str) -> pd.DataFrame:
        """Return the MW that each branch loses."""
        table = self.tables.details.get(f"{component}-loss", pd.DataFrame(index=self.index))
        return table.reindex(columns=self.n.c[component].static.index, fill_value=0.0).astype(float)

    def _fed_without_losses(self, component: str, port: str) -> pd.DataFrame:
        c, power = self.n.c[component], self.power(component)
        if port == "bus":
            return power * c.static.sign
        if component in PASSIVE or (component == "Link" and port == "bus0"):
            return -power if port == "bus0" else power
        rate = rate_attr(component, port)
        suffix = rate.removeprefix("rate").removeprefix("efficiency")
        arriving, snapshots = self.cube(power).copy(), self.n.snapshots
        weights = self.n.snapshot_weightings.generators.to_numpy()
        for i in np.flatnonzero(c.static.get(f"delay{suffix}", 0) > 0):
            delay, cyclic = c.static[[f"delay{suffix}", f"cyclic_delay{suffix}"]].iloc[i]
            source, valid = c.get_delay_source_indexer(snapshots, weights, int(delay), bool(cyclic))
            arriving[..., i] = arriving[:, source, i] * valid
        return self.frame(arriving, power.columns) * self.given(component, rate).fillna(0)

    def by_bus(self, injections: pd.DataFrame) -> pd.DataFrame:
        """Add injections up at each bus."""
        sums = injections.T.groupby(level="bus").sum().T
        return sums.reindex(columns=self.n.buses.index, fill_value=0.0)


def stage_views(result: ResultData) -> list[StageView]:
    """Return the day-ahead view, and then the real-time one if the market has scenarios."""
    return [StageView(result, stage) for stage in stages_of(result)]
