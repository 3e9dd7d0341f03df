"""What happened over time, in an area or in all, as data for the plots and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.bids import DIRECTIONS, reserve_columns
from pypsa_ocd.data.case import area_name
from pypsa_ocd.data.components import PASSIVE, STORAGE, home_bus
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData, stages_of
from pypsa_ocd.viz.style import carrier_colours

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
    """Makes each of the `KINDS` of chart. Only electric buses count."""

    def __init__(self, solved: ResultData) -> None:
        self._solved = solved
        self._views = [StageView(solved, stage) for stage in stages_of(solved)]
        self._n = n = self._views[0].n
        self._electric = electric_buses(n, self._views[0].case.electric_carriers)
        self._fed = self._views[0].injections()
        self._ports = ports = self._fed.columns.to_frame(index=False)
        ports["area"] = ports.bus.map(n.buses.area)
        ports["carrier"] = self._carriers(ports.component, ports["name"])
        is_electric = ports.bus.isin(self._electric)
        only_electric = is_electric.groupby([ports.component, ports["name"]]).transform("all")
        moves = (
            ports.bus.map(n.buses.carrier)
            .isin(["AC", "DC"])
            .groupby([ports.component, ports["name"]])
            .transform("all")
        )
        ports["is_plant"] = (
            is_electric
            & ~ports.component.isin(PASSIVE)
            & ~((ports.component == "Link") & only_electric & moves)
        )
        self._ties = find_ties(n)

    def chart(self, kind: str, area: object = None) -> Chart:
        """Return a chart of one area, or of all."""
        areas = self._views[0].case.areas
        if kind not in KINDS:
            raise InputError(f"There is no chart '{kind}'. Choose one of {', '.join(KINDS)}.")
        if area is not None and area_name(area) not in areas:
            raise InputError(f"There is no area '{area}'. The result has {listed(areas)}.")
        return getattr(self, f"_{kind}")(areas if area is None else [area_name(area)])

    def _prices(self, areas: list[str]) -> Chart:
        buses = self._electric[self._n.buses.area[self._electric].isin(areas)]
        buses = buses if len(buses) else self._n.buses.index[self._n.buses.area.isin(areas)]
        lines, band = {"day-ahead": self._solved.day_ahead.prices[buses].mean(axis=1)}, {}
        for view in self._views[1:]:
            means = view.cube(view.tables.prices[buses].mean(axis=1).to_frame())[
                view.probabilities > 0, :, 0
            ]
            band = {"lowest scenario": means.min(axis=0), "highest scenario": means.max(axis=0)}
        title = "Prices, as means over the buses"
        return Chart(title, "per MWh", lines=self._frame(lines), band=self._frame(band))

    def _dispatch(self, areas: list[str]) -> Chart:
        ports = self._ports
        here = ports.is_plant & ports.area.isin(areas)
        is_load = ports.component == "Load"
        stacked = self._sum(self._fed, ports.carrier, here & ~is_load)
        load = -self._fed.loc[:, (here & is_load).to_numpy()].sum(axis=1)
        colours = carrier_colours(self._n, stacked.columns)
        return Chart(
            "Day-ahead dispatch", "MW", stacked, self._frame({"load": load}), colours=colours
        )

    def _wind(self, areas: list[str]) -> Chart:
        n, spill, title = self._n, self._solved.real_time.spill, "Uncertain generators"
        names = spill.columns[n.generators.bus[spill.columns].map(n.buses.area).isin(areas)]
        if names.empty:
            return Chart(title, "MW")
        ahead, later = self._views
        sign = n.generators.sign[names]
        forecast = (ahead.given("Generator", "p_max_pu") * ahead.capacity("Generator"))[names]
        used, spilled = (
            later.cube(own[names]) @ sign.to_numpy() for own in (later.tables.dispatch, spill)
        )
        lines = {
            "forecast": forecast.fillna(0) @ sign,
            "scheduled": ahead.tables.dispatch[names] @ sign,
            "expected output": later.probabilities @ used,
        }
        band = {
            "least available": (used + spilled).min(axis=0),
            "most available": (used + spilled).max(axis=0),
        }
        return Chart(title, "MW", lines=self._frame(lines), band=self._frame(band))

    def _reserves(self, areas: list[str]) -> Chart:
        n, parts = self._n, []
        for component, labels in reserve_columns(n).items():
            here = home_bus(n, component)[labels.index].map(n.buses.area).isin(areas)
            carriers = self._carriers(pd.Series(component, labels.index), labels.index.to_series())
            for way, sign in zip(DIRECTIONS, (1, -1), strict=True):
                held = sign * getattr(self._solved.reserves, way)[labels]
                parts.append(
                    self._sum(held, carriers, here).set_axis(n.snapshots).add_suffix(f", {way}")
                )
        stacked = pd.concat(parts, axis=1).T.groupby(level=0).sum().T
        carriers = stacked.columns.str.rpartition(", ").get_level_values(0) if stacked.size else []
        by_carrier = carrier_colours(n, pd.Index(carriers).unique())
        colours = {
            name: by_carrier[own] for name, own in zip(stacked.columns, carriers, strict=True)
        }
        return Chart("Reserves: up above zero, down below", "MW", stacked, colours=colours)

    def _storage(self, areas: list[str]) -> Chart:
        n, parts = self._n, [pd.DataFrame(index=self._n.snapshots)]
        for component, attr in zip(STORAGE, ("state_of_charge", "e"), strict=True):
            if (level := self._solved.day_ahead.details.get(f"{component}-{attr}")) is not None:
                bus = n.c[component].static.bus[level.columns]
                carriers = self._carriers(
                    pd.Series(component, level.columns), level.columns.to_series()
                )
                emits = carriers.str.contains("co2", case=False)
                parts.append(self._sum(level, carriers, bus.map(n.buses.area).isin(areas) & ~emits))
        stacked = pd.concat(parts, axis=1).T.groupby(level=0).sum().T
        return Chart(
            "Energy in storage, day-ahead",
            "MWh",
            stacked,
            colours=carrier_colours(n, stacked.columns),
        )

    def _exchanges(self, areas: list[str]) -> Chart:
        ties = self._ties[self._ties.bus1.isin(self._electric)]
        keys = pd.MultiIndex.from_frame(ties[["component", "name", "port", "bus1"]])
        arriving = self._fed.iloc[:, self._fed.columns.get_indexer(keys)]
        both = pd.concat([arriving, -arriving], axis=1)
        exporter, importer = (
            pd.concat([ties.area0, ties.area1]),
            pd.concat([ties.area1, ties.area0]),
        )
        if len(areas) > 1:
            return Chart(
                "Net export by area, day-ahead", "MW", self._sum(both, exporter, exporter.notna())
            )
        stacked = self._sum(both, "to " + importer, exporter.isin(areas))
        return Chart("Exports to each neighbour, day-ahead", "MW", stacked)

    def _carriers(self, components: pd.Series, names: pd.Series) -> pd.Series:
        """Return each asset's carrier, or else its component."""
        known = {c: self._n.c[c].static.get("carrier", {}) for c in set(components)}
        known = {c: dict(own) for c, own in known.items()}
        pairs = zip(components, names, strict=True)
        return pd.Series([known[c].get(name) or c for c, name in pairs], names.index, object)

    def _sum(self, table: pd.DataFrame, by: pd.Series, where: pd.Series) -> pd.DataFrame:
        chosen = where.to_numpy(bool)
        sums = table.loc[:, chosen].T.groupby(by.to_numpy()[chosen]).sum().T
        return sums.loc[:, (sums.abs() >= _NOISE).any()]

    def _frame(self, columns: Mapping[str, pd.Series | np.ndarray]) -> pd.DataFrame:
        values = {name: np.asarray(own, float) for name, own in columns.items()}
        return pd.DataFrame(values, self._n.snapshots)
