"""All that the market assumes about the model that PyPSA builds, and the check that it holds.

The market finds PyPSA's variables and rows by name, and a family that is absent reads as empty,
because most are absent from most networks. So a renamed family must be caught here.
"""

import re
from collections.abc import Iterator
from importlib.metadata import version

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, LEVEL, PASSIVE, STORAGE, active
from pypsa_ocd.errors import listed

BALANCE = "Bus-nodal_balance"
BALANCE_PARTS = re.compile(r"Bus(-meshed-\d+)?-nodal_balance")  # by how meshed a bus is
CYCLES = "Kirchhoff-Voltage-Law"
COMMITMENT = re.compile(r"(Generator|Link|Process)-(status|start_up|shut_down)")
RESERVE = re.compile(r"\w+-reserve_(up|down)")  # the market's own variables, which users may hold
# What limits a generator's output, other than the grid and the global constraints.
GENERATOR_LIMITS = re.compile(r"Generator-((fix|ext|com)-.*|p-ramp_limit.*|p_set|e_sum_m(in|ax))")
PIECEWISE = re.compile(r"\w+-.*piecewise.*")
BIG_M_HOOK = "_infer_committable_big_m_scale"  # what a component derives its big-M with

_ASSET = f"({'|'.join(CAPACITY)})"
_KNOWN_VARIABLES = re.compile(
    rf"{_ASSET}-([pse](_nom)?|p_dispatch|p_store|state_of_charge|spill|phase_shift|loss)"
    rf"|{COMMITMENT.pattern}|{PIECEWISE.pattern}"
)
_KNOWN_ROWS = re.compile(
    rf"{_ASSET}-((fix|ext)-\w+-(lower|upper)|com-.*|p-ramp_limit_(up|down).*|\w+_set|e_sum_m(in|ax)"
    r"|energy_balance|v_ang-.*|loss_.*|(status|start_up|shut_down)-p-fixed-upper)"
    rf"|{BALANCE_PARTS.pattern}|{CYCLES}|{PIECEWISE.pattern}|Bus-nom_m(in|ax)_.*|GlobalConstraint-.*"
)


def power_variable(component: str) -> str:
    """Name the variable of an asset's power; for a branch, what it takes in at `bus0`."""
    return f"{component}-{'s' if component in PASSIVE else 'p'}"


def power_limits(component: str, attr: str, side: str) -> re.Pattern[str]:
    """Match the rows that hold a variable to its "lower" or "upper" limit."""
    return re.compile(rf"{component}-(fix|ext|com|com-ext)-{attr}-{side}(-bigM|-cap|-nonneg)?")


def energy_balance(component: str) -> str:
    """Name the rows −level + kept · the level before + … = constant."""
    return f"{component}-energy_balance"


def start_up_rows(component: str) -> str:
    """Name the rows start_up − status + the status before ≥ 0; the first has that as its limit."""
    return f"{component}-com-transition-start-up"


def global_constraint(name: str) -> str:
    """Name a global constraint's row, which is absent if it would have no terms."""
    return f"GlobalConstraint-{name}"


def unexpected(what: str) -> RuntimeError:
    """Return the error for an assumption that does not hold."""
    versions = f"PyPSA {version('pypsa')} with linopy {version('linopy')}"
    return RuntimeError(
        f"{versions} does not build the model that pypsa-ocd expects: {what}. Upgrade pypsa-ocd, "
        "or install the PyPSA that it names as its lowest."
    )


def check_model(model: linopy.Model, n: pypsa.Network, customised: bool = False) -> None:
    """Check a network's model; one that is `customised` may hold a user's own families too."""
    for kind, families, known in (
        ("variables", model.variables, _KNOWN_VARIABLES),
        ("constraints", model.constraints, _KNOWN_ROWS),
    ):
        if not customised and (odd := [name for name in families if not known.fullmatch(name)]):
            raise unexpected(f"the {kind} {listed(odd)} are unknown")
    for families, pattern, names in _expected(model, n):
        for name in filter(re.compile(pattern).fullmatch, families):
            names = names[~names.isin(families[name].coords.indexes.get("name", []))]
        if len(names):
            raise unexpected(f"nothing named like '{pattern}' stands for {listed(names)}")
    for rows, variable, coefficient in _signs(model, n):
        _check_sign(model, rows, variable, coefficient)


def _expected(
    model: linopy.Model, n: pypsa.Network
) -> Iterator[tuple[linopy.Variables | linopy.Constraints, str, pd.Index]]:
    """Yield where to look, for which families, and the assets that they must cover."""
    for component, size in CAPACITY.items():
        if (units := active(n, component)).empty:
            continue
        names = units.index.get_level_values("name")
        attrs = {"StorageUnit": ["p_dispatch", "p_store", LEVEL["StorageUnit"]], "Store": ["e"]}
        for attr in attrs.get(component, [power_variable(component).partition("-")[2]]):
            yield model.variables, f"{component}-{attr}", names
            limited = names[np.isfinite(units[size]) | units[f"{size}_extendable"]]
            for side in ("lower", "upper"):
                yield model.constraints, power_limits(component, attr, side).pattern, limited
        yield model.variables, f"{component}-{size}", names[units[f"{size}_extendable"]]
        if "committable" in units:
            yield model.variables, f"{component}-status", names[units.committable]
            yield model.constraints, start_up_rows(component), names[units.committable]
        if component in STORAGE:
            yield model.constraints, energy_balance(component), names
        homes = units["bus" if "bus" in units else "bus0"]
        yield model.constraints, BALANCE_PARTS.pattern, pd.Index(homes)


def _signs(model: linopy.Model, n: pypsa.Network) -> Iterator[tuple[str, str, float]]:
    """Yield rows, a variable, and the coefficient that it must have somewhere in them."""
    if len(units := active(n, "Generator")):
        yield BALANCE_PARTS.pattern, "Generator-p", float(units.sign.iloc[0])
    for component, attr in LEVEL.items():
        if len(active(n, component)):
            yield energy_balance(component), f"{component}-{attr}", -1.0


def _check_sign(model: linopy.Model, rows: str, variable: str, coefficient: float) -> None:
    labels, found = model.variables[variable].labels.to_numpy(), []
    for name in filter(re.compile(rows).fullmatch, model.constraints):
        own = model.constraints[name]
        found += own.coeffs.to_numpy()[np.isin(own.vars.to_numpy(), labels[labels >= 0])].tolist()
    if coefficient and coefficient not in found:
        raise unexpected(f"{variable} does not have the coefficient {coefficient:g} in '{rows}'")
