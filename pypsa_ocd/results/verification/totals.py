"""The checks of what is decided once, or must hold over all snapshots together."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CAPACITY, CYCLIC, LEVEL, active, home_bus
from pypsa_ocd.data.periods import (
    growth_limits,
    hours_of,
    in_period,
    in_service,
    period_starts,
    period_weights,
    periods_of,
)
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.verification import violations
from pypsa_ocd.results.verification.violations import Violation, Violations, outside

# The terms of a sum: each one's value by scenario, and the most by which 1 MW can change it.
_Terms = list[tuple[np.ndarray, float]]
_ROUNDED_UP = np.sqrt(10)  # the most by which rounding to a power of ten enlarges a border `unit`


def capacities(view: StageView) -> Violations:
    """Check what was built."""
    for component, size in CAPACITY.items():
        if (names := _extendable(view, component).index).empty:
            continue
        built = view.capacity(component)[names]
        least, most, fixed = (
            view.given(component, f"{size}_{end}")[names] for end in ("min", "max", "set")
        )
        serves = view.in_service(component)[names]
        beyond = outside(built, least.fillna(-np.inf), most.fillna(np.inf))
        yield Violation(component, beyond.where(serves, 0.0))
        missed = (built - fixed.fillna(built)).abs()
        yield Violation(f"Set size of {component}", missed.where(serves, 0.0))
    for column in view.n.buses.filter(regex="^nom_m(in|ax)_"):
        side, carrier, period = column[4:7], column[8:], np.nan
        if (dated := re.fullmatch(r"(.*)_(\d+)", carrier)) and carrier not in view.n.carriers.index:
            carrier, period = dated[1], int(dated[2])
        for bus, limit in view.n.buses[column].dropna().items():
            if terms := _capacity_built(view, carrier, bus, period, branches=False):
                excess = (sum(total for total, _ in terms) - limit) * (1 if side == "max" else -1)
                yield Violation(f"{column} of Bus", _by_scenario(view, excess, bus))
    for name, growth in growth_limits(view.n).iterrows():
        excess = _added(view, growth.carrier_attribute, growth.investment_period) - growth.constant
        for before in view.n.periods[view.n.periods < growth.investment_period][-1:]:
            excess -= max(growth.relative, 0) * _added(view, growth.carrier_attribute, before)
        explained = violations.mismatch_allowed(view.solved) * _ROUNDED_UP
        yield Violation("Limit", _by_scenario(view, excess, name), explained)


def _added(view: StageView, carrier: str, period: int) -> float:
    """Return the extendable capacity of a carrier that enters service in a period."""
    total = 0.0
    for component in CAPACITY:
        if "carrier" in (units := _extendable(view, component)):
            names = units.index[units.carrier == carrier]
            first = periods_of(view.n)[in_service(view.n, component)[names].to_numpy().argmax(0)]
            total += sum(view.solved.capacities[component, name] for name in names[first == period])
    return total


def energy_limits(view: StageView) -> Violations:
    """Check generators' energy; in real time, an uncertain one has no such limit."""
    units = active(view.n, "Generator")
    is_free = view.is_real_time or view.case.options.is_redispatched
    names = units.index.difference(view.solved.real_time.spill.columns if is_free else [])
    hours = view.n.snapshot_weightings.generators.to_numpy()
    energy = _by_scenario(view, hours @ view.cube(view.power("Generator")[names]), names)
    least, most, tripped = (
        view.cube(view.given("Generator", attr)[names])[:, 0]
        for attr in ("e_sum_min", "e_sum_max", TRIPPED)
    )
    excess = outside(energy, least, most).where(tripped != 1, 0.0)
    yield Violation("Generator", excess, scale=max(hours.max(), 1))


def global_constraints(view: StageView) -> Violations:
    """Check each global constraint that has any terms."""
    constants = view.cube(view.given("GlobalConstraint", "constant"))[:, 0].T
    limits = view.n.global_constraints.iterrows()
    for (name, limit), constant in zip(limits, constants, strict=True):
        if not (terms := _terms(view, limit)):
            continue
        excess = sum(total for total, _ in terms) - constant
        excess = {"<=": excess, ">=": -excess}.get(limit.sense, np.abs(excess))
        per_mw = max(weight for _, weight in terms) * np.sqrt(len(view.n.snapshots)) * _ROUNDED_UP
        explained = violations.mismatch_allowed(view.solved) * per_mw
        yield Violation("GlobalConstraint", _by_scenario(view, excess, name), explained, per_mw)


def _terms(view: StageView, limit: Any) -> _Terms:
    carriers, attribute, period = view.n.carriers, limit.carrier_attribute, limit.investment_period
    if not in_period(view.n, period).any():
        return []
    if limit.type == "primary_energy" and attribute in carriers:
        per_mwh = view.cube(view.given("Carrier", attribute))[:, 0]
        return _energy_used(
            view, pd.DataFrame(per_mwh, columns=carriers.index), period, of_fuel=True
        )
    if limit.type == "operational_limit":
        return _energy_used(view, pd.DataFrame({attribute: [1.0]}), period, of_fuel=False)
    if limit.type == "tech_capacity_expansion_limit":
        bus = limit.bus if pd.notna(limit.get("bus")) else ""
        return _capacity_built(view, attribute, bus, period, branches=True)
    if not limit.type.startswith("transmission_"):
        return []
    terms, named = [], [name.strip() for name in re.sub(r"[][()]", "", attribute).split(",")]
    for component in ("Line", "Link"):
        c, units = view.n.c[component], _extendable(view, component, period)
        names = units.index[units.carrier.isin(named)]
        if len(names):
            each = (c.static.length if "volume" in limit.type else c.capital_cost)[names]
            if "cost" in limit.type and pd.isna(period):  # it is paid in each period of service
                weights = period_weights(view.n, "objective") * period_starts(view.n)
                each = each * (weights @ in_service(view.n, component)[names])
            terms.append((each @ view.solved.capacities[component][names], each.abs().max()))
    return terms


def _energy_used(view: StageView, per_mwh: pd.DataFrame, period: float, of_fuel: bool) -> _Terms:
    """Return what generators produce or burn, and what storage runs down, weighted by carrier."""
    n, terms = view.n, []
    counted = per_mwh.columns[per_mwh.fillna(0).any()]
    units = active(n, "Generator").loc[lambda t: t.carrier.isin(counted)]
    if len(units):
        hours = hours_of(n, "generators").to_numpy() * in_period(n, period)
        rate = hours[:, None] * per_mwh[units.carrier].to_numpy()[:, None]
        if of_fuel:
            rate = rate / view.cube(view.given("Generator", "efficiency")[units.index])
        produced = view.cube(view.power("Generator")[units.index])
        terms.append(((rate * produced).sum(axis=(1, 2)), np.abs(rate).max()))
    for component in LEVEL:
        units = active(n, component)
        if len(units := units[units.carrier.isin(counted) & ~units[CYCLIC[component]]]):
            rate = per_mwh[units.carrier].to_numpy()
            used = view.run_down(component, units.index, period)
            most = np.abs(rate).max() * period_weights(n, "years").max()
            terms.append(((rate * used).sum(axis=1), most))
    return terms


def _capacity_built(
    view: StageView, carrier: str, bus: Any, period: float, branches: bool
) -> _Terms:
    """Return the extendable capacity of a carrier, at one bus or, for "", at all."""
    terms = []
    for component in CAPACITY:
        units = _extendable(view, component, period)
        if "carrier" in units and (branches or "bus" in units):
            at_bus = home_bus(view.n, component)[units.index] == bus if bus else True
            if len(names := units.index[(units.carrier == carrier) & at_bus]):
                terms.append((view.solved.capacities[component][names].sum(), 1.0))
    return terms


def _extendable(view: StageView, component: str, period: float = np.nan) -> pd.DataFrame:
    serves = in_service(view.n, component)[in_period(view.n, period)].any()
    units = view.n.c[component].static[serves.to_numpy(bool)]
    return units[units[f"{CAPACITY[component]}_extendable"].astype(bool)]


def _by_scenario(view: StageView, values: Any, names: Any) -> pd.DataFrame:
    scenarios = view.case.uncertainty.probabilities.index if view.is_real_time else pd.Index([""])
    columns = names if isinstance(names, pd.Index) else pd.Index([names])
    shape = len(scenarios), len(columns)
    values = np.broadcast_to(np.reshape(values, (-1, shape[1]) if shape[1] else shape), shape)
    return pd.DataFrame(values, scenarios.rename("scenario"), columns)
