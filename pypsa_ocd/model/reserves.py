"""Reserves: how far a unit may leave its schedule in real time, and what that costs."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.data.bids import BIDDERS, bound_units, read_bids
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import DIRECTIONS
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, TRIPPED
from pypsa_ocd.model.conventions import RESERVE, power_limits
from pypsa_ocd.model.model import MarketModel, Stage, Term

SIGN = {"up": 1.0, "down": -1.0}


def define_reserves(model: MarketModel) -> None:
    """Limit the real-time net power p_s of each unit by its schedule P and its reserves R.

    P − R↓ ≤ p_s ≤ P + R↑,   0 ≤ R ≤ its bid's maximum,   at a cost of Σ_t w_t (c↑ R↑ + c↓ R↓)
    """
    for component in BIDDERS:
        flexible, inflexible = split_units(model, component)
        for direction in DIRECTIONS if len(flexible) else ():
            reserve = _define_reserve(model, component, direction, flexible)
            _define_headroom(model, component, direction, flexible, reserve)
            if Stage.REAL_TIME in model.stages:
                _define_deployment(model, component, direction, flexible, reserve)
        if Stage.REAL_TIME in model.stages:
            _define_fixed_output(model, component, inflexible)


def offer_reserves(case: Case, n: pypsa.Network) -> None:
    """Put the reserve variables into PyPSA's model, so that a user's constraints can use them."""
    electric = electric_buses(case.network, case.electric_carriers)
    for component, direction in product(BIDDERS, DIRECTIONS):
        if (names := n.c[component].static.index.unique("name")).empty:
            continue
        bound = bound_units(case.network, component, electric, case.uncertainty.names(AVAILABILITY))
        maximum = read_bids(case.network, component, direction).maximum[bound]
        when = n.model.variables[_power_terms(component)[0][1]].coords["snapshot"]
        values = maximum.reindex(columns=names, fill_value=0.0).to_numpy()
        upper = xr.DataArray(values, when.coords, ("snapshot", "name")).assign_coords(name=names)
        n.model.add_variables(0, upper, name=f"{component}-reserve_{direction}")


def offered_reserves(model: MarketModel) -> np.ndarray:
    """Return the labels of all reserve variables."""
    families = model.variables.of(Stage.DAY_AHEAD)
    found = (family.labels.ravel() for name, family in families if RESERVE.fullmatch(name))
    return np.concatenate([np.zeros(0, int), *found])


def split_units(model: MarketModel, component: str) -> tuple[pd.Index, pd.Index]:
    """Split the units that need reserve to deviate into those that offer some, and the rest."""
    n, case = model.n, model.case
    if (all_units := n.c[component].static.index).empty:
        return all_units, all_units
    electric = electric_buses(n, case.electric_carriers)
    names = bound_units(n, component, electric, case.uncertainty.names(AVAILABILITY))
    names = names[names.isin(model.variables[Stage.DAY_AHEAD, _power_terms(component)[0][1]].names)]
    offers = [read_bids(n, component, way).maximum[names].to_numpy() > 0 for way in DIRECTIONS]
    flexible = np.any(offers, axis=(0, 1))
    return names[flexible], names[~flexible]


def inflexible_units(model: MarketModel) -> dict[str, pd.Index]:
    """Return, by family, the units whose day-ahead variable is their real-time output too."""
    units = {component: split_units(model, component)[1] for component in BIDDERS}
    return {f"{c}-p": names[~_needs_copy(model, c, names)] for c, names in units.items()}


def _needs_copy(model: MarketModel, component: str, names: pd.Index) -> np.ndarray:
    """Mark the units that need real-time variables even if they keep their schedule."""
    uncertainty = model.case.uncertainty
    attrs = TRIPPED, "marginal_cost", "marginal_cost_quadratic"
    differs = [names.isin(uncertainty.names((component, attr))) for attr in attrs]
    return np.any(differs, axis=0) | (component == "StorageUnit")


def net_power(model: MarketModel, stage: Stage, component: str, names: pd.Index) -> list[Term]:
    """Return the terms of the units' net power: `p`, or for a storage unit, dispatch − store."""
    return [(sign, model.variables[stage, name][names]) for sign, name in _power_terms(component)]


def _power_terms(component: str) -> list[tuple[float, str]]:
    if component == "StorageUnit":
        return [(1.0, "StorageUnit-p_dispatch"), (-1.0, "StorageUnit-p_store")]
    return [(1.0, f"{component}-p")]


def _scaled(factor: float, terms: list[Term]) -> list[Term]:
    return [(factor * np.asarray(coefficient), labels) for coefficient, labels in terms]


def _define_reserve(
    model: MarketModel, component: str, direction: str, names: pd.Index
) -> np.ndarray:
    bids, name = read_bids(model.n, component, direction), f"{component}-reserve_{direction}"
    maximum = bids.maximum[names].to_numpy()
    if (Stage.DAY_AHEAD, name) not in model.variables:
        model.add_variables(Stage.DAY_AHEAD, name, names, 0, maximum, where=maximum > 0)
    reserve = np.where(maximum > 0, model.variables[Stage.DAY_AHEAD, name][names], -1)
    model.add_costs(reserve, model.weights * bids.cost[names].to_numpy())
    return reserve


def _define_headroom(
    model: MarketModel, component: str, direction: str, names: pd.Index, reserve: np.ndarray
) -> None:
    """P + R↑ ≤ P_max and P − R↓ ≥ P_min.

    These are PyPSA's own limits with the reserve added, so they follow its treatment of
    extendable capacity and of status. A store has no limit on its power.
    """
    if component == "StorageUnit":
        along, against = ("p_dispatch", "p_store")[:: int(SIGN[direction])]
        pattern = power_limits(component, along, "upper")
        opposite = model.variables[Stage.DAY_AHEAD, f"{component}-{against}"][names]
        terms = [(1.0, reserve), (-1.0, opposite)]
    else:
        pattern = power_limits(component, "p", "upper" if direction == "up" else "lower")
        terms = [(SIGN[direction], reserve)]
    repeat_limits(model, pattern, names, reserve, terms)


def repeat_limits(
    model: MarketModel,
    pattern: re.Pattern[str],
    names: pd.Index,
    reserve: np.ndarray,
    terms: Sequence[Term],
) -> None:
    """Repeat PyPSA's day-ahead limits of some units with more terms, where they have a reserve."""
    for name, limits in model.constraints.of(Stage.DAY_AHEAD):
        if pattern.fullmatch(name):
            rows = np.where(reserve >= 0, limits[names], -1)
            model.add_terms(model.copy_constraints(f"{name}-reserve", names, rows), terms)


def _define_deployment(
    model: MarketModel, component: str, direction: str, names: pd.Index, reserve: np.ndarray
) -> None:
    """p_s ≤ P + R↑ and p_s ≥ P − R↓.

    Each right-hand side is a variable (`reach`), so that scenarios depend on only two day-ahead
    variables per unit. The cost of a Newton step grows with the cube of their number.
    """
    sign, name = SIGN[direction], f"{component}-reach_{direction}"
    reach = model.add_variables(Stage.DAY_AHEAD, name, names)
    schedule = net_power(model, Stage.DAY_AHEAD, component, names)
    terms = [*schedule, (sign, reserve), (-1.0, reach)]
    model.add_constraints(Stage.DAY_AHEAD, name, names, terms, lower=0, upper=0)
    beyond = [*net_power(model, Stage.REAL_TIME, component, names), (-1.0, reach)]
    model.add_constraints(Stage.REAL_TIME, name, names, _scaled(sign, beyond), upper=0)


def _define_fixed_output(model: MarketModel, component: str, names: pd.Index) -> None:
    """p_s = P for a unit that offers no reserve, but has real-time variables."""
    if len(names := names[_needs_copy(model, component, names)]):
        actual, schedule = (net_power(model, s, component, names) for s in reversed(Stage))
        terms = actual + _scaled(-1, schedule)
        model.add_constraints(Stage.REAL_TIME, f"{component}-schedule", names, terms, 0, 0)


def lower_free_reserves(model: MarketModel, values: np.ndarray) -> None:
    """Lower reserves of zero cost, whose optimum is not unique, to what the scenarios deploy.

    Rows that require more reserve stay met. `values` is changed, and must end in a row of zeros.
    """
    stage, unused = Stage.DAY_AHEAD, np.zeros(len(values))
    must_hold = np.ones(len(model.programme.rows) + 1, bool)
    for component, way in product(BIDDERS, DIRECTIONS):
        reserve = model.variables[stage, f"{component}-reserve_{way}"]
        if reserve.names.empty:
            continue
        powers = (net_power(model, s, component, reserve.names) for s in (stage, model.stages[-1]))
        scheduled, actual = (
            sum(np.asarray(sign) * values[labels] for sign, labels in terms) for terms in powers
        )
        used = np.max(SIGN[way] * (actual - scheduled), axis=-1, initial=0.0)
        is_free = (model.programme.cost[reserve.labels, 0] == 0) & (reserve.labels >= 0)
        unused[reserve.labels[is_free]] = (values[reserve.labels, 0] - used)[is_free].clip(0)
        must_hold[model.constraints[stage, f"{component}-reach_{way}"].labels] = False
    if not unused.any():
        return
    # Remove only the share of the unused reserve that the slack of each of its rows allows.
    rows, entries = model.programme.rows, model.programme.entries
    terms = entries[must_hold[entries.row] & (unused[entries.column] > 0)]
    activity = np.bincount(entries.row, entries.value[:, 0] * values[entries.column, 0], len(rows))
    share = np.ones(len(values))
    for sign, limit in ((1.0, rows.lower[:, 0]), (-1.0, rows.upper[:, 0])):
        loss = (sign * terms.value[:, 0] * unused[terms.column]).clip(0)
        affected, total = terms[loss > 0], np.bincount(terms.row, loss, len(rows))
        slack = (sign * (activity - limit)).clip(0)
        np.minimum.at(share, affected.column, slack[affected.row] / total[affected.row])
    values -= (share * unused)[:, None]
