"""Groups of PyPSA's components, and uniform access to their attributes."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.errors import InputError

PASSIVE = ("Line", "Transformer")
CONTROLLABLE = ("Link", "Process")
BRANCHES = PASSIVE + CONTROLLABLE
STORAGE = ("StorageUnit", "Store")
ONE_PORTS = ("Generator", "Load", *STORAGE)
ASSETS = ONE_PORTS + BRANCHES
LOSSY = (*PASSIVE, "Link")
COMMITTABLE = ("Generator", *CONTROLLABLE)
Asset = tuple[str, str]  # (component, name)
CAPACITY = {"Generator": "p_nom", "StorageUnit": "p_nom", "Store": "e_nom"}
CAPACITY |= dict.fromkeys(PASSIVE, "s_nom") | dict.fromkeys(CONTROLLABLE, "p_nom")

LEVEL = {"StorageUnit": "state_of_charge", "Store": "e"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
DIRECTIONS = ("up", "down")
BID_ATTRS = tuple(f"reserve_{way}_{part}" for way in DIRECTIONS for part in ("max", "cost"))
ACTIVATION_ATTRS = tuple(f"activation_{way}_cost" for way in DIRECTIONS)
OPTIONAL_ATTRS = BID_ATTRS + ACTIVATION_ATTRS  # the units' columns that PyPSA does not know
PORT_ATTRS = "efficiency|rate|delay|cyclic_delay"  # of a Link or Process, before a port's number
# The types of global constraint that PyPSA builds.
OPERATIONAL_LIMITS = ("primary_energy", "operational_limit")
EXPANSION_LIMITS = (
    "tech_capacity_expansion_limit",
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)

_NOTES = "pypsa_ocd notes"  # a key of a network's meta


def series(n: pypsa.Network, component: str, attr: str, default: float = np.nan) -> pd.DataFrame:
    """Return an attribute by snapshot and name, whether it is static, time-varying or absent."""
    static, dynamic = n.c[component].static, n.c[component].dynamic.get(attr)
    fixed = _floats(static[attr]) if attr in static else np.full(len(static), default)
    values = np.tile(fixed, (len(n.snapshots), 1))
    if dynamic is not None and not dynamic.empty:
        position = static.index.get_indexer(dynamic.columns)
        known = position >= 0
        values[:, position[known]] = _floats(dynamic.reindex(n.snapshots))[:, known]
    return pd.DataFrame(values, n.snapshots, static.index)


def _floats(values: pd.Series | pd.DataFrame) -> np.ndarray:
    """Return numbers, with NaN for any kind of missing value."""
    array = values.to_numpy()
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    return array.astype(float, copy=False)


def ports(n: pypsa.Network, component: str) -> list[str]:
    """Return the columns that attach a component to buses, its home bus first."""
    return [f"bus{port}" for port in sorted(n.c[component].ports, key=lambda p: int(p or 0))]


def home_bus(n: pypsa.Network, component: str) -> pd.Series:
    """Return the bus whose area owns each asset: `bus`, or a branch's `bus0`."""
    return n.c[component].static["bus0" if component in BRANCHES else "bus"]


def active(n: pypsa.Network, component: str) -> pd.DataFrame:
    """Return the static data of the assets that take part in the market."""
    static = n.c[component].static
    return static if static.active.all() else static[static.active.astype(bool)]


def rate_attr(component: str, port: str) -> str:
    """Name the attribute that holds what a Link or Process feeds into a port, per MW."""
    number = port.removeprefix("bus")
    if component == "Process":
        return f"rate{number}"
    return "efficiency" + ("" if number == "1" else number)


def assign(n: pypsa.Network, component: str, attr: str, values: pd.DataFrame | pd.Series) -> None:
    """Set an attribute of some assets: by snapshot from a frame, or static from a series."""
    c = n.c[component]
    names = values.index if isinstance(values, pd.Series) else values.columns
    if attr in c.dynamic:
        c.dynamic[attr] = c.dynamic[attr].drop(columns=names, errors="ignore")
    if isinstance(values, pd.Series):
        c.static[attr] = c.static[attr].astype(float) if attr in c.static else np.nan
        c.static.loc[names, attr] = values
    else:
        others = c.dynamic.get(attr)
        merged = values if others is None or others.empty else pd.concat([others, values], axis=1)
        c.dynamic[attr] = merged.rename_axis(columns=c.static.index.names).set_axis(n.snapshots)


def notes(n: pypsa.Network) -> list[str]:
    """Return what this package has assumed on the user's behalf, for the report."""
    return list(n.meta.get(_NOTES, []))


def add_note(n: pypsa.Network, text: str) -> None:
    """Record an assumption in `n.meta`. Use it only on a copy of the user's network."""
    n.meta = {**n.meta, _NOTES: list(dict.fromkeys([*notes(n), text]))}


def match_names(given: pd.Index, known: pd.Index) -> pd.Index:
    """Replace names by the known ones that differ only in letter case, if that is unambiguous."""
    others = pd.Series(known[~known.isin(given)], dtype=object)
    folded = others.map(str.casefold).drop_duplicates(keep=False)
    spelled = dict(zip(folded, others[folded.index], strict=True))
    matched = given.map(lambda name: name if name in known else spelled.get(name.casefold(), name))
    return given if matched.has_duplicates and not given.has_duplicates else matched


def read_assets(given: Any, component: str) -> tuple[Asset, ...]:
    """Return (component, name) pairs, each once; a bare name is of the given `component`."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and given[0] in ASSETS
    found = []
    for item in [given] if is_pair else as_list(given):
        pair = tuple(item) if pd.api.types.is_list_like(item) else (component, item)
        if len(pair) != 2:
            raise InputError(f"An outage is a name or a (component, name) pair, not {item!r}.")
        found.append((str(pair[0]), str(pair[1])))
    return tuple(dict.fromkeys(found))
