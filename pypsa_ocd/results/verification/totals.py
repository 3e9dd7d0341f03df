"""The checks of what is decided once, or must hold over all snapshots together."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CAPACITY, CYCLIC, LEVEL, active, home_bus
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.verification.violations import (
    Violation,
    Violations,
    mismatch_allowed,
    outside,
)

# A list of terms: by scenario what each adds up to, and by how much 1 MW can change it.
Terms = list[tuple[np.ndarray, float]]
_ROUNDED_UP = np.sqrt(10)  # areas weigh a shared constraint by a power of ten


def capacities(view: StageView) -> Violations:
    """Check what was built."""
    for component, size in CAPACITY.items():
        if (names := _extendable(view, component).index).empty:
            continue
        built = view.capacity(component)[names]
        least, most, fixed = (
            view.given(component, f"{size}_{end}")[names] for end in ("min", "max", "set")
        )
        yield Violation(component, outside(built, least.fillna(-np.inf), most.fillna(np.inf)))
        yield Violation(f"Set size of {component}", (built - fixed.fillna(built)).abs())
    for column in view.n.buses.filter(regex="^nom_m(in|ax)_"):
        side, carrier = column[4:7], column[8:]
        for bus, limit in view.n.buses[column].dropna().items():
            if terms := _built(view, carrier, bus, branches=False):
                excess = (sum(total for total, _ in terms) - limit) * (1 if side == "max" else -1)
                yield Violation(f"{column} of Bus", _by_scenario(view, excess, bus))


def energy_limits(view: StageView) -> Violations:
    """Check generators' energy; in real time, an uncertain one has no such limit."""
    units = active(view.n, "Generator")
    names = units.index.difference(view.solved.real_time.spill.columns if view.is_real_time else [])
    hours = view.n.snapshot_weightings.generators.to_numpy()
    energy = _by_scenario(view, hours @ view.cube(view.power("Generator")[names]), names)
    least, most = (
        view.cube(view.given("Generator", f"e_sum_{end}")[names])[:, 0] for end in ("min", "max")
    )
    runs = view.cube(view.given("Generator", TRIPPED)[names])[:, 0] != 1
    yield Violation(
        "Generator", outside(energy, least, most).where(runs, 0.0), scale=max(hours.max(), 1)
    )


def global_constraints(view: StageView) -> Violations:
    """Check each global constraint that has any terms."""
    constants = view.cube(view.given("GlobalConstraint", "constant"))[:, 0].T
    for (name, limit), constant in zip(
        view.n.global_constraints.iterrows(), constants, strict=True
    ):
        if not (terms := _terms(view, limit)):
            continue
        excess = sum(total for total, _ in terms) - constant
        excess = {"<=": excess, ">=": -excess}.get(limit.sense, np.abs(excess))
        per_mw = max(weight for _, weight in terms) * np.sqrt(len(view.n.snapshots)) * _ROUNDED_UP
        explained = mismatch_allowed(view.solved) * per_mw
        yield Violation("GlobalConstraint", _by_scenario(view, excess, name), explained, per_mw)


def _terms(view: StageView, limit: Any) -> Terms:
    carriers, attribute = view.n.carriers, limit.carrier_attribute
    if limit.type == "primary_energy" and attribute in carriers:
        per_mwh = view.cube(view.given("Carrier", attribute))[:, 0]
        return _used(view, pd.DataFrame(per_mwh, columns=carriers.index), of_fuel=True)
    if limit.type == "operational_limit":
        return _used(view, pd.DataFrame({attribute: [1.0]}), of_fuel=False)
    if limit.type == "tech_capacity_expansion_limit":
        return _built(
            view, attribute, limit.bus if pd.notna(limit.get("bus")) else "", branches=True
        )
    if not limit.type.startswith("transmission_"):
        return []
    terms, named = [], [own.strip() for own in re.sub(r"[][()]", "", attribute).split(",")]
    for component in ("Line", "Link"):
        c, names = (
            view.n.c[component],
            _extendable(view, component).loc[lambda t: t.carrier.isin(named)].index,
        )
        if len(names):
            each = (c.static.length if "volume" in limit.type else c.capital_cost)[names]
            terms.append((each @ view.solved.capacities[component][names], each.abs().max()))
    return terms


def _used(view: StageView, per_mwh: pd.DataFrame, of_fuel: bool) -> Terms:
    """Return what generators produce or burn, and what storage runs down, weighted by carrier."""
    n, terms = view.n, []
    counted = per_mwh.columns[per_mwh.fillna(0).any()]
    units = active(n, "Generator").loc[lambda t: t.carrier.isin(counted)]
    if len(units):
        rate = (
            n.snapshot_weightings.generators.to_numpy()[:, None]
            * per_mwh[units.carrier].to_numpy()[:, None]
        )
        if of_fuel:
            rate = rate / view.cube(view.given("Generator", "efficiency")[units.index])
        produced = view.cube(view.power("Generator")[units.index])
        terms.append(((rate * produced).sum(axis=(1, 2)), np.abs(rate).max()))
    for component, attr in LEVEL.items():
        units = active(n, component)
        if len(units := units[units.carrier.isin(counted) & ~units[CYCLIC[component]]]):
            first = view.cube(view.given(component, f"{attr}_initial")[units.index])[:, 0]
            last = view.cube(view.tables.details[f"{component}-{attr}"][units.index])[:, -1]
            rate = per_mwh[units.carrier].to_numpy()
            terms.append(((rate * (first - last)).sum(axis=1), np.abs(rate).max()))
    return terms


def _built(view: StageView, carrier: str, bus: Any, branches: bool) -> Terms:
    """Return the extendable capacity of a carrier, at one bus or, for "", at all."""
    terms = []
    for component in CAPACITY:
        units = _extendable(view, component)
        if "carrier" in units and (branches or "bus" in units):
            at_bus = home_bus(view.n, component)[units.index] == bus if bus else True
            if len(names := units.index[(units.carrier == carrier) & at_bus]):
                terms.append((view.solved.capacities[component][names].sum(), 1.0))
    return terms


def _extendable(view: StageView, component: str) -> pd.DataFrame:
    units = active(view.n, component)
    return units[units[f"{CAPACITY[component]}_extendable"].astype(bool)]


def _by_scenario(view: StageView, values: Any, names: Any) -> pd.DataFrame:
    scenarios = view.case.uncertainty.probabilities.index if view.is_real_time else pd.Index([""])
    columns = names if isinstance(names, pd.Index) else pd.Index([names])
    shape = len(scenarios), len(columns)
    values = np.broadcast_to(np.reshape(values, (-1, shape[1]) if shape[1] else shape), shape)
    return pd.DataFrame(values, scenarios.rename("scenario"), columns)
