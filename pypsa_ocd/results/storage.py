"""Saving and loading a result as one netCDF file. docs/files.md describes the format."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import CONTROLLABLE
from pypsa_ocd.data.options import Options
from pypsa_ocd.errors import InputError
from pypsa_ocd.io import netcdf
from pypsa_ocd.io.shapes import pack_shapes, unpack_shapes
from pypsa_ocd.results.summary import RunLog, operating_cost
from pypsa_ocd.results.tables import (
    DayAhead,
    RealTime,
    Reserves,
    ResultContext,
    ResultData,
    context_of,
)

FORMAT, VERSION = "pypsa-ocd result", 3
_SUMMARY = ("costs", "ties", "history", "tie_prices")
# What `named_tables` may return: these tables, and any in these groups.
UNGROUPED = (*_SUMMARY, "capacities", "scenario_costs", "windows")
GROUPS = ("day_ahead", "reserves", "real_time")


def named_tables(result: ResultData) -> dict[str, pd.DataFrame]:
    """Return every public table by its path, such as "day_ahead/prices"."""
    tables = {name: getattr(result, name) for name in _SUMMARY}
    tables["capacities"] = result.capacities.to_frame()
    tables["scenario_costs"] = result.scenario_costs.to_frame()
    if isinstance(result.bound, pd.Series):
        tables["windows"] = pd.concat([result.bound, result.gap], axis=1)
    for group in GROUPS:
        members = vars(getattr(result, group))
        tables |= {f"{group}/{k}": v for k, v in members.items() if isinstance(v, pd.DataFrame)}
        tables |= {f"{group}/details/{k}": v for k, v in members.get("details", {}).items()}
    return tables


def write_result(result: ResultData, path: str | Path) -> None:
    """Write the tables with the network and the scenarios that they belong to."""
    context = context_of(result, whole=False)
    case, tables = context.case, named_tables(result)
    tables["asset_costs"] = context.asset_costs.to_frame("cost")
    tables["limit_prices"] = context.limit_prices.to_frame("price")
    tables |= {f"records/{subject}": table for subject, table in context.records.items()}
    if context.log is not None:
        tables["iterations"] = context.log.iterations
    if len(shapes := case.network.shapes):
        tables["shapes"] = pack_shapes(shapes)
    facts = {
        "method": result.method,
        "status": result.status,
        "day_ahead_cost": result.day_ahead.cost,
        "objective": result.objective,
        **({} if "windows" in tables else {"bound": result.bound, "gap": result.gap}),
        "voll": case.voll if math.isfinite(case.voll) else "inf",
        "electric_carriers": case.electric_carriers,
        "rules": case.options.stored(),
        "rules_version": case.rules_version,
        "area": case.area,
        "customised": context.customised,
        "notices": context.log.notices if context.log else (),
        "tables": list(tables),
    }
    head = {"format": FORMAT, "format_version": VERSION, "facts": json.dumps(facts)}
    groups = {
        "/": xr.Dataset(attrs=head),
        "/network": netcdf.pack_network(case.network),
        **netcdf.pack_uncertainty(case.uncertainty),
        **{f"/tables/{name}": netcdf.pack_table(table) for name, table in tables.items()},
    }
    netcdf.write_groups(path, groups)


def read_result(path: str | Path, defaults: Options) -> ResultData:
    """Read a result of this or an earlier release."""
    groups = netcdf.read_groups(path)
    head = groups["/"].attrs
    if head.get("format") != FORMAT:
        raise InputError(f"'{path}' is not a saved result. Read a network with read_network().")
    netcdf.check_version(path, head.get("format_version"), VERSION)
    try:
        facts = {"rules_version": int(head["format_version"]), **json.loads(head["facts"])}
        return _rebuild(groups, facts, defaults)
    except (KeyError, ValueError) as error:
        raise InputError(f"'{path}' is damaged: {error!r} is missing or malformed.") from error


def _rebuild(groups: netcdf.Groups, facts: dict[str, Any], defaults: Options) -> ResultData:
    tables = {name: netcdf.unpack_table(groups[f"/tables/{name}"]) for name in facts["tables"]}

    def within(group: str) -> dict[str, Any]:
        paths = ((*name.rpartition("/"), table) for name, table in tables.items())
        return {name: table for parent, _, name, table in paths if parent == group}

    n = netcdf.unpack_network(groups["/network"])
    if "shapes" in tables:
        n.c.shapes.static = unpack_shapes(tables["shapes"])
    log = RunLog(tables["iterations"], tuple(facts["notices"])) if "iterations" in tables else None
    uncertainty = netcdf.unpack_uncertainty(groups, n.snapshots)
    apart = () if facts["area"] is None else (facts["area"],)
    options = defaults.restored(facts.get("rules", {}))
    voll, carriers = float(facts["voll"]), tuple(facts["electric_carriers"])
    version = facts["rules_version"]
    case = Case(n, uncertainty, voll, carriers, apart, options=options, rules_version=version)
    costs, limit_prices = tables["asset_costs"].cost, tables["limit_prices"].price
    result = ResultData(
        method=facts["method"],
        status=facts["status"],
        **{name: tables[name] for name in _SUMMARY},
        day_ahead=DayAhead(
            **within("day_ahead"), details=within("day_ahead/details"), cost=facts["day_ahead_cost"]
        ),
        real_time=RealTime(**within("real_time"), details=within("real_time/details")),
        reserves=Reserves(**within("reserves")),
        scenario_costs=tables.get("scenario_costs", pd.DataFrame({"cost": []})).cost,
        objective=facts.get("objective", math.nan),
        **{name: tables.get("windows", facts).get(name) for name in ("bound", "gap")},
        capacities=tables["capacities"].capacity,
        _context=ResultContext(
            case, costs, limit_prices, facts["customised"], within("records"), log
        ),
    )
    if "objective" in facts:
        return result
    scenario_costs = _scenario_costs_of_version_1(result)
    return replace(result, objective=result.total_cost, scenario_costs=scenario_costs)


def _scenario_costs_of_version_1(result: ResultData) -> pd.Series:
    """Recompute the scenarios' costs. With piecewise or user-defined costs, they are NaN."""
    case, tables = context_of(result, whole=False).case, result.real_time
    n, probabilities = case.network, case.uncertainty.probabilities
    hours = n.snapshot_weightings.objective.to_numpy()
    priced = {("Generator", "marginal_cost"): tables.dispatch}
    for component, table in (*((c, tables.flows) for c in CONTROLLABLE), ("Store", tables.storage)):
        if component in table:
            priced[component, "marginal_cost"] = table[component]
    for name, attr in {
        "StorageUnit-p_dispatch": "marginal_cost",
        "StorageUnit-state_of_charge": "marginal_cost_storage",
        "StorageUnit-spill": "spill_cost",
        "Store-e": "marginal_cost_storage",
    }.items():
        if name in tables.details:
            priced[name.partition("-")[0], attr] = tables.details[name]
    squares = {(c, f"{a}_quadratic"): t**2 for (c, a), t in priced.items() if a == "marginal_cost"}
    costs = case.voll * tables.shed.sum(axis=1).to_numpy()
    for key, table in (priced | squares).items() if len(probabilities) else ():
        each = np.nan_to_num(case.uncertainty.values(n, *key, table.columns)).transpose(2, 0, 1)
        cube = table.to_numpy().reshape(len(probabilities), len(hours), table.shape[1])
        costs = costs + (each * cube).sum(axis=2).ravel()
    costs = costs.reshape(len(probabilities), len(hours)) @ hours
    adds_up = np.isclose(probabilities @ costs, operating_cost(result.costs), rtol=1e-6)
    return pd.Series(costs if adds_up else np.nan, probabilities.index, float, "cost")
