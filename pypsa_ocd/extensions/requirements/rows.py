"""The rows of reserve requirements.

In each zone and snapshot:   Σ_units |a| · R ≥ H ≥ 0,   H = MW

a is what one more MW of a unit's power injects at the zone's electric buses. R is the unit's
reserve in the required direction if a > 0, and in the other if a < 0. The equation's dual is the
price. Where areas are apart, each one's H is its share, and the shares add up to the MW.
"""

import re

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import BIDDERS, read_bids
from pypsa_ocd.data.case import WHOLE_SYSTEM
from pypsa_ocd.data.components import DIRECTIONS, LEVEL, STORAGE, home_bus, ports, rate_attr, series
from pypsa_ocd.data.periods import spelled
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement, megawatts
from pypsa_ocd.extensions.requirements.shortage import ReserveShortage, shortage_error
from pypsa_ocd.model.border import define_shares
from pypsa_ocd.model.conventions import power_limits
from pypsa_ocd.model.model import Family, MarketModel, Stage
from pypsa_ocd.model.reserves import repeat_limits, split_units

_STAGE = Stage.DAY_AHEAD


def row_family(requirement: ReserveRequirement) -> str:
    """Name a requirement's rows. Their members are zones, each once for every area in it."""
    return f"Requirement-{requirement.name}"


def define_requirement(
    model: MarketModel, requirement: ReserveRequirement, shortage_cost: float
) -> None:
    """Add a requirement's rows. They may be missed at a finite `shortage_cost` per MW and hour."""
    n, family, mw = model.n, row_family(requirement), megawatts(requirement, model.snapshots)
    area = n.buses.area if model.case.apart else pd.Series(WHOLE_SYSTEM, n.buses.index)
    counted = {c: _injections(model, requirement, c) for c in BIDDERS}
    owners = {
        c: home_bus(n, c)[table.columns.get_level_values(0)].map(area)
        for c, table in counted.items()
    }
    pairs = set(zip(area, requirement.zones[n.buses.index], strict=True))
    for component, table in counted.items():
        pairs.update(zip(owners[component], table.columns.get_level_values(1), strict=True))
    areas = model.case.apart or [WHOLE_SYSTEM]
    if not (members := sorted((a, zone) for a, zone in pairs if a in areas and zone in mw)):
        return
    index = pd.MultiIndex.from_tuples(members)
    zones = index.get_level_values(1)
    needed = mw[zones].to_numpy()
    name, is_needed = str(requirement.name), needed > 0
    held = model.add_constraints(_STAGE, f"Holding-{name}", zones, [], 0, where=is_needed)
    for component, table in counted.items():
        units, at = (table.columns.get_level_values(level) for level in (0, 1))
        member = index.get_indexer(list(zip(owners[component], at, strict=True)))
        factor = table.to_numpy()
        for way in DIRECTIONS if len(units) else ():
            counts = factor > 0 if way == requirement.direction else factor < 0
            reserve = deliverable_reserve(model, component, way)[units] if counts.any() else -1
            model.add_terms(held[:, member], [(np.abs(factor), np.where(counts, reserve, -1))])
    has_bids = np.isin(held, model.programme.entries.row)
    offered = model.add_variables(_STAGE, f"Holding-{name}", zones, 0, where=has_bids)
    model.add_terms(held, [(-1.0, offered)])
    least = 0.0 if model.case.apart else needed
    rows = model.add_constraints(_STAGE, family, zones, [(1.0, offered)], least, least, is_needed)
    model.priced.add(family)
    if shortage_cost < np.inf:
        cost = model.weights * shortage_cost
        missing = model.add_variables(
            _STAGE, f"Shortage-{name}", zones, 0, cost=cost, where=is_needed
        )
        model.add_terms(rows, [(1.0, missing)])
    if model.case.apart:
        define_shares(model, ("reserve", "Requirement", name), index, rows, needed)
    # A row without terms would be dropped unseen by a solver of linopy's.
    is_empty = (rows >= 0) & ~np.isin(rows, model.programme.entries.row)
    for snapshot, member in np.argwhere(is_empty)[:1]:
        short = ReserveShortage(
            name,
            zones[member],
            spelled(model.snapshots[snapshot]),
            needed[snapshot, member],
        )
        raise shortage_error([short])


def _injections(
    model: MarketModel, requirement: ReserveRequirement, component: str
) -> pd.DataFrame:
    """Return the factors a that are not always 0, by snapshot and (unit, zone)."""
    n, names = model.n, split_units(model, component)[0]
    units = n.c[component].static.loc[names]
    electric = electric_buses(n, model.case.electric_carriers)
    if requirement.carriers is not None:
        units = units[units.carrier.isin(requirement.carriers)]
    tables = []
    for port in ports(n, component):
        if port == "bus" or (component, port) == ("Link", "bus0"):
            factor = series(n, component, "sign", -1.0)
        else:
            rate = rate_attr(component, port)
            is_prompt = series(n, component, re.sub("rate|efficiency", "delay", rate), 0.0) == 0
            factor = series(n, component, rate).fillna(0.0) * is_prompt
        zones = units[port][units[port].isin(electric)].map(requirement.zones)
        zones = zones[zones.isin(requirement.mw.columns)]
        tables.append(
            factor[zones.index].set_axis(pd.MultiIndex.from_arrays([zones.index, zones]), axis=1)
        )
    summed = pd.concat(tables, axis=1).T.groupby(level=[0, 1]).sum().T
    return summed.loc[:, summed.any()]


def deliverable_reserve(model: MarketModel, component: str, way: str) -> Family:
    """Return the reserve that counts. For storage that is a variable 0 ≤ D ≤ R of its own.

    Up: level − h D / η_dispatch ≥ the least level.   Down: level + h D η_store ≤ the highest.
    """
    reserve = model.variables[_STAGE, f"{component}-reserve_{way}"]
    name = f"{component}-deliverable_{way}"
    if component not in STORAGE or reserve.names.empty:
        return reserve
    if (_STAGE, name) not in model.variables:
        names, labels = reserve.names, reserve.labels
        is_bid = read_bids(model.n, component, way).maximum.reindex(columns=names).to_numpy() > 0
        part = model.add_variables(_STAGE, name, names, 0, where=is_bid)
        model.add_constraints(
            _STAGE, name, names, [(1.0, part), (-1.0, labels)], upper=0, where=is_bid
        )
        attr, side = (
            ("efficiency_dispatch", "lower") if way == "up" else ("efficiency_store", "upper")
        )
        efficiency = series(model.n, component, attr, 1.0)[names].to_numpy()
        hours = model.n.snapshot_weightings.stores.to_numpy()[:, None]
        per_mw = -hours / efficiency if way == "up" else hours * efficiency
        limits = power_limits(component, LEVEL[component], side)
        repeat_limits(model, limits, names, part, [(per_mw, part)])
    return model.variables[_STAGE, name]
