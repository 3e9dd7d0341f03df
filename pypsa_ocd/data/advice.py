"""Warnings about inputs that clear, but likely not as their author meant."""

from pypsa_ocd.data.bids import BIDDERS, DIRECTIONS, bound_units, read_bids
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.checks import idle_constraints
from pypsa_ocd.data.components import active, series
from pypsa_ocd.data.physics import dc_links, electric_buses
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, DEMAND
from pypsa_ocd.errors import listed, warn

_PER_UNIT, _MUCH_LARGER = 2.0, 5.0  # the most that looks like a share, and a forecast that does not


def advise(case: Case) -> None:
    """Warn about each likely surprise in a whole grid's case."""
    checks = _no_bids, _dearer_than_voll, _loads_per_unit, _stray_resistance, _idle_constraints
    for check in (*(extension.advise for extension in case.options.extensions), *checks):
        if message := check(case):
            warn(message)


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


def _dearer_than_voll(case: Case) -> str | None:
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
    most = abs(case.uncertainty.values(n, *DEMAND, names)).max(axis=(0, 2))
    forecast = series(n, *DEMAND)[names].abs().mean()
    if not (odd := (most > 0) & (most <= _PER_UNIT) & (forecast > _MUCH_LARGER * most)).any():
        return None
    return (
        f"The scenarios give load {listed(names[odd])} at most {most[odd].max():g} MW, against a "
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
    if (idle := idle_constraints(case.network)).empty:
        return None
    return f"GlobalConstraint {listed(idle)} has a type that PyPSA builds no constraint for."
