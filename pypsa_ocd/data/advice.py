"""Warnings about inputs that clear, but likely not as their author meant."""

from pypsa_ocd.data.bids import BIDDERS, bidders, bound_units, read_bids
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import (
    CONTROLLABLE,
    DIRECTIONS,
    EXPANSION_LIMITS,
    OPERATIONAL_LIMITS,
    active,
    series,
)
from pypsa_ocd.data.physics import dc_links, electric_buses
from pypsa_ocd.data.plants import find_plants
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, DEMAND
from pypsa_ocd.errors import listed, warn

# A load looks per unit if it stays within 2 MW, while its forecast is over 5 times its peak.
_PER_UNIT, _MUCH_LARGER = 2.0, 5.0


def advise(case: Case) -> None:
    """Warn about each likely mistake in the case of a whole grid."""
    for message in advice(case):
        warn(message)


def advice(case: Case) -> list[str]:
    """Return those warnings."""
    of_scenarios = _no_bids, _free_plants, _cost_above_voll, _loads_per_unit
    checks = *of_scenarios, _stray_resistance, _idle_constraints
    of_extensions = (extension.advise for extension in case.options.extensions)
    return [message for check in (*of_extensions, *checks) if (message := check(case))]


def _no_bids(case: Case) -> str | None:
    n = case.network
    if not len(case.uncertainty):
        return None
    electric = electric_buses(n, case.electric_carriers)
    for component in BIDDERS:
        names = bound_units(n, component, electric, case.uncertainty.names(AVAILABILITY))
        if any(read_bids(n, component, way).offered[names].any(axis=None) for way in DIRECTIONS):
            return None
    return (
        "Scenarios are given, but nobody bids reserve: units keep their schedule, and shedding "
        "or spill meets every deviation. Set the reserve_* columns, or add some "
        "(add_reserve_bids(), --add-bids)."
    )


def _free_plants(case: Case) -> str | None:
    n = case.network
    if not len(case.uncertainty) or all(n.c[c].static.empty for c in CONTROLLABLE):
        return None
    plants = find_plants(n, electric_buses(n, case.electric_carriers)).index
    bidding = {component: bidders(n, component) for component in CONTROLLABLE}
    free = {c: [name for of, name in plants if of == c and name not in bidding[c]] for c in bidding}
    if not (named := [f"{c} {listed(names)}" for c, names in free.items() if names]):
        return None
    return (
        f"Plants without a reserve bid balance for free, so the cost may be too low: "
        f"{'; '.join(named)}. Set their reserve_* columns, or add bids (add_reserve_bids(), "
        "--add-bids). Maxima of 0 hold a plant to its schedule."
    )


def _cost_above_voll(case: Case) -> str | None:
    n = case.network
    units = active(n, "Generator")
    units = units[units.bus.isin(electric_buses(n, case.electric_carriers)) & (units.sign > 0)]
    cost = series(n, "Generator", "marginal_cost")[units.index].max() / units.sign
    if not len(case.uncertainty) or not (cost > case.voll).any():
        return None
    return (
        f"Generator {listed(cost.index[cost > case.voll])} costs up to {cost.max():g} per MWh, "
        f"more than voll = {case.voll:g}, so load is shed in real time rather than served by it. "
        "Raise it (voll=, --voll)."
    )


def _loads_per_unit(case: Case) -> str | None:
    n, names = case.network, case.uncertainty.names(DEMAND)
    if names.empty:
        return None
    peak = abs(case.uncertainty.values(n, *DEMAND, names)).max(axis=(0, 2))
    forecast = series(n, *DEMAND)[names].abs().mean()
    if not (odd := (peak > 0) & (peak <= _PER_UNIT) & (forecast > _MUCH_LARGER * peak)).any():
        return None
    return (
        f"The scenarios give load {listed(names[odd])} at most {peak[odd].max():g} MW, against a "
        f"forecast of {forecast[odd].max():g}. Loads are in MW; multiply shares by the forecast."
    )


def _stray_resistance(case: Case) -> str | None:
    links = active(case.network, "Link").drop(dc_links(case.network).index)
    if "resistance" not in links or not (stray := links.resistance.astype(float) > 0).any():
        return None
    return (
        f"Link {listed(links.index[stray])} has a resistance, but does not join two buses of "
        "carrier 'DC'. It obeys no flow law."
    )


def _idle_constraints(case: Case) -> str | None:
    types = case.network.global_constraints.type
    if (idle := types.index[~types.isin(OPERATIONAL_LIMITS + EXPANSION_LIMITS)]).empty:
        return None
    return f"GlobalConstraint {listed(idle)} has a type that PyPSA builds no constraint for."
