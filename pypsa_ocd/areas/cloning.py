"""Cloning a case into one case per area, which holds nothing else of a neighbour."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import ASSETS, BRANCHES, home_bus, ports
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty

# What an area knows of a neighbour's tie and border bus: physics, but no costs or bids.
_PUBLIC = {
    "Bus": re.compile(r"area|carrier|v_nom"),
    **dict.fromkeys(
        BRANCHES,
        re.compile(
            r"bus\d+|active|carrier|type|model|length|num_parallel|[xrgb](_pu(_eff)?)?|resistance"
            r"|tap_.*|phase_shift.*|[sp]_nom(_extendable)?|[sp]_m(in|ax)_pu|committable"
            r"|(efficiency|rate|delay|cyclic_delay)\d*|tripped"
        ),
    ),
}


def clone(case: Case, areas: Sequence[str]) -> Case:
    """Return the case that holds some areas apart, and nothing else of the others."""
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


def _forget_private(n: pypsa.Network, component: str, names: pd.Index) -> None:
    if names.empty:
        return
    c, public = n.c[component], _PUBLIC[component]
    known = ~c.static.index.isin(names)
    defaults = c.defaults.default
    c.static = c.static.assign(
        **{
            attr: c.static[attr].where(known, defaults.get(attr, _blank(c.static[attr])))
            for attr in c.static
            if not public.fullmatch(attr)
        }
    )
    for tables in (c.dynamic, c.piecewise):
        for attr, table in tables.items():
            if not table.empty and not public.fullmatch(attr):
                tables[attr] = table.loc[:, ~table.columns.get_level_values(0).isin(names)]


def _blank(column: pd.Series) -> object:
    return {"O": "", "b": False}.get(column.dtype.kind, np.nan)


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
        own = n.buses.index[n.buses.area == case.area]
        keep = {c: n.c[c].static.index[home_bus(n, c).isin(own)] for c in ASSETS}
        parts.append(subset(n, {**keep, "Bus": own}))
    whole = subset(parts[0])
    for target in whole.components.values():
        sources = [part.c[target.name] for part in parts if not part.c[target.name].static.empty]
        if not sources:
            continue
        target.ctype = max(
            (source.ctype for source in sources), key=lambda kind: len(kind.defaults)
        )
        static = pd.concat([source.static for source in sources])
        target.static = static[~static.index.duplicated()].fillna(target.defaults.default.dropna())
        for group in ("dynamic", "piecewise"):
            tables = [getattr(source, group) for source in sources]
            for attr in {attr for own in tables for attr in own}:
                joined = pd.concat([own[attr] for own in tables if attr in own], axis=1)
                getattr(target, group)[attr] = joined
    owned = [case.uncertainty.within(part).data for case, part in zip(cases, parts, strict=True)]
    data = {
        key: _join_values([own[key] for own in owned if key in own])
        for key in {key for own in owned for key in own}
    }
    uncertainty = Uncertainty(cases[0].uncertainty.probabilities, data)
    options = cases[0].options.map(
        lambda e: e.joined([case.options.get(type(e)) for case in cases])
    )
    return replace(cases[0], network=whole, uncertainty=uncertainty, apart=(), options=options)


def _join_values(arrays: Sequence[xr.DataArray]) -> xr.DataArray:
    joined = xr.concat(arrays, "name").drop_duplicates("name")
    return joined.transpose(..., "name", "scenario")
