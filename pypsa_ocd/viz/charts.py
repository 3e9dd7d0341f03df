"""Time series of some areas or of all, as data for the plots and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.bids import reserve_columns
from pypsa_ocd.data.case import area_name
from pypsa_ocd.data.components import DIRECTIONS, LEVEL, PASSIVE
from pypsa_ocd.data.physics import ELECTRICITY, energy_carriers, storage_buses
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.viz.style import area_colours, carrier_colours

KINDS = ("prices", "dispatch", "wind", "reserves", "storage", "exchanges")
_NOISE = 5e-3  # MW; a series that never reaches this is left out


@dataclass(frozen=True, eq=False)
class Chart:
    """Tables by snapshot: `stacked` bars, `lines`, and a `band` between two columns."""

    title: str
    unit: str
    stacked: pd.DataFrame = field(default_factory=pd.DataFrame)
    lines: pd.DataFrame = field(default_factory=pd.DataFrame)
    band: pd.DataFrame = field(default_factory=pd.DataFrame)
    colours: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to draw."""
        return self.stacked.empty and self.lines.empty


class Charts:
    """Makes each of the `KINDS` of chart, for the buses of one carrier."""

    def __init__(self, result: ResultData) -> None:
        self._result = result
        self._views = stage_views(result)
        self._n = n = self._views[0].n
        self._carried = energy_carriers(n, self._views[0].electric)
        self._injections = self._views[0].injections()
        self._ports = ports = self._injections.columns.to_frame(index=False)
        ports["carrier"] = self._carriers(ports.component, ports["name"])
        grid = ports.bus.map(n.buses.carrier.replace("DC", "AC"))
        is_within = grid.groupby([ports.component, ports["name"]]).transform("nunique") == 1
        ports["is_plant"] = ~(
            ports.component.isin(PASSIVE) | ((ports.component == "Link") & is_within)
        )
        self._ties = find_ties(n)

    @property
    def carriers(self) -> list[str]:
        """What the buses carry, electricity first."""
        return sorted(self._carried.unique(), key=lambda name: (name != ELECTRICITY, name))

    def chart(self, kind: str, area: object = None, carrier: str | None = None) -> Chart:
        """Return a chart of one area, of a list of areas together, or of all."""
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f"There is no chart '{kind}'. Choose one of {', '.join(KINDS)}.")
        if (carrier := carrier or self.carriers[0]) not in self.carriers:
            raise InputError(
                f"No bus carries '{carrier}'. The network has {listed(self.carriers)}."
            )
        areas = self.areas(area)
        buses = self._n.buses.index[self._n.buses.area.isin(areas) & (self._carried == carrier)]
        chart = getattr(self, f"_{kind}")(buses, areas)
        return (
            replace(chart, title=f"{carrier}: {chart.title}") if len(self.carriers) > 1 else chart
        )

    def areas(self, area: Any) -> list[str]:
        """Return the names of one area, of a list of areas, or with None of all."""
        known = self._views[0].case.areas
        given = known if area is None else as_list(area)
        names = list(dict.fromkeys(area_name(a) if np.isscalar(a) else str(a) for a in given))
        if not names:
            raise InputError("The list of areas is empty. Pass None for all of them.")
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"There is no area {listed(unknown)}. The result has {listed(known)}.")
        return names

    def _prices(self, buses: pd.Index, _: list[str]) -> Chart:
        title = "Prices, as means over the buses"
        if buses.empty:
            return Chart(title, "per MWh")
        if len(in_grid := buses.difference(storage_buses(self._n))):
            buses = in_grid
        lines, band = {"day-ahead": self._result.day_ahead.prices[buses].mean(axis=1)}, {}
        for view in self._views[1:]:
            means = view.cube(view.tables.prices[buses].mean(axis=1).to_frame())
            means = means[view.probabilities > 0, :, 0]
            band = {"lowest scenario": means.min(axis=0), "highest scenario": means.max(axis=0)}
        return Chart(title, "per MWh", lines=self._frame(lines), band=self._frame(band))

    def _dispatch(self, buses: pd.Index, _: list[str]) -> Chart:
        ports = self._ports
        here = ports.is_plant & ports.bus.isin(buses)
        is_load = ports.component == "Load"
        stacked = self._sum(self._injections, ports.carrier, here & ~is_load)
        load = -self._injections.loc[:, (here & is_load).to_numpy()].sum(axis=1)
        lines, colours = self._frame({"load": load}), carrier_colours(self._n, stacked.columns)
        return Chart("Day-ahead dispatch", "MW", stacked, lines, colours=colours)

    def _wind(self, buses: pd.Index, _: list[str]) -> Chart:
        n, spill, title = self._n, self._result.real_time.spill, "Uncertain generators"
        names = spill.columns[n.generators.bus[spill.columns].isin(buses)]
        if names.empty:
            return Chart(title, "MW")
        day_ahead, real_time = self._views
        sign = n.generators.sign[names]
        used = real_time.cube(real_time.tables.dispatch[names]) @ sign.to_numpy()
        available = used + real_time.cube(spill[names]) @ sign.to_numpy()
        lines = {
            "forecast": day_ahead.absolute("Generator", "p_max_pu")[names].fillna(0) @ sign,
            "scheduled": day_ahead.tables.dispatch[names] @ sign,
            "expected output": real_time.probabilities @ used,
        }
        band = {"least available": available.min(axis=0), "most available": available.max(axis=0)}
        return Chart(title, "MW", lines=self._frame(lines), band=self._frame(band))

    def _reserves(self, buses: pd.Index, _: list[str]) -> Chart:
        n, parts = self._n, []
        for component, labels in reserve_columns(n).items():
            units = self._ports[(self._ports.component == component) & self._ports.bus.isin(buses)]
            units = units[units.bus.isin(self._views[0].electric)]
            here = labels.index.to_series().isin(units["name"])
            carriers = self._carriers(pd.Series(component, labels.index), labels.index.to_series())
            for way, sign in zip(DIRECTIONS, (1, -1), strict=True):
                held = sign * getattr(self._result.reserves, way)[labels]
                by_carrier = self._sum(held, carriers, here).set_axis(n.snapshots)
                parts.append(by_carrier.add_suffix(f", {way}"))
        stacked = pd.concat(parts, axis=1).T.groupby(level=0).sum().T
        carrier_of = {name: name.rpartition(", ")[0] for name in stacked.columns}
        palette = carrier_colours(n, carrier_of.values())
        colours = {name: palette[carrier] for name, carrier in carrier_of.items()}
        return Chart("Reserves: up above zero, down below", "MW", stacked, colours=colours)

    def _storage(self, buses: pd.Index, _: list[str]) -> Chart:
        n, parts = self._n, [pd.DataFrame(index=self._n.snapshots)]
        for component, attr in LEVEL.items():
            if (level := self._result.day_ahead.details.get(f"{component}-{attr}")) is not None:
                bus = n.c[component].static.bus[level.columns]
                carriers = self._carriers(pd.Series(component, bus.index), bus.index.to_series())
                parts.append(self._sum(level, carriers, bus.isin(buses)))
        stacked = pd.concat(parts, axis=1).T.groupby(level=0).sum().T
        colours = carrier_colours(n, stacked.columns)
        return Chart("Energy in storage, day-ahead", "MWh", stacked, colours=colours)

    def _exchanges(self, buses: pd.Index, areas: list[str]) -> Chart:
        same = self._carried.index[self._carried.isin(self._carried[buses])]
        ties = self._ties[self._ties.bus0.isin(same) & self._ties.bus1.isin(same)]
        keys = pd.MultiIndex.from_frame(ties[["component", "name", "port", "bus1"]])
        arriving = self._injections.iloc[:, self._injections.columns.get_indexer(keys)]
        both = pd.concat([arriving, -arriving], axis=1)
        exporter = pd.concat([ties.area0, ties.area1])
        importer = pd.concat([ties.area1, ties.area0])
        colours = area_colours(self._views[0].case.areas)
        if len(areas) > 1:
            stacked = self._sum(both, exporter, exporter.isin(areas))
            return Chart("Net export by area, day-ahead", "MW", stacked, colours=colours)
        stacked = self._sum(both, "to " + importer, exporter.isin(areas))
        colours = {f"to {area}": colour for area, colour in colours.items()}
        return Chart("Exports to each neighbour, day-ahead", "MW", stacked, colours=colours)

    def _carriers(self, components: pd.Series, names: pd.Series) -> pd.Series:
        """Return each asset's carrier, or else its component."""
        known = {c: dict(self._n.c[c].static.get("carrier", {})) for c in set(components)}
        pairs = zip(components, names, strict=True)
        return pd.Series([known[c].get(name) or c for c, name in pairs], names.index, object)

    def _sum(self, table: pd.DataFrame, by: pd.Series, where: pd.Series) -> pd.DataFrame:
        """Sum the columns that `where` marks in groups, and drop the groups that are only noise."""
        chosen = where.to_numpy(bool)
        sums = table.loc[:, chosen].T.groupby(by.to_numpy()[chosen]).sum().T
        return sums.loc[:, (sums.abs() >= _NOISE).any()]

    def _frame(self, columns: Mapping[str, pd.Series | np.ndarray]) -> pd.DataFrame:
        values = {name: np.asarray(column, float) for name, column in columns.items()}
        return pd.DataFrame(values, self._n.snapshots)
