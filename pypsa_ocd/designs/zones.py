"""A design's zones on a grid: which buses they merge, and which branches lie between them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.bids import BIDDERS, grid_branches
from pypsa_ocd.data.case import Case, bus_labels
from pypsa_ocd.data.components import CAPACITY, PASSIVE, ports, series
from pypsa_ocd.data.physics import BRANCH_INDEX, electric_buses, storage_buses
from pypsa_ocd.data.scenarios.uncertainty import match_snapshots
from pypsa_ocd.data.snapshots import extendable
from pypsa_ocd.designs.sequential import NTC, Sequential
from pypsa_ocd.errors import InputError, listed


@dataclass(frozen=True, eq=False)
class ZonalGrid:
    """A network with the zone of each bus. One that needs no zone may have ""."""

    n: pypsa.Network
    zones: pd.Series

    @cached_property
    def buses(self) -> pd.Series:
        """The zone of each AC or DC bus. Only those are merged."""
        ends = [self.n.c[c].static[end] for c in PASSIVE for end in ("bus0", "bus1")]
        is_grid = self.n.buses.carrier.isin(["AC", "DC"])
        return self.zones[self.n.buses.index[is_grid | is_grid.index.isin(np.concatenate(ends))]]

    @cached_property
    def names(self) -> pd.Index:
        """The zones."""
        return pd.Index(sorted(self.buses.unique()), dtype=object, name="zone")

    @cached_property
    def branches(self) -> pd.DataFrame:
        """The branches with a flow law, and then the converters and HVDC links, with their zones.

        A Link with a delay counts as a plant instead.
        """
        delayed = [("Link", name) for name in self.n.links.index[self.n.links.delay != 0]]
        table = grid_branches(self.n)
        table = table[table.impedance.notna() | ~table.index.isin(delayed)]
        return table.assign(zone0=table.bus0.map(self.zones), zone1=table.bus1.map(self.zones))

    @cached_property
    def between(self) -> pd.DataFrame:
        """The branches between zones."""
        return self.branches[self.branches.zone0 != self.branches.zone1]

    def is_dc(self, branches: pd.DataFrame) -> np.ndarray:
        """Mark the Links, and the lines of DC grids."""
        is_link = branches.index.get_level_values("component") == "Link"
        return is_link | (branches.bus0.map(self.n.buses.carrier) == "DC").to_numpy()

    def ratings(self, branches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most flow, by (snapshot, branch)."""
        least, most = np.zeros((2, len(self.n.snapshots), len(branches)))
        for component, at in branches.groupby(level="component").indices.items():
            names = branches.index.get_level_values("name")[at]
            given = partial(series, self.n, str(component))
            size = given(CAPACITY[str(component)])[names]
            for side, attr, sign in ((least, "p_min_pu", -1), (most, "p_max_pu", 1)):
                share = given(attr) if component == "Link" else sign * given("s_max_pu")
                side[:, at] = (share[names] * size).fillna(0.0)
        return least, most

    def exports(self, flows: pd.DataFrame) -> pd.DataFrame:
        """Return what flows out of each zone, without any losses, given flows by branch."""
        between = self.between
        signs = np.equal.outer(between.zone0.to_numpy(), self.names.to_numpy()).astype(float)
        signs -= np.equal.outer(between.zone1.to_numpy(), self.names.to_numpy())
        return pd.DataFrame(flows[between.index].to_numpy(float) @ signs, flows.index, self.names)


def align_design(design: Sequential, case: Case, given: pypsa.Network) -> Sequential:
    """Refuse what cannot work. Return the design with `zones` by bus, and limits by snapshot."""
    n = case.network
    if case.options.keywords()["risk"] or given.has_risk_preference:
        raise InputError("risk cannot be used with a design: its auction knows no scenario.")
    if n.has_periods:
        raise InputError("A design cannot be used with investment periods.")
    if names := extendable(n):
        raise InputError(
            f"A design cannot be used with extendable capacities ({listed(names)}). Fix their "
            "sizes; fix_capacities() and --fix-capacities do so for a solved network."
        )
    zones = design.zones
    if isinstance(zones, str) and zones in given.buses:  # the case's own "area" may differ from it
        zones = given.buses[zones].groupby(level=-1).first()
    zones = bus_labels(n, "area" if zones is None else zones, "zones")
    needed = electric_buses(n, case.electric_carriers).difference(storage_buses(n))
    if len(missing := needed[zones[needed] == ""]):
        raise InputError(f"Bus {listed(missing)} has no zone. Give each electric bus one.")
    if isinstance(design.redispatch_cost, str):
        _check_cost_column(n, design.redispatch_cost)
    coupling = design.coupling
    if isinstance(coupling, NTC) and coupling.limits:
        coupling = replace(coupling, limits=_align_limits(coupling.limits, ZonalGrid(n, zones)))
    return replace(design, zones=zones, coupling=coupling)


def home_zones(grid: ZonalGrid, electric: pd.Index) -> pd.Series:
    """Return the zone of each unit's or load's first electric port, by (component, name), or ""."""
    found = {}
    usable = grid.zones[electric].loc[lambda zones: zones != ""]
    for component in (*BIDDERS, "Load"):
        static = grid.n.c[component].static
        by_port = static[ports(grid.n, component)].apply(
            lambda port: port.map(usable).astype(object)
        )
        found[component] = by_port.bfill(axis=1).iloc[:, 0].fillna("")
    return pd.concat(found, names=BRANCH_INDEX)


def _check_cost_column(n: pypsa.Network, column: str) -> None:
    holders = [c for c in BIDDERS if column in n.c[c].static or column in n.c[c].dynamic]
    if not holders:
        raise InputError(
            f"redispatch_cost names the column '{column}', which no generator, storage unit, "
            "Store, Link or Process has."
        )
    for component in holders:
        try:
            costs = series(n, component, column).fillna(0.0)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The column '{column}' of {component} holds text: {error}."
            ) from error
        if (is_bad := ((costs < 0) | np.isinf(costs)).any()).any():
            raise InputError(
                f"{component} {listed(costs.columns[is_bad])} has a negative or infinite {column}."
            )


def _align_limits(limits: dict, grid: ZonalGrid) -> dict[tuple[str, str], pd.Series]:
    """Return each limit by snapshot, labelled as text."""
    ends, snapshots = grid.between[["zone0", "zone1"]].to_numpy(), grid.n.snapshots
    borders, aligned = {*map(tuple, ends), *map(tuple, ends[:, ::-1])}, {}
    for (start, end), mw in limits.items():
        if (start, end) not in borders:
            others = sorted(other for zone, other in borders if zone == start)
            hint = f"The zones are {listed(grid.names)}."
            if start in grid.names and end in grid.names:
                hint = f"'{start}' borders on {listed(others) or 'none'}."
            raise InputError(
                f"limits names a border from '{start}' to '{end}', which does not exist. {hint}"
            )
        if isinstance(mw, pd.Series):
            mw = mw.set_axis(match_snapshots(mw.index, snapshots))
            absent = snapshots[~snapshots.isin(mw.index)].append(mw.index[mw.index.duplicated()])
            if len(absent):
                raise InputError(
                    f"The limit from '{start}' to '{end}' needs exactly one value for snapshot "
                    f"{listed(absent)}."
                )
        aligned[start, end] = pd.Series(mw, snapshots, float).set_axis(snapshots.map(str))
    return aligned
