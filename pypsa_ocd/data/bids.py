"""Reserve bids: four optional columns of the units that can offer reserve."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CONTROLLABLE, STORAGE, active, add_note, ports, series
from pypsa_ocd.data.copying import full_copy, subset
from pypsa_ocd.data.physics import dc_links, electric_buses
from pypsa_ocd.errors import InputError, listed

DIRECTIONS = ("up", "down")
BID_ATTRS = tuple(f"reserve_{way}_{part}" for way in DIRECTIONS for part in ("max", "cost"))
ACTIVATION_ATTRS = tuple(f"activation_{way}_cost" for way in DIRECTIONS)
OPTIONAL_ATTRS = BID_ATTRS + ACTIVATION_ATTRS  # the units' columns that PyPSA does not know
BIDDERS = ("Generator", *STORAGE, *CONTROLLABLE)


@dataclass(frozen=True, eq=False)
class Bids:
    """One direction's bids by snapshot and unit; the maximum is 0 where none is offered."""

    maximum: pd.DataFrame
    cost: pd.DataFrame
    offered: pd.DataFrame


def read_bids(n: pypsa.Network, component: str, direction: str) -> Bids:
    """Read bids with their defaults: all headroom without a maximum, free without a cost."""
    maximum = series(n, component, f"reserve_{direction}_max")
    cost = series(n, component, f"reserve_{direction}_cost")
    offered = maximum.notna() | cost.notna()
    return Bids(maximum.fillna(np.inf).where(offered, 0.0), cost.fillna(0.0), offered)


def bidders(n: pypsa.Network, component: str) -> pd.Index:
    """Return the units that have a reserve bid, even one of 0 MW."""
    c = n.c[component]
    stated = np.zeros(len(c.static), bool)
    for attr in (attr for attr in BID_ATTRS if attr in c.static or attr in c.dynamic):
        stated |= ~np.isnan(series(n, component, attr).to_numpy()).all(axis=0)
    return c.static.index[stated]


def bound_units(
    n: pypsa.Network, component: str, electric: pd.Index, uncertain: pd.Index
) -> pd.Index:
    """Return the units whose real-time deviation from their schedule is limited by reserve."""
    units = active(n, component)
    if component in CONTROLLABLE:
        return units.index[units.index.isin(bidders(n, component))]
    names = units.index[units.bus.isin(electric)]
    return names[~names.isin(uncertain)] if component == "Generator" else names


def reserve_columns(n: pypsa.Network) -> dict[str, pd.Series]:
    """Return, by component and name, the column of each unit in the tables of reserves.

    It is the unit's name, with the component in front if an earlier column has that name.
    """
    columns, taken = {}, pd.Index([])
    for component in BIDDERS:
        names = n.generators.index if component == "Generator" else bidders(n, component)
        labels = [f"{component} {name}" if name in taken else name for name in names]
        columns[component], taken = pd.Series(labels, names, object), taken.append(names)
    return columns


def add_reserve_bids(
    network: pypsa.Network,
    *,
    share: float = 0.3,
    up_cost: float = 0.3,
    down_cost: float = 0.2,
    min_cost: float = 1.0,
    exclude: Iterable[str] = (),
) -> pypsa.Network:
    """Return a copy in which dispatchable units that have no bid get a plausible one.

    Generators and storage units at electric buses bid, except generators whose `p_max_pu`
    varies over time or between scenarios: those follow the weather. Existing bids stay.

    Parameters
    ----------
    share
        The maximum reserve in each direction, as a share of `p_nom`. An extendable unit offers
        all its headroom.
    up_cost, down_cost
        The price per MW and hour, as a share of the unit's mean marginal cost.
    min_cost
        The minimum price per MW and hour.
    exclude
        Names of units that get no bid.
    """
    settings = {"share": share, "up_cost": up_cost, "down_cost": down_cost, "min_cost": min_cost}
    for name, value in settings.items():
        if not value >= 0:
            raise InputError(f"{name} must not be negative, but is {value}.")
    excluded = pd.Index([exclude] if isinstance(exclude, str) else list(exclude))
    n = full_copy(network)
    plain = subset(n, scenario=n.scenarios[0]) if n.has_scenarios else n
    known = plain.generators.index.union(plain.storage_units.index)
    if not (unknown := excluded.difference(known)).empty:
        raise InputError(f"exclude names {listed(unknown)}, which is no generator or storage unit.")
    for component in ("Generator", "StorageUnit"):
        static = n.c[component].static
        names = bound_units(plain, component, electric_buses(plain), _weather_driven(n))
        names = names.difference(bidders(plain, component)).difference(excluded)
        chosen = static.index.get_level_values("name").isin(names)
        marginal_cost = _mean_cost(n, component).abs()[chosen]
        maximum = (share * static.p_nom).where(~static.p_nom_extendable)[chosen]
        for way, factor in (("up", up_cost), ("down", down_cost)):
            price = (factor * marginal_cost).clip(lower=min_cost)
            static.loc[chosen, f"reserve_{way}_max"] = maximum
            static.loc[chosen, f"reserve_{way}_cost"] = price
        if len(names):
            offer = f"Units without a bid offer {100 * share:g} % of their size"
            shares = f"{100 * up_cost:g} % (up) and {100 * down_cost:g} % (down)"
            add_note(n, f"{offer}, at {shares} of their marginal cost; these are no market data.")
    return n


def _weather_driven(n: pypsa.Network) -> pd.Index:
    limits = series(n, "Generator", "p_max_pu")
    swing = limits.max().groupby(level="name").max() - limits.min().groupby(level="name").min()
    return swing.index[swing > 0]


def _mean_cost(n: pypsa.Network, component: str) -> pd.Series:
    """Return the marginal cost at half load, with quadratic and piecewise terms."""
    c = n.c[component]
    slope = series(n, component, "marginal_cost_quadratic").mean() * c.static.p_nom
    cost = series(n, component, "marginal_cost").mean() + slope.fillna(0)
    curves = c.piecewise["marginal_cost"]
    if not curves.empty:
        cost.update(curves.xs("marginal_cost", level="attribute", axis=1).iloc[1:].mean())
    return cost


def grid_links(n: pypsa.Network) -> pd.Index:
    """Return the Links that join just two buses, of carrier AC or DC, and have no bid."""
    links, grid = n.links, n.buses.index[n.buses.carrier.isin(["AC", "DC"])]
    has_more_ports = links[ports(n, "Link")[2:]].isin(list(n.buses.index)).any(axis=1)
    joins = links.bus0.isin(grid) & links.bus1.isin(grid) & ~has_more_ports
    return links.index[joins & ~links.index.isin(bidders(n, "Link"))]


def controllable_links(n: pypsa.Network) -> pd.Index:
    """Return the active grid Links without a flow law: converters and point-to-point HVDC."""
    names = active(n, "Link").index
    return names[names.isin(grid_links(n)) & ~names.isin(dc_links(n).index)]
