"""Plants that are Links or Processes: which make electricity from a fuel, and what that costs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import (
    CAPACITY,
    CONTROLLABLE,
    CYCLIC,
    LEVEL,
    STORAGE,
    ports,
    rate_attr,
    series,
)

# The carriers and names that PyPSA and its workflows give to generators of unserved demand.
_SHEDDING = r"(?i)^load$|shedding|shedder|unserved|unmet"


@dataclass(frozen=True, eq=False)
class _Conversions:
    """The ways in which Links and Processes can run: each forwards, backwards, or both.

    `buses` (positions, or -1), and the MW that go in and out there per MW of `p`, are by
    (conversion, port). `direction` is the sign of `p`, and `cost` is per MWh of |p|, without fuel.
    """

    units: pd.MultiIndex
    direction: np.ndarray
    cost: np.ndarray
    buses: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray

    def first(self, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bus and the MW of the first port with a flow, which is the main one."""
        at = np.arange(len(flows)), np.argmax(flows > 0, axis=1)
        return np.where(flows[at] > 0, self.buses[at], -1), flows[at]

    def cost_with_fuel(self, prices: np.ndarray) -> np.ndarray:
        """Add what the inputs cost. One without a price, such as CO2 from the air, is free."""
        known = np.where(np.isfinite(prices), prices, 0.0)
        return self.cost + (self.inputs * known[self.buses]).sum(axis=1)


def find_plants(n: pypsa.Network, electric: pd.Index) -> pd.DataFrame:
    """Return the active Links and Processes that make electricity from a fuel.

    A fuel is what a bus carries that is not `electric`. By (component, name), the columns are the
    `direction` of `p` in which the plant generates, and per MW of |p|, its electric `output` and
    its marginal `cost` with the cheapest fuel. Heat and CO2 that it gives off do not count.
    """
    ways = _conversions(n)
    is_electric = np.append(n.buses.index.isin(electric), False)  # the last stands for no bus
    at_grid = is_electric[ways.buses]
    output = ((ways.outputs - ways.inputs) * at_grid).sum(axis=1)
    fuel, _ = ways.first(ways.inputs * ~at_grid)
    prices = _fuel_prices(n, ways, is_electric)
    # A converter of an HVDC grid with a carrier of its own passes power both ways, and has no fuel.
    is_stored = np.append(n.buses.index.isin([*n.stores.bus, *n.storage_units.bus]), False)
    is_converter = ways.units.duplicated(keep=False) & np.isinf(prices[fuel]) & ~is_stored[fuel]
    columns = {"direction": ways.direction, "output": output, "cost": ways.cost_with_fuel(prices)}
    return pd.DataFrame(columns, ways.units)[(output > 0) & (fuel >= 0) & ~is_converter]


def injection_per_mw(n: pypsa.Network, component: str, buses: pd.Index) -> pd.DataFrame:
    """Return what one more MW of each unit's power feeds into some buses, by snapshot."""
    static = n.c[component].static
    total = pd.DataFrame(0.0, n.snapshots, static.index)
    for port in ports(n, component):
        if port == "bus" or (component, port) == ("Link", "bus0"):
            factor = series(n, component, "sign", -1.0)
        else:
            factor = series(n, component, rate_attr(component, port)).fillna(0.0)
        total += factor * static[port].isin(buses)
    return total


def mean_cost(n: pypsa.Network, component: str) -> pd.Series:
    """Return the marginal cost at half load, with quadratic and piecewise terms."""
    slope = series(n, component, "marginal_cost_quadratic").mean()
    slope *= n.c[component].static.get("p_nom", 0.0)
    return _mean(n, component, "marginal_cost") + slope.where(np.isfinite(slope), 0.0)


def has_size(n: pypsa.Network, component: str) -> pd.Series:
    """Mark the active assets that have a capacity, or may get one."""
    static, size = n.c[component].static, CAPACITY[component]
    return static.active.astype(bool) & ((static[size] > 0) | static[f"{size}_extendable"])


def _mean(n: pypsa.Network, component: str, attr: str) -> pd.Series:
    """Return an attribute's mean over the snapshots, or over the segments of its curve."""
    mean, curves = series(n, component, attr).mean(), n.c[component].piecewise.get(attr)
    if curves is not None and not curves.empty:
        mean.update(curves.xs(attr, level="attribute", axis=1).iloc[1:].mean())
    return mean


def _conversions(n: pypsa.Network) -> _Conversions:
    width = max(len(ports(n, component)) for component in CONTROLLABLE)
    units, parts = [], []
    for component in CONTROLLABLE:
        static = n.c[component].static
        buses, rates = np.full((len(static), width), -1), np.zeros((len(static), width))
        for i, port in enumerate(ports(n, component)):
            buses[:, i] = n.buses.index.get_indexer(static[port])
            is_given = (component, port) != ("Link", "bus0")
            rates[:, i] = _mean(n, component, rate_attr(component, port)) if is_given else -1.0
        # PyPSA's default for a further port's rate is 1.
        rates = np.where(buses >= 0, np.nan_to_num(rates, nan=1.0), 0.0)
        cost = mean_cost(n, component).to_numpy()
        for sign, limit in ((1.0, "p_max_pu"), (-1.0, "p_min_pu")):
            runs = (sign * series(n, component, limit) > 0).any() & has_size(n, component)
            runs = runs.to_numpy(bool)
            units += [(component, name) for name in static.index[runs]]
            way = np.full(len(static), sign), sign * cost, buses, sign * rates
            parts.append([values[runs] for values in way])
    direction, cost, buses, rates = map(np.concatenate, zip(*parts, strict=True))
    index = pd.MultiIndex.from_tuples(units, names=["component", "name"])
    return _Conversions(index, direction, cost, buses, (-rates).clip(0), rates.clip(0))


def _fuel_prices(n: pypsa.Network, ways: _Conversions, is_electric: np.ndarray) -> np.ndarray:
    """Return the least cost of a MWh at each bus, from a source or over further conversions.

    It is infinite at electric buses, and where nothing arrives but what is made from electricity.
    """
    at_source = np.append(_source_prices(n).reindex(n.buses.index, fill_value=np.inf), np.inf)
    prices = at_source = np.where(is_electric, np.inf, at_source)
    (origin, _), (target, made) = ways.first(ways.inputs), ways.first(ways.outputs)
    for _ in n.buses.index:  # Bellman-Ford; no cost below 0 is passed on, so that no loop pays
        used = np.isfinite(prices[origin]) & (target >= 0) & ~is_electric[target]
        offers = ways.cost_with_fuel(prices)[used].clip(0) / made[used]
        before, prices = prices, at_source.copy()
        np.minimum.at(prices, target[used], offers)
        if np.array_equal(before, prices):
            break
    return prices


def _source_prices(n: pypsa.Network) -> pd.Series:
    """Return the cheapest supply by bus: of a generator, or of a stock that is sold at a price.

    Other storage only shifts fuel in time, and says nothing about its cost.
    """
    units = n.generators
    supplies = (series(n, "Generator", "p_max_pu") > 0).any() & (units.sign > 0)
    sheds = units.carrier.str.contains(_SHEDDING) | units.index.str.contains(_SHEDDING)
    used = supplies & ~sheds & has_size(n, "Generator")
    offers = [(mean_cost(n, "Generator") / units.sign).set_axis(units.bus)[used.to_numpy(bool)]]
    for component in STORAGE:
        units, cost = n.c[component].static, mean_cost(n, component)
        lasts = units[f"{LEVEL[component]}_initial"] > 0
        lasts |= (series(n, component, "e_min_pu") < 0).any()
        is_stock = lasts & ~units[CYCLIC[component]].astype(bool)
        is_stock |= (series(n, component, "inflow") > 0).any()
        used = is_stock & (cost > 0) & has_size(n, component)
        offers.append(cost.set_axis(units.bus)[used.to_numpy(bool)])
    return pd.concat(offers).groupby(level=0).min()
