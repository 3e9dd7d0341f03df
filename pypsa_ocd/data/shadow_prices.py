"""The shadow prices of a solved network's limits on the whole period, as marginal costs.

With its shadow price in the objective, a limit can be dropped and the solution stays optimal
(Lagrangian relaxation). Limits are weighted by the snapshots' `generators` or `stores` weighting
and costs by `objective`, so each price is scaled by the ratio of the two.
"""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CYCLIC, OPERATIONAL_LIMITS, active, add_note, assign, series
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.snapshots import energy_limited, mean_over_snapshots
from pypsa_ocd.errors import listed, warn

_AT_LIMIT = 1e-4  # relative distance that still counts as at a limit, as barrier solvers leave it
_NOISE = 1e-6  # a price below this share of the largest nodal price is a solver's noise


def price_limits(n: pypsa.Network) -> None:
    """Add the shadow prices of limits on emissions and energy to the marginal costs, with notes."""
    limits = n.global_constraints[n.global_constraints.type.isin(OPERATIONAL_LIMITS)]
    prices = n.buses_t.marginal_price
    has_duals = not n.has_scenarios and prices.fillna(0).any(axis=None)
    mu = limits.mu.astype(float).fillna(0.0) * (not n.has_scenarios)
    if not has_duals and len(unknown := limits.index[mu == 0].unique("name")):
        warn(
            f"GlobalConstraint {listed(unknown)} is dropped without a price, because the network "
            "holds no shadow prices. If it binds, add its price to the marginal costs."
        )
    noise = _NOISE * prices.abs().max(axis=None) if has_duals else 0.0
    for name, limit in limits[mu.abs() > noise].iterrows():
        # mu is d(cost) / d(constant), but old releases of PyPSA gave caps the other sign.
        price = {"<=": abs(limit.mu), ">=": -abs(limit.mu)}.get(limit.sense, -limit.mu)
        _price_constraint(n, limit, price)
        add_note(
            n,
            f"The shadow price of GlobalConstraint '{name}', {price:.6g} per unit of "
            f"{limit.carrier_attribute}, is part of the marginal costs.",
        )
    if has_duals:
        _price_energy_limits(n, noise)
        _price_sinks(n, noise)


def _price_constraint(n: pypsa.Network, limit: pd.Series, price: float) -> None:
    is_primary = limit.type == "primary_energy"
    if is_primary:
        by_carrier = price * n.carriers[limit.carrier_attribute].fillna(0.0)  # as PyPSA solved it
    else:
        by_carrier = pd.Series({limit.carrier_attribute: price})
    for component in ("Generator", *CYCLIC):
        units = active(n, component)
        if component in CYCLIC:
            units = units[~units[CYCLIC[component]].astype(bool)]
        rate = units.carrier[units.carrier.isin(by_carrier.index[by_carrier != 0])].map(by_carrier)
        if rate.empty:
            continue
        if component in CYCLIC:
            _price_depletion(n, component, rate)
        else:
            fuel = _fuel_per_mwh(n, rate.index) if is_primary else _ones(n, rate.index)
            _add(n, component, "marginal_cost", _weighted(n, fuel * rate, "generators"))


def _fuel_per_mwh(n: pypsa.Network, names: pd.Index) -> pd.DataFrame:
    efficiency = series(n, "Generator", "efficiency")[names]
    curves = n.c.generators.piecewise["efficiency"]
    if not curves.empty and len(curved := names.intersection(curves.columns.unique("name"))):
        at_full_load = curves.xs("efficiency", level="attribute", axis=1).ffill().iloc[-1]
        efficiency[curved] = _ones(n, curved) * at_full_load[curved]
        warn(f"Generator {listed(curved)} pays for its emissions at its full-load efficiency.")
    return 1 / efficiency


def _price_depletion(n: pypsa.Network, component: str, rate: pd.Series) -> None:
    """Price the fall of a level over the period, as the sum of what lowers it in each snapshot."""
    names = rate.index
    per_mwh = _weighted(n, _ones(n, names) * rate, "stores")
    if component == "Store":
        _add(n, component, "marginal_cost", per_mwh)
    else:
        efficiency = series(n, component, "efficiency_dispatch")[names]
        _add(n, component, "marginal_cost", per_mwh / efficiency)
        _add(n, component, "spill_cost", per_mwh)
        if (charges := (series(n, component, "p_min_pu")[names] < 0).any()).any():
            warn(
                f"StorageUnit {listed(names[charges])} pays a dropped limit's shadow price when it "
                "discharges, but earns none when it charges: PyPSA has no cost for that."
            )
    kept = (1 - series(n, component, "standing_loss")[names]).pow(n.snapshot_weightings.stores, 0)
    lost_next = (1 - kept).shift(-1, fill_value=0.0)
    _add(n, component, "marginal_cost_storage", _weighted(n, lost_next * rate, None))


def _price_energy_limits(n: pypsa.Network, noise: float) -> None:
    """Price `e_sum_min` and `e_sum_max`, whose duals PyPSA does not keep.

    The dual is the unit's margin, nodal price less marginal cost, where it runs at part load.
    Without such a snapshot, it is the smallest that explains why the unit is off or at full load.
    """
    weights, found = n.snapshot_weightings, {}
    output = n.generators_t.p.reindex(columns=energy_limited(n), fill_value=0.0)
    attrs = ("marginal_cost", "marginal_cost_quadratic", "p_min_pu", "p_max_pu")
    linear, quadratic, lower, upper = (series(n, "Generator", attr) for attr in attrs)
    for name, p in output.items() if len(n.generators_t.p.columns) else ():
        unit, total = n.generators.loc[name], p @ weights.generators
        at_min, at_max = np.isclose([unit.e_sum_min, unit.e_sum_max], total, _AT_LIMIT, _AT_LIMIT)
        if not (at_min or at_max):
            continue
        earned = unit.sign * n.buses_t.marginal_price.get(unit.bus, 0.0)
        margin = earned - linear[name] - 2 * quadratic[name] * p - _slopes(n, name, p)
        margin = (margin * weights.objective / weights.generators)[weights.generators > 0]
        leeway = _AT_LIMIT * max(p.abs().max(), 1.0)
        can_fall = p > (lower[name] * unit.p_nom).fillna(0.0) + leeway
        can_rise = p < (upper[name] * unit.p_nom).fillna(0.0) - leeway
        price = margin[can_fall & can_rise].median()
        if np.isnan(price):
            price = np.fmin(np.fmax(0.0, margin[can_rise].max()), margin[can_fall].min())
        if (at_max and price > noise) or (at_min and price < -noise):
            found[name] = price
    if found:
        rate = pd.Series(found)
        _add(
            n, "Generator", "marginal_cost", _weighted(n, _ones(n, rate.index) * rate, "generators")
        )
        add_note(
            n,
            f"The shadow price of the energy limit of Generator {listed(found)} is part of its "
            "marginal cost.",
        )


def _slopes(n: pypsa.Network, name: str, p: pd.Series) -> np.ndarray | float:
    """Return what a generator's piecewise cost adds to its `marginal_cost` at some outputs."""
    curves = n.c.generators.piecewise["marginal_cost"]
    if curves.empty or name not in curves:
        return 0.0
    points = curves[name].dropna()
    segment = np.searchsorted(points.p_pu * n.generators.p_nom[name], p).clip(1, len(points) - 1)
    return points.marginal_cost.to_numpy()[segment] - n.generators.marginal_cost[name]


def _price_sinks(n: pypsa.Network, noise: float) -> None:
    """Price a cap that is modelled as a Store, such as one of CO2, which a few days do not fill.

    It is known by its bus, which is not electric and has a negative price in every snapshot.
    """
    stores, prices = active(n, "Store"), n.buses_t.marginal_price
    disposal = prices.columns[(prices < -noise).all()].difference(electric_buses(n))
    sinks = stores[stores.bus.isin(disposal) & ~stores.e_cyclic.astype(bool)]
    worth = prices[list(sinks.bus)].set_axis(sinks.index, axis=1) * sinks.sign
    missing = worth - series(n, "Store", "marginal_cost")[sinks.index]
    missing = missing.loc[:, missing.abs().max() > noise]
    _add(n, "Store", "marginal_cost", missing)
    for name, price in mean_over_snapshots(n, -worth[missing.columns]).items():
        add_note(
            n, f"Store '{name}' acts as a cap. Filling it costs its shadow price, {price:.6g}."
        )


def _ones(n: pypsa.Network, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(1.0, n.snapshots, names)


def _weighted(n: pypsa.Network, values: pd.DataFrame, weighting: str | None) -> pd.DataFrame:
    """Express values that count by a snapshot `weighting`, or once, per unit of `objective`."""
    weights = n.snapshot_weightings
    ratio = (weights[weighting] if weighting else 1.0) / weights.objective
    return values.mul(ratio.where(weights.objective != 0, 0.0), axis=0)


def _add(n: pypsa.Network, component: str, attr: str, added: pd.DataFrame) -> None:
    """Add to a cost. It stays static where it can."""
    added = added.loc[:, (added != 0).any()]
    curves = n.c[component].piecewise.get(attr)
    if curves is not None and not curves.empty:  # PyPSA ignores `attr` of a unit with a curve
        curved = added.columns.intersection(curves.columns.unique("name"))
        for name, mean in mean_over_snapshots(n, added[curved]).items():
            curves.loc[curves.index[1:], (name, attr)] += mean
        if len(varying := curved[~_is_constant(added[curved])]):
            warn(
                f"{component} {listed(varying)} has a piecewise cost, which cannot vary over time. "
                "So it pays the mean of a dropped limit's shadow price."
            )
        added = added.drop(columns=curved)
    total = series(n, component, attr)[added.columns] + added
    is_constant = _is_constant(total)
    if is_constant.any():
        assign(n, component, attr, total.loc[:, is_constant].iloc[0])
    if not is_constant.all():
        assign(n, component, attr, total.loc[:, ~is_constant])


def _is_constant(table: pd.DataFrame) -> np.ndarray:
    return np.isclose(table, table.iloc[:1], rtol=1e-9, atol=0).all(axis=0)
