"""Missing values in a network, which PyPSA would read as zero, as no limit or as no constraint.

Every input in PyPSA's attribute tables must have a value, unless its default is NaN. `_READ_IF`
lists only the exceptions, so an attribute that PyPSA adds later is checked too.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import (
    ASSETS,
    CAPACITY,
    EXPANSION_LIMITS,
    OPERATIONAL_LIMITS,
    OPTIONAL_ATTRS,
    PASSIVE,
    PORT_ATTRS,
    STORAGE,
    series,
)
from pypsa_ocd.errors import InputError, listed

CHECKED = ("Bus", *ASSETS, "GlobalConstraint", "Carrier", "LineType", "TransformerType")
# Our own attributes, in which NaN means "none".
OPTIONAL = (*OPTIONAL_ATTRS, "resistance")

# These have no effect on a linear model. Patterns match "Component.attribute".
_NEVER_READ = re.compile(
    r"\w+\.(q_set|control|weight|v_ang_min|terrain_factor|tap_side|unit)"
    r"|\w+\.maintenance_\w+"
    r"|Bus\.(x|y|v_mag_pu_set)|Line\.[gb]"
    r"|\w+Type\.(f_nom|c_per_length|i_nom|mounting|cross_section|v_nom_[01]|tap_min|tap_max)"
)
# These are read of every row if the network has investment periods.
_WITH_PERIODS = re.compile(r"build_year|lifetime|\w+_per_period|max_(relative_)?growth")


def inputs(c: pypsa.Components) -> dict[str, Any]:
    """Return the default of each of a component's inputs, by PyPSA's attribute table."""
    table = c.defaults
    declared = table.default[table.status.str.startswith("Input")]
    return {attr: default for attr, default in declared.items() if attr != "name"}


def needs_value(default: Any) -> bool:
    """Tell whether an attribute with this default must have a value."""
    return bool(pd.notna(default)) and default != ""


def can_matter(component: str, attr: str) -> bool:
    """Tell whether the model reads an attribute of any network without investment periods."""
    needs_periods = _WITH_PERIODS.fullmatch(attr) and attr != "lifetime"  # that of an annuity
    return component in CHECKED and not (
        needs_periods or _NEVER_READ.fullmatch(f"{component}.{attr}")
    )


def is_read(n: pypsa.Network, component: str, attr: str) -> pd.Series:
    """Tell, for each row of a component's table, whether the model reads an attribute."""
    static = n.c[component].static
    is_by_period = n.has_periods and bool(_WITH_PERIODS.fullmatch(attr))
    read = pd.Series(is_by_period or can_matter(component, attr), static.index)
    if "active" in static and attr != "active":
        read &= _flag(static, "active")
    if is_by_period:
        return read
    for pattern, condition in _READ_IF.items():
        if re.fullmatch(pattern, f"{component}.{attr}"):
            read &= condition(n, component, attr)
    return read


def resolve_gaps(n: pypsa.Network) -> None:
    """Refuse a missing value that the model reads, and replace any other by its default.

    It also turns None and pd.NA into NaN. Use it only on a copy of the user's network.
    """
    for column, weights in n.snapshot_weightings.items():
        if weights.isna().any():
            raise InputError(
                f"snapshot_weightings has a missing value (NaN) in {column} at snapshot "
                f"{listed(weights.index[weights.isna()])}. Fill it in."
            )
    present = [c for name in CHECKED if not (c := n.c[name]).static.empty]
    defaults = {c.name: inputs(c) | _own_inputs(n, c) for c in present}
    for c in present:
        _use_plain_types(c, defaults[c.name])
    fills = [(c, _refuse_gaps(n, c, defaults[c.name])) for c in present]
    for c, values in fills:
        _fill(c, values)
        _check_curves(c)
        _check_annuities(n, c)


def _own_inputs(n: pypsa.Network, c: pypsa.Components) -> dict[str, float]:
    """Return the defaults of the columns that the model reads, and PyPSA does not declare."""
    if c.name != "Carrier":
        return dict.fromkeys(OPTIONAL, np.nan) if c.name in ASSETS else {}
    return dict.fromkeys(c.static.columns.intersection(_capped(n)), 0.0)


def _use_plain_types(c: pypsa.Components, defaults: dict[str, Any]) -> None:
    """Turn numbers and flags that are held as objects or in nullable types into NumPy's."""

    def is_plain(dtype: Any) -> bool:
        return isinstance(dtype, np.dtype) and dtype.kind in "biuf"

    numeric = {attr for attr, default in defaults.items() if not isinstance(default, str)}
    for attr, dtype in c.static.dtypes.items():
        if attr in numeric and not is_plain(dtype):
            values = _numbers(c.static[attr], c.name, attr)
            is_flag = isinstance(defaults[attr], bool) and not values.hasnans
            c.static[attr] = values.astype(bool) if is_flag else values
    for attr, table in c.dynamic.items():
        if attr in numeric and not table.empty and not all(map(is_plain, set(table.dtypes))):
            c.dynamic[attr] = table.apply(_numbers, axis=1, args=(c.name, attr))


def _numbers(by_name: pd.Series, component: str, attr: str) -> pd.Series:
    given = by_name.astype(object)
    values = pd.to_numeric(given.where(given.notna(), np.nan), errors="coerce").astype(float)
    for name, text in given[given.notna() & values.isna()].head(1).items():
        raise InputError(f"{component} '{name}' has {attr} = '{text}', which is no number.")
    return values


def _refuse_gaps(n: pypsa.Network, c: pypsa.Components, defaults: dict[str, Any]) -> dict[str, Any]:
    """Refuse the gaps that the model reads, and return what fills the others, by attribute."""
    in_static, fills = c.static.isna().any(), {}
    for attr, default in defaults.items():
        table = c.dynamic.get(attr)
        varies = table is not None and not table.empty
        if pd.isna(default) or not (
            in_static.get(attr) or (varies and table.isna().any(axis=None))
        ):
            continue
        if needs_value(default):
            gaps = series(n, c.name, attr).isna().any() if varies else c.static[attr].isna()
            if len(names := c.static.index[gaps & is_read(n, c.name, attr)]):
                where = ""
                if varies and names[0] in table:
                    where = f" at snapshot '{table[names[0]].isna().idxmax()}'"
                raise InputError(
                    f"{c.name} {listed(names)} has a missing value (NaN) in {attr}{where}. Fill "
                    f"it in; PyPSA's default is {default}."
                )
        if f"{c.name}.{attr}" not in ("Bus.x", "Bus.y"):  # an unknown place is not at (0, 0)
            fills[attr] = "" if isinstance(default, str) else default
    return fills


def _fill(c: pypsa.Components, values: dict[str, Any]) -> None:
    for attr, value in values.items():
        if attr in c.static:
            kind = {bool: bool, int: int, str: object}.get(type(value), float)
            c.static[attr] = c.static[attr].astype(object).fillna(value).astype(kind)
        if attr in c.dynamic:
            c.dynamic[attr] = c.dynamic[attr].fillna(value)


def _check_curves(c: pypsa.Components) -> None:
    """Refuse half a breakpoint, or a gap between two. A short curve is padded at its end."""
    for attr, curves in c.piecewise.items():
        if curves.empty:
            continue
        by_name = curves.notna().T.groupby(level="name")
        whole, later = by_name.all(), by_name.any().iloc[:, ::-1].cummax(axis=1)
        names = whole.index[(later & ~whole).any(axis=1)]
        if len(names := names[_flag(c.static, "active")[names].to_numpy()]):
            raise InputError(
                f"{c.name} {listed(names)} has a missing value (NaN) in its piecewise {attr}. "
                "Fill it in, or remove that breakpoint."
            )


def _check_annuities(n: pypsa.Network, c: pypsa.Components) -> None:
    if "discount_rate" in c.static and (gaps := c.static.discount_rate.isna()).any():
        given = c.static.overnight_cost.notna()
        if given.any() and len(names := c.static.index[gaps & is_read(n, c.name, "lifetime")]):
            raise InputError(
                f"{c.name} {listed(names)} has an overnight_cost, but a missing value (NaN) in "
                "discount_rate. Fill it in."
            )


def _flag(static: pd.DataFrame, attr: str) -> pd.Series:
    """Return a flag, with False where it is absent or missing."""
    if attr not in static:
        return pd.Series(False, static.index)
    return static[attr].notna() & static[attr].astype(object).fillna(False).astype(bool)


def _has_text(column: pd.Series) -> pd.Series:
    return column.notna() & (column != "")


def _in_service(n: pypsa.Network, components: tuple[str, ...], *columns: str) -> set[str]:
    """Return the names that the active assets of some components hold in some columns."""
    tables = [n.c[component].static for component in components]
    return {name for t in tables for column in columns for name in t[column][_flag(t, "active")]}


def _capped(n: pypsa.Network) -> list[str]:
    """Return the attributes of carriers that a global constraint limits."""
    limits = n.global_constraints
    return list(limits.carrier_attribute[limits.type.isin(["primary_energy"])].dropna())


def _extendable(n: pypsa.Network, component: str, _: str) -> pd.Series:
    return _flag(n.c[component].static, f"{CAPACITY[component]}_extendable")


def _committable(n: pypsa.Network, component: str, _: str) -> pd.Series:
    return _flag(n.c[component].static, "committable")


def _typed(n: pypsa.Network, component: str, _: str) -> pd.Series:
    return _has_text(n.c[component].static.type)


def _has_port(n: pypsa.Network, component: str, attr: str) -> pd.Series | bool:
    bus = n.c[component].static.get("bus" + re.sub(r"\D", "", attr))
    return False if bus is None else _has_text(bus)


def _has_no_curve(n: pypsa.Network, component: str, attr: str) -> np.ndarray | bool:
    c = n.c[component]
    if (curves := c.piecewise.get(attr)) is None or curves.empty:
        return True
    return ~c.static.index.get_level_values("name").isin(curves.columns.unique("name"))


def _emits(n: pypsa.Network, _: str, attr: str) -> np.ndarray:
    used: set[str] = set()
    if attr in _capped(n):
        used = _in_service(n, ("Generator", *STORAGE), "carrier")
        # PyPSA gives a Store without a carrier that of its bus.
        buses = n.stores.bus[_flag(n.stores, "active") & ~_has_text(n.stores.carrier)]
        used |= set(n.buses.carrier[n.buses.index.get_level_values("name").isin(buses)])
    return n.carriers.index.get_level_values("name").isin(used)


def _has_voltage(n: pypsa.Network, _: str, attr: str) -> pd.Series:
    ends = _in_service(n, PASSIVE, "bus0", "bus1") if attr == "v_nom" else ()
    return n.buses.carrier.isin(["DC"]) | n.buses.index.get_level_values("name").isin(ends)


def _is_used_type(n: pypsa.Network, component: str, _: str) -> np.ndarray:
    used = _in_service(n, (component.removesuffix("Type"),), "type")
    return n.c[component].static.index.get_level_values("name").isin(used)


def _is_built(n: pypsa.Network, _: str, attr: str) -> pd.Series:
    # PyPSA keeps the dual of a user's own constraint in a row that is otherwise empty.
    limits = n.global_constraints
    built = limits.type.isin(OPERATIONAL_LIMITS + EXPANSION_LIMITS)
    return limits.constant.notna() if attr == "type" else built


# The attributes that the model reads only of some rows, and what tells those rows.
_READ_IF: dict[str, Callable[[pypsa.Network, str, str], Any]] = {
    r"(?!Transformer)\w+\.[pse]_nom": lambda *at: ~_extendable(*at),
    r"\w+\.([pse]_nom_m(in|ax)|capital_cost|fom_cost|lifetime)": _extendable,
    r"\w+\.lifetime": lambda n, component, _: n.c[component].static.overnight_cost.notna(),
    r"\w+\.[pse]_nom_mod": lambda *at: _extendable(*at) | _committable(*at),
    r"\w+\.((start_up|shut_down|stand_by)_cost|min_\w+_time|\w+_time_before)": _committable,
    r"\w+\.(marginal_cost|capital_cost)": _has_no_curve,
    rf"\w+\.({PORT_ATTRS})\d+": _has_port,
    r"(Link|Process)\.length": _extendable,
    r"Line\.length": lambda *at: _extendable(*at) | _typed(*at),
    r"(Line|Transformer)\.(x|r|g|b|tap_ratio)|Transformer\.s_nom": lambda *at: ~_typed(*at),
    r"Transformer\.(tap_position|num_parallel)": _typed,
    r"\w+Type\.\w+": _is_used_type,
    r"Bus\.(v_nom|v_mag_pu_m(in|ax))": _has_voltage,
    r"Carrier\..+": _emits,
    r"GlobalConstraint\.\w+": _is_built,
}
