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
BALANCE_PARTS = re.compile(r"Bus(-meshed-\d+)?-nodal_balance")  # split by terms per bus
SHED = "Load-shed"  # the market's own variable
CYCLES = "Kirchhoff-Voltage-Law"
GROWTH = "Carrier-growth_limit"  # by ("periods", "Carrier")
COMMITMENT = re.compile(r"(Generator|Link|Process)-(status|start_up|shut_down)")
RESERVE = re.compile(r"\w+-reserve_(up|down)")  # the market's variables that users' rows may use
# What limits a generator's output, other than the grid and the global constraints.
GENERATOR_LIMITS = re.compile(r"Generator-((fix|ext|com)-.*|p-ramp_limit.*|p_set|e_sum_m(in|ax))")
RAMPS = re.compile(r"(?P<component>\w+)-p-ramp_limit_(up|down).*")
PIECEWISE = re.compile(r"\w+-.*piecewise.*")
BIG_M_HOOK = "_infer_committable_big_m_scale"  # PyPSA's method that derives a big-M

_ASSET = f"({'|'.join(CAPACITY)})"
_KNOWN_VARIABLES = re.compile(
    rf"{_ASSET}-([pse](_nom)?|p_dispatch|p_store|state_of_charge|spill|phase_shift|loss)"
    rf"|{COMMITMENT.pattern}|{PIECEWISE.pattern}"
)
_KNOWN_ROWS = re.compile(
    rf"{_ASSET}-((fix|ext)-\w+-(lower|upper)|com-.*|p-ramp_limit_(up|down).*|\w+_set|e_sum_m(in|ax)"
    r"|energy_balance|v_ang-.*|loss_.*|(status|start_up|shut_down)-p-fixed-upper)"
    rf"|{BALANCE_PARTS.pattern}|{CYCLES}|{PIECEWISE.pattern}|Bus-nom_m(in|ax)_.*|GlobalConstraint-.*"
    rf"|{GROWTH}"
)


def power_variable(component: str) -> str:
    """Name the variable of an asset's power; for a branch, the MW that enter it at `bus0`."""
    return f"{component}-{'s' if component in PASSIVE else 'p'}"


def power_limits(component: str, attr: str, side: str) -> re.Pattern[str]:
    """Match the rows that hold a variable to its "lower" or "upper" limit."""
    return re.compile(rf"{component}-(fix|ext|com|com-ext)-{attr}-{side}(-bigM|-cap|-nonneg)?")


def energy_balance(component: str) -> str:
    """Name the rows −level(t) + (1 − standing loss)^hours · level(t−1) + … = constant."""
    return f"{component}-energy_balance"


def start_up_rows(component: str) -> str:
    """Name the rows start_up(t) − status(t) + status(t−1) ≥ 0; status(−1) is a constant."""
    return f"{component}-com-transition-start-up"


def global_constraint(name: str) -> str:
    """Name a global constraint's row, which is absent if it would have no terms."""
    return f"GlobalConstraint-{name}"


def is_pypsas_row(family: str) -> bool:
    """Tell whether a family of a template's rows is PyPSA's own, and not a user's."""
    return bool(_KNOWN_ROWS.fullmatch(family))


def unexpected(what: str) -> RuntimeError:
    """Return the error for an assumption that does not hold."""
    versions = f"PyPSA {version('pypsa')} with linopy {version('linopy')}"
    return RuntimeError(
        f"{versions} does not build the model that pypsa-ocd expects: {what}. Upgrade pypsa-ocd, "
        "or install the PyPSA that it names as its lowest."
    )


def check_model(model: linopy.Model, n: pypsa.Network, customised: bool = False) -> None:
    """Raise if PyPSA's model breaks an assumption. If `customised`, it may hold more families."""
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
    if len(units := active(n, "Generator")):
        _check_sign(model, BALANCE_PARTS.pattern, "Generator-p", float(units.sign.iloc[0]))
    for component, attr in LEVEL.items():
        if len(active(n, component)):
            _check_sign(model, energy_balance(component), f"{component}-{attr}", -1.0)


def _expected(
    model: linopy.Model, n: pypsa.Network
) -> Iterator[tuple[linopy.Variables | linopy.Constraints, str, pd.Index]]:
    """Yield linopy's container, a pattern of families in it, and the assets they must cover."""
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


def _check_sign(model: linopy.Model, rows: str, variable: str, coefficient: float) -> None:
    """Raise unless a variable has this coefficient somewhere in the matching rows."""
    labels, found = model.variables[variable].labels.to_numpy(), []
    for name in filter(re.compile(rows).fullmatch, model.constraints):
        row = model.constraints[name]
        found += row.coeffs.to_numpy()[np.isin(row.vars.to_numpy(), labels[labels >= 0])].tolist()
    if coefficient and coefficient not in found:
        raise unexpected(f"{variable} does not have the coefficient {coefficient:g} in '{rows}'")
