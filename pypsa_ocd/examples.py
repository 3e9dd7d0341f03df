"""The shipped cases: the paper's, on the 24-bus reliability test system, and a North Sea."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import schedule_at_expectation
from pypsa_ocd.errors import InputError, quiet

__all__ = ["north_sea", "rts_day", "rts_three_area", "rts_two_area"]

_AC_KV, _DC_KV = 230.0, 320.0
_OHM_PER_UNIT = _AC_KV**2 / 100  # the tables' reactances are per unit on 100 MVA
_CONVERTER_MW, _OVERLAY_MW = 500.0, 300.0
_OVERLAY_X, _OVERLAY_OHM = 0.0628, 2.048
# The load split and the quadratic cost were fitted to the paper's Table III.
_LOAD_MW = {"A": 0.8 * 2650.5, "B": 2650.5, "C": 0.9 * 2650.5}
_QUADRATIC_COST = 0.06
# Quantiles of the Danish wind scenarios at the paper's hour; the ends are rounded outwards.
_WIND_QUANTILES = {
    0: 0.1,
    0.01: 0.16,
    0.05: 0.38,
    0.25: 0.62,
    0.5: 0.72,
    0.75: 0.77,
    0.95: 0.83,
    1: 0.87,
}
_LOAD_SHAPE = {0: 0.72, 4: 0.62, 8: 0.98, 14: 0.92, 18: 1.08, 23: 0.76}  # by hour
_FRONT_HOURS = 4  # by which area B's wind follows area A's
_CO2_PER_MWH = {"gas": 0.37, "coal": 0.85}  # tonnes, per MWh of electricity
_BATTERY = {
    "carrier": "battery",
    "p_nom": 150.0,
    "max_hours": 4.0,
    "efficiency_store": 0.9,
    "cyclic_state_of_charge": True,
    "reserve_up_cost": 3.0,
    "reserve_down_cost": 3.0,
}


def rts_two_area(
    overlay: str = "HVDC", *, wind: int | pd.Series = 100
) -> tuple[pypsa.Network, pd.DataFrame]:
    """Return the paper's two-area network and its wind scenarios.

    Parameters
    ----------
    overlay
        "HVDC" for a meshed DC grid, or "HVAC" for AC lines between the same stations.
    wind
        The availability of all wind farms by scenario, or how many seeded scenarios to draw.
    """
    return _case("AB", overlay, wind)


def rts_three_area(*, wind: int | pd.Series = 100) -> tuple[pypsa.Network, pd.DataFrame]:
    """Return the paper's three-area HVDC network and its wind scenarios; see `rts_two_area`."""
    return _case("ABC", "HVDC", wind)


def rts_day(*, wind: int = 10) -> tuple[pypsa.Network, Scenarios]:
    """Return a day on the two-area HVDC network, with a battery in each area, and its scenarios.

    The courses of load and wind are made up. `wind` is the number of scenarios to draw.
    """
    n, _ = _case("AB", "HVDC", 1)
    hours = np.arange(24)
    with quiet():
        n.name = "RTS, a day with storage"
        n.set_snapshots(pd.date_range("2030-01-15", periods=len(hours), freq="h"))
        load = np.interp(hours, list(_LOAD_SHAPE), list(_LOAD_SHAPE.values()))
        n.loads_t["p_set"] = pd.DataFrame(np.outer(load, n.loads.p_set), n.snapshots, n.loads.index)
        farms = n.generators.query("carrier == 'wind'").bus
        delay = _FRONT_HOURS * (farms.map(n.buses.area) == "B").to_numpy()
        forecast = 0.5 + 0.3 * np.cos(2 * np.pi * (hours[:, None] - 3 - delay) / 24)
        n.generators.loc[farms.index, ["p_min_pu", "p_max_pu"]] = 0.0, 1.0
        n.generators_t["p_max_pu"] = pd.DataFrame(forecast.round(3), n.snapshots, farms.index)
        n.add("Carrier", "battery")
        n.add("StorageUnit", ["battery A", "battery B"], bus=["106", "206"], **_BATTERY)
    return n, Scenarios.from_forecast(n, wind)


def north_sea(*, wind: int = 5) -> tuple[pypsa.Network, Scenarios]:
    """Return a made-up day of six countries around the North Sea, and its scenarios.

    Each country is an area. Four offshore wind hubs feed their own shores, and the Links of carrier
    "North Sea grid" join them. A snapshot lasts four hours. `wind` is the number of scenarios.
    """
    buses, hubs = (_table(name, "north_sea").set_index("name") for name in ("buses", "hubs"))
    with quiet():
        n = pypsa.Network(name="The North Sea, made up")
        n.set_snapshots(pd.date_range("2030-01-15", periods=6, freq="4h"))
        n.snapshot_weightings.loc[:, :] = 4.0
        carriers = ["AC", "DC", "North Sea grid", "wind", "hydro", "nuclear", "gas", "coal"]
        n.add("Carrier", carriers, co2_emissions=[_CO2_PER_MWH.get(c, 0.0) for c in carriers])
        n.add("Bus", buses.index, v_nom=380.0, **buses[["x", "y", "country"]])
        n.add("Bus", hubs.index, v_nom=525.0, carrier="DC", **hubs[["x", "y", "country"]])
        n.buses["area"] = n.buses.country
        shape = np.interp(n.snapshots.hour, list(_LOAD_SHAPE), list(_LOAD_SHAPE.values()))
        load = pd.DataFrame(
            np.outer(shape / shape.max(), buses.peak_load), n.snapshots, buses.index
        )
        n.add("Load", buses.index, bus=buses.index, p_set=load)
        to_shore = {"bus0": hubs.index, "bus1": hubs.shore, "p_nom": hubs.p_nom, "carrier": "DC"}
        links = pd.concat([_table("links", "north_sea"), pd.DataFrame(to_shore)])
        lines = _table("lines", "north_sea").assign(carrier="AC")
        for component, table in (("Line", lines), ("Link", links.assign(p_min_pu=-1.0))):
            table = table.set_index(table.bus0 + " - " + table.bus1)
            n.add(component, table.index, **table)
        _add_north_sea_plants(n)
    return n, Scenarios.from_forecast(n, wind)


def _add_north_sea_plants(n: pypsa.Network) -> None:
    """Add the plants. Their costs rise with output, and a front of wind passes from the west."""
    plants = _table("plants", "north_sea")
    plants = plants.set_index(plants.bus + " " + plants.carrier)
    bid = (0.1 * plants.marginal_cost).where(~plants.carrier.isin(["wind", "nuclear"]))
    slope = 0.2 * plants.marginal_cost / plants.p_nom
    costs = {"marginal_cost_quadratic": slope, "reserve_up_cost": bid, "reserve_down_cost": bid / 2}
    n.add("Generator", plants.index, **plants, **costs)
    farms = plants.bus[plants.carrier == "wind"]
    hours = n.snapshots.hour.to_numpy()[:, None] - farms.map(n.buses.x).to_numpy()
    offshore = 0.1 * (farms.map(n.buses.carrier) == "DC").to_numpy()
    forecast = 0.47 + offshore + 0.35 * np.cos(2 * np.pi * (hours - 2) / 24)
    n.generators_t["p_max_pu"] = pd.DataFrame(forecast.round(3), n.snapshots, farms.index)


def _case(areas: str, overlay: str, wind: int | pd.Series) -> tuple[pypsa.Network, pd.DataFrame]:
    if overlay not in ("HVDC", "HVAC"):
        raise InputError(f"overlay must be 'HVDC' or 'HVAC', not {overlay!r}.")
    with quiet():
        n = pypsa.Network(name=f"RTS, {len(areas)} areas, {overlay} overlay")
        n.add("Carrier", ["AC", "DC", "thermal", "wind"])
        for area in areas:
            _add_area(n, area)
        _add_lines(n, _table("ac_ties").astype({"bus0": str, "bus1": str}))
        (_add_hvdc if overlay == "HVDC" else _add_hvac)(n)
    availability = wind if isinstance(wind, pd.Series) else _draw_wind(wind)
    farms = n.generators.index[n.generators.carrier == "wind"]
    scenarios = pd.DataFrame(dict.fromkeys(farms, availability)).rename_axis("scenario")
    return schedule_at_expectation(n, scenarios), scenarios


def _table(name: str, case: str = "rts") -> pd.DataFrame:
    with (files("pypsa_ocd_networks") / case / f"{name}.csv").open() as file:
        return pd.read_csv(file)


def _add_area(n: pypsa.Network, area: str) -> None:
    def named(buses: pd.Series) -> pd.Series:
        return (100 * ("ABC".index(area) + 1) + buses).astype(str)

    n.add("Bus", named(pd.Series(range(1, 25))).tolist(), v_nom=_AC_KV, area=area)
    lines = _table("lines")
    _add_lines(n, lines.assign(bus0=named(lines.bus0), bus1=named(lines.bus1)))
    loads = _table("loads")
    demand = (loads.share_percent / 100 * _LOAD_MW[area]).tolist()
    n.add(
        "Load", ("load " + named(loads.bus)).tolist(), bus=named(loads.bus).tolist(), p_set=demand
    )
    units = _table("generators")
    units = units.assign(bus=named(units.bus)).set_index(area + units.unit.astype(str))
    units = units.drop(columns="unit").assign(marginal_cost_quadratic=_QUADRATIC_COST)
    n.add("Generator", units.index, carrier="thermal", **units)
    farms = _table("wind_farms")
    farms = farms.assign(bus=named(farms.bus)).set_index("wind " + named(farms.bus))
    n.add("Generator", farms.index, carrier="wind", **farms)


def _add_lines(n: pypsa.Network, lines: pd.DataFrame) -> None:
    lines = lines[lines.bus1.isin(n.buses.index)]
    lines = lines.set_index(lines.bus0 + "-" + lines.bus1)
    taken = lines.index.isin(n.lines.index)
    lines.index = lines.index.where(~taken, lines.index + " overlay")
    n.add("Line", lines.index, carrier="AC", **lines.assign(x=lines.x * _OHM_PER_UNIT))


def _stations(n: pypsa.Network) -> tuple[pd.Series, pd.DataFrame]:
    stations = _table("stations").astype(str).set_index("dc_bus").ac_bus
    stations, lines = stations[stations.isin(n.buses.index)], _table("overlay")
    return stations, lines[lines.bus1.isin(stations.index)]


def _add_hvac(n: pypsa.Network) -> None:
    stations, lines = _stations(n)
    _add_lines(n, lines.map(stations.get).assign(x=_OVERLAY_X, s_nom=_OVERLAY_MW))


def _add_hvdc(n: pypsa.Network) -> None:
    stations, lines = _stations(n)
    voltage = {"v_nom": _DC_KV, "v_mag_pu_min": 0.9, "v_mag_pu_max": 1.1}
    n.add("Bus", stations.index, carrier="DC", area=stations.map(n.buses.area), **voltage)
    both_ways = {"p_min_pu": -1.0, "carrier": "DC"}
    ends = {"bus0": stations.tolist(), "bus1": stations.index.tolist()}
    n.add("Link", ("converter " + stations).tolist(), p_nom=_CONVERTER_MW, **ends, **both_ways)
    lines = lines.set_index(lines.bus0 + "-" + lines.bus1)
    n.add("Link", lines.index, p_nom=_OVERLAY_MW, resistance=_OVERLAY_OHM, **lines, **both_ways)


def _draw_wind(count: int) -> pd.Series:
    """Draw one scenario from each of `count` equally likely slices of the distribution."""
    if count < 1:
        raise InputError(f"wind must be at least one scenario, not {count}.")
    random = np.random.default_rng(2017)
    ranks = (random.permutation(count) + random.random(count)) / count
    values = np.interp(ranks, list(_WIND_QUANTILES), list(_WIND_QUANTILES.values()))
    return pd.Series(values.round(4), [f"s{i:03d}" for i in range(1, count + 1)])
