"""One stage of a result beside its inputs, all on the same rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CAPACITY, CONTROLLABLE, PASSIVE, STORAGE, ports, rate_attr
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.engine.solution import priced_probabilities, stage_index
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.tables import ResultData, context_of, stages_of

PORT_INDEX = ["component", "name", "port", "bus"]


def part(table: pd.DataFrame, component: str) -> pd.DataFrame:
    """Return one component's columns of a table by (component, name), even if it has none."""
    return table.loc[:, table.columns.get_level_values(0) == component].droplevel(0, axis=1)


class StageView:
    """Reads the public tables and the network, and nothing of the solver's."""

    def __init__(self, solved: ResultData, stage: Stage) -> None:
        self.solved, self.stage, self.tables = solved, stage, stages_of(solved)[stage]
        self.case = context_of(solved).case
        self.n, self.index = self.case.network, stage_index(self.case, stage)
        self.is_real_time = stage == Stage.REAL_TIME
        self.probabilities = (
            self.case.uncertainty.probabilities.to_numpy() if self.is_real_time else np.ones(1)
        )

    def given(self, component: str, attr: str) -> pd.DataFrame:
        """Return an input attribute."""
        known = self.case.uncertainty
        known = known if self.is_real_time else replace(known, data={})
        names = self.n.c[component].static.index
        values = known.values(self.n, component, attr, names).transpose(2, 0, 1)
        shape = len(self.probabilities), len(self.n.snapshots), len(names)
        return self.frame(np.broadcast_to(values, shape), names)

    def unless_tripped(self, component: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put zeros where a unit has tripped."""
        if (component, TRIPPED) not in self.case.uncertainty.data:
            return table
        return table.mask(self.given(component, TRIPPED)[table.columns] == 1, 0.0)

    def frame(self, cube: np.ndarray, columns: pd.Index) -> pd.DataFrame:
        """Label values by (scenario, snapshot, column)."""
        return pd.DataFrame(cube.reshape(len(self.index), len(columns)), self.index, columns)

    def cube(self, table: pd.DataFrame) -> np.ndarray:
        """Lay a table of this stage out by (scenario, snapshot, column)."""
        return table.to_numpy().reshape(
            len(self.probabilities), len(self.n.snapshots), table.shape[1]
        )

    def repeat(self, day_ahead: pd.DataFrame) -> pd.DataFrame:
        """Put a day-ahead table on this stage's rows."""
        return self.frame(
            np.tile(day_ahead.to_numpy(), (len(self.probabilities), 1)), day_ahead.columns
        )

    def expected(self, table: pd.DataFrame, as_priced: bool = False) -> pd.Series:
        """Sum a table over the snapshots' weights and the scenarios' probabilities."""
        probabilities = self.probabilities
        if as_priced and self.is_real_time:
            probabilities = priced_probabilities(context_of(self.solved).records, probabilities)
        weights = np.outer(probabilities, self.n.snapshot_weightings.objective).ravel()
        return table.mul(weights, axis=0).sum()

    def capacity(self, component: str) -> pd.DataFrame:
        """Return sizes: what was built of extendable assets, and 0 for inactive ones."""
        static, size = self.n.c[component].static, CAPACITY[component]
        sizes = self.given(component, size)
        built = static.index[static[f"{size}_extendable"]]
        if len(built):
            sizes = sizes.assign(**self.solved.capacities[component][built])
        return sizes.mask(np.broadcast_to(~static.active.to_numpy(bool), sizes.shape), 0.0)

    def power(self, component: str) -> pd.DataFrame:
        """Return PyPSA's `p`, or a line's `p0`; for a load, what is served."""
        names = self.n.c[component].static.index
        if component == "Generator":
            return self.tables.dispatch[names]
        if component != "Load":
            return part(
                self.tables.storage if component in STORAGE else self.tables.flows, component
            )[names]
        demand = self.given("Load", "p_set") * self.n.loads.active.to_numpy(bool)
        return (
            demand + self.solved.real_time.shed[names] / self.n.loads.sign
            if self.is_real_time
            else demand
        )

    def injections(self) -> pd.DataFrame:
        """Return the MW that each port of each asset feeds into its bus."""
        tables = []
        for component in ("Generator", "Load", *STORAGE, *PASSIVE, *CONTROLLABLE):
            static = self.n.c[component].static
            for port in ports(self.n, component) if len(static) else ():
                labels = static.index.to_frame().assign(
                    component=component, port=port, bus=static[port]
                )
                table = self.fed(component, port).set_axis(
                    pd.MultiIndex.from_frame(labels[PORT_INDEX]), axis=1
                )
                tables.append(table.loc[:, static[port].isin(self.n.buses.index).to_numpy()])
        return pd.concat(tables, axis=1)

    def fed(self, component: str, port: str) -> pd.DataFrame:
        """Return the MW that a component feeds into the bus at one of its ports."""
        fed = self._fed_without_losses(component, port)
        return fed - self.losses(component) / 2 if port in ("bus0", "bus1") else fed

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
        arriving = self.cube(power).copy()
        weights = self.n.snapshot_weightings.generators.to_numpy()
        for i in np.flatnonzero(c.static.get(f"delay{suffix}", 0) > 0):
            delay, cyclic = c.static[[f"delay{suffix}", f"cyclic_delay{suffix}"]].iloc[i]
            source, valid = c.get_delay_source_indexer(
                self.n.snapshots, weights, int(delay), bool(cyclic)
            )
            arriving[..., i] = arriving[:, source, i] * valid
        return self.frame(arriving, power.columns) * self.given(component, rate).fillna(0)

    def by_bus(self, injections: pd.DataFrame) -> pd.DataFrame:
        """Add injections up at each bus."""
        return (
            injections.T.groupby(level="bus")
            .sum()
            .T.reindex(columns=self.n.buses.index, fill_value=0.0)
        )
