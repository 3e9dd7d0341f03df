"""Reserve bids: four optional columns of the units that can offer reserve."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import (
    BID_ATTRS,
    CONTROLLABLE,
    DIRECTIONS,
    STORAGE,
    active,
    add_note,
    ports,
    series,
)
from pypsa_ocd.data.copying import full_copy, subset
from pypsa_ocd.data.periods import in_service
from pypsa_ocd.data.physics import BRANCH_INDEX, dc_links, electric_buses, flow_laws
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.data.plants import find_plants, mean_cost
from pypsa_ocd.errors import InputError, listed

BIDDERS = ("Generator", *STORAGE, *CONTROLLABLE)
_GIVEN_BIDS = ("Generator", "StorageUnit", *CONTROLLABLE)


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
    if n.has_periods:
        offered &= in_service(n, component)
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
    electric_carriers: Iterable[str] = (),
) -> pypsa.Network:
    """Return a copy in which dispatchable units that have no bid get a plausible one.

    Generators and storage units at electric buses bid, except generators whose `p_max_pu`
    varies over time or between scenarios: those follow the weather. So does each Link or Process
    that makes electricity from a fuel, such as a gas turbine, a CHP plant or a fuel cell. Its
    marginal cost includes its cheapest fuel, and its bid is in MW of its own `p`, like `p_nom`.
    Existing bids stay.

    Parameters
    ----------
    share
        The maximum reserve in each direction, as a share of `p_nom`. An extendable unit offers
        all its headroom.
    up_cost, down_cost
        The price per MW and hour, as a share of the unit's mean marginal cost.
    min_cost
        The minimum price per electric MW and hour.
    exclude
        Names of units that get no bid. A generator or storage unit then keeps its schedule,
        whereas a Link or Process may leave it for free.
    electric_carriers
        Further bus carriers that count as electric, as in `clear`.

    Examples
    --------
    >>> clear(add_reserve_bids(network, exclude=["reactor"]), scenarios)
    """
    settings = {"share": share, "up_cost": up_cost, "down_cost": down_cost, "min_cost": min_cost}
    for name, value in settings.items():
        if not value >= 0:
            raise InputError(f"{name} must not be negative, but is {value}.")
    excluded = pd.Index(as_list(exclude))
    n = full_copy(network)
    plain = subset(n, scenario=n.scenarios[0]) if n.has_scenarios else n
    known = [name for component in _GIVEN_BIDS for name in plain.c[component].static.index]
    if not (unknown := excluded.difference(known)).empty:
        raise InputError(
            f"exclude names {listed(unknown)}, which is no generator, storage unit, Link or "
            "Process."
        )
    electric = electric_buses(plain, as_list(electric_carriers))
    for component, units in _dispatchable(n, plain, electric).items():
        static = n.c[component].static
        names = units.index.get_level_values("name")
        units = units[~names.isin(bidders(plain, component)) & ~names.isin(excluded)]
        if units.empty and component in CONTROLLABLE:
            continue
        maximum = (share * static.p_nom).where(~static.p_nom_extendable)[units.index]
        factors = [up_cost, down_cost]
        for way, along, against in zip(DIRECTIONS, factors, factors[::-1], strict=True):
            factor = np.where(units.direction > 0, along, against)
            price = (factor * units.cost.abs()).clip(lower=min_cost * units.output)
            static.loc[units.index, f"reserve_{way}_max"] = maximum
            static.loc[units.index, f"reserve_{way}_cost"] = price
        if len(units):
            offer = f"Units without a bid offer {100 * share:g} % of their size"
            shares = f"{100 * up_cost:g} % (up) and {100 * down_cost:g} % (down)"
            add_note(n, f"{offer}, at {shares} of their marginal cost; these are no market data.")
    return n


def _dispatchable(
    n: pypsa.Network, plain: pypsa.Network, electric: pd.Index
) -> dict[str, pd.DataFrame]:
    """Return the units to give bids, as `find_plants` does. `plain` is one scenario of `n`."""
    plants, found = find_plants(plain, electric), {}
    for component in _GIVEN_BIDS:
        index = n.c[component].static.index
        names = index.get_level_values("name")
        if component in CONTROLLABLE:
            units = plants.reindex(pd.MultiIndex.from_product([[component], names])).set_axis(index)
            found[component] = units[units.direction.notna()]
        else:
            units = pd.DataFrame({"direction": 1.0, "output": 1.0, "cost": mean_cost(n, component)})
            bound = bound_units(plain, component, electric, _weather_driven(n))
            found[component] = units[names.isin(bound)]
    return found


def _weather_driven(n: pypsa.Network) -> pd.Index:
    limits = series(n, "Generator", "p_max_pu")
    swing = limits.max().groupby(level="name").max() - limits.min().groupby(level="name").min()
    return swing.index[swing > 0]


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


def grid_branches(n: pypsa.Network) -> pd.DataFrame:
    """Return the rows of `flow_laws`, and then the controllable Links, whose impedance is NaN."""
    links = n.links.loc[controllable_links(n), ["bus0", "bus1"]]
    return pd.concat([flow_laws(n), pd.concat({"Link": links}, names=BRANCH_INDEX)])
