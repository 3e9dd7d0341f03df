"""The reference for security: a model that copies the grid for every outage, stage and snapshot."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd

from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.physics import flow_laws
from pypsa_ocd.model.building import build_market
from pypsa_ocd.optim.backends import ClarabelSolver, Termination
from pypsa_ocd.optim.scales import Scales


def branches_of(n):
    links = n.links[n.links.active].drop(flow_laws(n).index.get_level_values(1), errors="ignore")
    return pd.concat([flow_laws(n), pd.concat({"Link": links[["bus0", "bus1"]]})])


def circuits(n, key):
    return max(n.lines.num_parallel[key[1]], 1) if key[0] == "Line" else 1


def default_outages(n, corrective):
    every, found = branches_of(n), []
    for key, own in every.iterrows():
        has_law = pd.notna(own.impedance)
        if not has_law and not (corrective and n.links.p_min_pu[key[1]] < 0):
            continue
        rest = every if circuits(n, key) > 1 else every.drop(key)
        rest = rest.dropna() if has_law else rest
        graph = nx.Graph(zip(rest.bus0, rest.bus1, strict=True))
        graph.add_nodes_from(n.buses.index)
        found += [key] * nx.has_path(graph, own.bus0, own.bus1)
    return found


def copied_grid_cost(network, scenarios, security, **options):
    """Return the least cost, or "infeasible"."""
    case = prepare(network, scenarios, **options)
    model, n = build_market(case).model, case.network
    named = security.outages
    for number, outage in enumerate(
        default_outages(n, security.corrective) if named is None else named
    ):
        for stage in model.stages:
            _copy(model, n, stage, f"copy {number} ", outage, security)
    model.finish()
    flat = model.programme.flat()
    scales = Scales.joined([Scales.of(model.programme, model.programme.rows.lower[:, 0] > 0)])
    answer = ClarabelSolver(flat, replace(scales, cost=10.0)).solve()
    assert answer.termination in (Termination.OPTIMAL, Termination.INFEASIBLE), answer.message
    if answer.termination == Termination.INFEASIBLE:
        return "infeasible"
    return round(flat.objective(answer.solution.values), 8)  # further digits are Clarabel's noise


def _copy(model, n, stage, tag, outage, security):
    buses, is_dc = n.buses.index, n.buses.carrier == "DC"
    limited = is_dc & (n.buses.v_mag_pu_min > 0)
    unit = flow_laws(n).impedance.abs().median()
    lower, upper = ((n.buses[f"v_mag_pu_{end}"] - 1) / unit for end in ("min", "max"))
    bounds = lower.where(limited, -np.inf).to_numpy(), upper.where(limited, np.inf).to_numpy()
    potential = model.add_variables(stage, tag + "potential", buses, *bounds)
    balance = model.add_constraints(stage, tag + "balance", buses, [], 0, 0)
    for (component, name), own in branches_of(n).iterrows():
        one, label, static = (
            pd.Index([name]),
            f"{tag}{component} {name} ",
            n.c[component].static.loc[name],
        )
        at, letter = buses.get_indexer([own.bus0, own.bus1]), "p" if component == "Link" else "s"
        before, has_law = (
            model.variables[stage, f"{component}-{letter}"][one],
            pd.notna(own.impedance),
        )
        model.add_terms(balance[:, at], [([1.0, -1.0], before)])
        left = 1.0
        if (component, name) == outage:
            left = 1 - 1 / circuits(n, outage) if security.outages is None else 0.0
        if not left:
            continue
        after = model.add_variables(stage, label + "flow", one)
        model.add_terms(balance[:, at], [([-1.0, 1.0], after)])
        if not has_law and not security.corrective:
            model.add_constraints(stage, label + "held", one, [(1, after), (-1, before)], 0, 0)
            continue
        built = model.variables[stage, f"{component}-{letter}_nom"][one]
        size = 0.0 if static[f"{letter}_nom_extendable"] else static[f"{letter}_nom"]
        most = static[f"{letter}_max_pu"]
        for sign, share in ((1, most), (-1, -static.p_min_pu if letter == "p" else most)):
            share *= security.overload * left if has_law else 1.0
            terms = [(sign, after), (-share, built)]
            if has_law and security.penalty:
                cost = model.weights * security.penalty
                terms.append((-1, model.add_variables(stage, f"{label}{sign}", one, 0, cost=cost)))
            model.add_constraints(stage, f"{label}{sign}", one, terms, upper=share * size)
        if has_law:
            drop = [
                (sign * unit / own.impedance, potential[:, [bus]])
                for sign, bus in zip((1, -1), at, strict=True)
            ]
            shift, fixed = model.variables[stage, f"{component}-phase_shift"][one], 0.0
            if (shift >= 0).any() and security.corrective:
                shift = model.add_variables(
                    stage, label + "shift", one, static.phase_shift_min, static.phase_shift_max
                )
            elif (shift < 0).all():
                fixed = np.radians(static.get("phase_shift", 0.0)) / own.impedance
            terms = [*drop, (-1 / left, after), (-np.radians(1) / own.impedance, shift)]
            model.add_constraints(stage, label + "law", one, terms, fixed, fixed)
            if np.isfinite(most := np.radians(static.get("v_ang_max", np.inf)) / own.impedance):
                model.add_constraints(stage, label + "angle", one, drop, -most, most)
