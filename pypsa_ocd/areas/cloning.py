"""Splitting a case into one case per area, and joining such cases again."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import ASSETS, BRANCHES, PORT_ATTRS, home_bus, ports
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.periods import growth_limits
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty

# What an area knows of a neighbour's tie and border bus: physics, but no costs or bids.
_BRANCH_PHYSICS = re.compile(
    r"bus\d+|active|carrier|type|model|length|num_parallel|[xrgb](_pu(_eff)?)?|resistance"
    r"|tap_.*|phase_shift.*|[sp]_nom(_extendable)?|[sp]_m(in|ax)_pu|committable"
    rf"|({PORT_ATTRS})\d*|tripped"
)
_PUBLIC = {"Bus": re.compile(r"area|carrier|v_nom"), **dict.fromkeys(BRANCHES, _BRANCH_PHYSICS)}


def clone(case: Case, areas: Sequence[str]) -> Case:
    """Return the case of some areas: their assets, their ties and the buses at the far ends."""
    if list(areas) == case.areas:
        return replace(case, apart=tuple(areas))
    whole, ties = case.network, find_ties(case.network)
    ties = ties[ties.area1.isin(areas) & ~ties.area0.isin(areas)]
    own_buses = whole.buses.index[whole.buses.area.isin(areas)]
    keep, foreign, reached = {}, {}, set(own_buses)
    for component in (*ASSETS, "ShuntImpedance"):
        static = whole.c[component].static
        owned = home_bus(whole, component).isin(own_buses)
        if component in BRANCHES:
            ends = static[ports(whole, component)]
            owned &= static.active | ends.isin([*own_buses, ""]).all(axis=1)
            incoming = ties[ties.component == component]
            foreign[component] = pd.Index(incoming["name"].unique())
            owned |= static.index.isin(foreign[component])
            reached.update(ends[owned].to_numpy().ravel())
        keep[component] = static.index[owned]
    keep["Bus"] = whole.buses.index[whole.buses.index.isin(reached)]
    foreign["Bus"] = keep["Bus"].difference(own_buses)
    used = [whole.c[c].static.carrier[keep[c]] for c in (*ASSETS, "Bus") if c != "Transformer"]
    keep["Carrier"] = pd.Index(pd.concat(used).unique())
    limits = whole.global_constraints
    keep["GlobalConstraint"] = limits.index[~is_local(limits) | limits.bus.isin(own_buses)]
    n = subset(whole, keep)
    for component, names in foreign.items():
        _forget_private(n, component, names)
    uncertainty = _public_uncertainty(case.uncertainty.within(n), foreign)
    options = case.options.map(lambda extension: extension.within(n))
    return replace(case, network=n, uncertainty=uncertainty, apart=tuple(areas), options=options)


def is_local(limits: pd.DataFrame) -> pd.Series:
    """Mark the global constraints that concern one bus, and so one area."""
    at_bus = limits.bus.notna() & (limits.bus != "")
    return at_bus & (limits.type == "tech_capacity_expansion_limit")


def shared_limits(n: pypsa.Network) -> pd.DataFrame:
    """Return the limits that span areas: global constraints, and the carriers' `max_growth`."""
    columns = ["type", "carrier_attribute", "sense", "constant"]
    limits = n.global_constraints[~is_local(n.global_constraints)]
    if not n.has_periods:
        return limits[columns]
    return pd.concat([limits[[*columns, "investment_period"]], growth_limits(n)])


def _is_public(n: pypsa.Network, component: str, attr: str) -> bool:
    tells_service = n.has_periods and attr in ("build_year", "lifetime")
    return tells_service or bool(_PUBLIC[component].fullmatch(attr))


def _forget_private(n: pypsa.Network, component: str, names: pd.Index) -> None:
    """Reset the attributes of a neighbour's assets to their defaults, except the public ones."""
    if names.empty:
        return
    c, is_public = n.c[component], partial(_is_public, n, component)
    is_own, defaults = ~c.static.index.isin(names), c.defaults.default
    private = {attr: column for attr, column in c.static.items() if not is_public(attr)}
    for attr, column in private.items():
        blank = {"O": "", "b": False}.get(column.dtype.kind, np.nan)
        private[attr] = column.where(is_own, defaults.get(attr, blank))
    c.static = c.static.assign(**private)
    for tables in (c.dynamic, c.piecewise):
        for attr, table in tables.items():
            if not table.empty and not is_public(attr):
                tables[attr] = table.loc[:, ~table.columns.get_level_values(0).isin(names)]


def _public_uncertainty(uncertainty: Uncertainty, foreign: Mapping[str, pd.Index]) -> Uncertainty:
    data = {}
    for (component, attr), values in uncertainty.data.items():
        private = component in foreign and not _PUBLIC[component].fullmatch(attr)
        known = ~values.indexes["name"].isin(foreign[component] if private else [])
        if known.any():
            data[component, attr] = values.isel(name=known)
    return Uncertainty(uncertainty.probabilities, data)


def join_areas(cases: Sequence[Case]) -> Case:
    """Undo `clone`; assets come out ordered by area."""
    parts = []
    for case in cases:
        n = case.network
        buses = n.buses.index[n.buses.area == case.area]
        keep = {c: n.c[c].static.index[home_bus(n, c).isin(buses)] for c in ASSETS}
        parts.append(subset(n, {**keep, "Bus": buses}))
    whole = subset(parts[0])
    for target in whole.components.values():
        sources = [part.c[target.name] for part in parts if not part.c[target.name].static.empty]
        if not sources:
            continue
        target.ctype = max(sources, key=lambda source: len(source.ctype.defaults)).ctype
        static = pd.concat([source.static for source in sources])
        target.static = static[~static.index.duplicated()].fillna(target.defaults.default.dropna())
        for group in ("dynamic", "piecewise"):
            for attr, tables in _by_key([getattr(source, group) for source in sources]).items():
                getattr(target, group)[attr] = pd.concat(tables, axis=1)
    owned = [case.uncertainty.within(part).data for case, part in zip(cases, parts, strict=True)]
    data = {
        key: xr.concat(arrays, "name").drop_duplicates("name").transpose(..., "name", "scenario")
        for key, arrays in _by_key(owned).items()
    }
    uncertainty = Uncertainty(cases[0].uncertainty.probabilities, data)
    by_area = [case.options for case in cases]
    options = by_area[0].map(lambda e: e.joined([other.get(type(e)) for other in by_area]))
    return replace(cases[0], network=whole, uncertainty=uncertainty, apart=(), options=options)


def _by_key(mappings: Sequence[Mapping]) -> dict:
    """Collect the values that several mappings hold under each key."""
    keys = {key for mapping in mappings for key in mapping}
    return {key: [mapping[key] for mapping in mappings if key in mapping] for key in keys}
