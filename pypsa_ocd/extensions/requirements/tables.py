"""Requirements in a result: what each unit counts for, its payment, and the check.

All of it is worked out from the result's tables, with none of the code that writes the rows.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import BIDDERS
from pypsa_ocd.data.components import DIRECTIONS, LEVEL, STORAGE, ports
from pypsa_ocd.data.physics import BRANCH_INDEX, electric_buses
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement, megawatts
from pypsa_ocd.results.settlement import energy_shares, served_energy
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import reserves_by_component
from pypsa_ocd.results.verification.violations import Violation, Violations, mismatch_allowed

_LEVELS = [*BRANCH_INDEX, "zone"]


def counted_reserve(view: StageView, requirement: ReserveRequirement) -> pd.DataFrame:
    """Return the MW that count for a requirement, by snapshot and (component, name, zone)."""
    n, tables = view.n, {}
    electric = electric_buses(n, view.case.electric_carriers)
    held = reserves_by_component(view.solved)
    for component in BIDDERS:
        units = n.c[component].static.loc[held[component]["up"].columns]
        if requirement.carriers is not None:
            units = units[units.carrier.isin(requirement.carriers)]
        buses = units[ports(n, component)].where(lambda table: table.isin(list(electric)))
        zones = buses.apply(lambda port: port.map(requirement.zones))
        up, down = (_lasting(view, component, way, held[component][way]) for way in DIRECTIONS)
        same, other = (up, down) if requirement.direction == "up" else (down, up)
        for zone in requirement.mw.columns:
            names = units.index[(zones == zone).any(axis=1)]
            fed = sum(
                view.per_mw(component, port)[names] * (zones[port][names] == zone) for port in zones
            )
            if len(names):
                tables[component, zone] = (fed * same[names]).where(fed > 0, -fed * other[names])
    if not tables:
        return pd.DataFrame(
            index=view.index, columns=pd.MultiIndex.from_tuples([], names=_LEVELS), dtype=float
        )
    joined = pd.concat(tables, axis=1, names=["component", "zone", "name"])
    return joined.reorder_levels(_LEVELS, axis=1)


def held_by_zone(view: StageView, requirement: ReserveRequirement) -> pd.DataFrame:
    """Return the MW that count, by snapshot and zone."""
    by_zone = counted_reserve(view, requirement).T.groupby(level="zone").sum(skipna=False).T
    return by_zone.reindex(columns=requirement.mw.columns, fill_value=0.0)


def check_requirements(requirements: Sequence[ReserveRequirement], view: StageView) -> Violations:
    """Check that each zone holds enough. Each area may leave a mismatch of its share."""
    for requirement in () if view.is_real_time else requirements:
        missing = megawatts(requirement, view.index) - held_by_zone(view, requirement)
        yield Violation(
            f"Requirement '{requirement.name}' in zone", missing, mismatch_allowed(view.solved)
        )


def reserve_payments(
    requirements: Sequence[ReserveRequirement], views: Sequence[StageView]
) -> pd.Series:
    """Pay each unit for what it counts, and charge that to each zone's loads by their energy."""
    ahead, n, parts = views[0], views[0].n, []
    energy = served_energy(views[-1])
    is_electric = n.loads.bus.isin(electric_buses(n, ahead.case.electric_carriers))
    for requirement in requirements:
        counted = counted_reserve(ahead, requirement)
        prices = ahead.solved.reserves.prices[[(requirement.name, zone) for *_, zone in counted]]
        earned = ahead.expected(counted * prices.to_numpy())
        parts.append(earned.droplevel("zone"))
        for zone, bill in earned.groupby(level="zone").sum().items():
            in_zone = is_electric & (n.loads.bus.map(requirement.zones) == zone)
            shares = energy_shares(energy, in_zone, is_electric)
            parts.append(pd.concat({"Load": -bill * shares}, names=BRANCH_INDEX))
    return pd.concat(parts).groupby(level=BRANCH_INDEX).sum()


def _lasting(view: StageView, component: str, way: str, reserve: pd.DataFrame) -> pd.DataFrame:
    """Limit the reserve of storage to what its level can deliver for the snapshot's length."""
    if component not in STORAGE or reserve.empty:
        return reserve
    size = view.capacity(component)
    level = view.tables.details.get(f"{component}-{LEVEL[component]}", 0.0)
    if component == "Store":
        least, most = (view.given(component, f"e_{end}_pu") * size for end in ("min", "max"))
        energy = level - least.fillna(0.0) if way == "up" else most - level
    elif way == "up":
        energy = level * view.given(component, "efficiency_dispatch")
    else:
        room = view.given(component, "max_hours") * size - level
        energy = room / view.given(component, "efficiency_store")
    lasting = energy.clip(lower=0).div(view.n.snapshot_weightings.stores, axis=0)
    return np.fmin(reserve, lasting[reserve.columns])
