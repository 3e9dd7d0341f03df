"""Reading and copying PyPSA networks without changing them."""

import copy
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from threading import RLock

import numpy as np
import pandas as pd
import pypsa

PASSIVE = ("Line", "Transformer")
CONTROLLABLE = ("Link", "Process")
BRANCHES = PASSIVE + CONTROLLABLE
STORAGE = ("StorageUnit", "Store")
ONE_PORTS = ("Generator", "Load", *STORAGE)
ASSETS = ONE_PORTS + BRANCHES
CAPACITY = {
    "Generator": "p_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "Link": "p_nom",
    "Process": "p_nom",
}

LEVEL = {"StorageUnit": "state_of_charge", "Store": "e"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
OPERATIONAL_LIMITS = ("primary_energy", "operational_limit")  # types of global constraint

_NOTES = "pypsa_ocd notes"  # a key of a network's meta

# Log levels and warning filters belong to the whole process, so threads take turns.
_QUIET = RLock()


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back PyPSA's and linopy's logs, and notices meant for their own callers."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy")]
    with _QUIET, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        levels = [logger.level for logger in loggers]
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def series(n: pypsa.Network, component: str, attr: str, default: float = np.nan) -> pd.DataFrame:
    """Return an attribute by snapshot and name, be it static, time-varying or absent."""
    static, dynamic = n.c[component].static, n.c[component].dynamic.get(attr)
    fixed = static[attr].to_numpy(float) if attr in static else np.full(len(static), default)
    values = np.tile(fixed, (len(n.snapshots), 1))
    if dynamic is not None and not dynamic.empty:
        position = static.index.get_indexer(dynamic.columns)
        known = position >= 0
        values[:, position[known]] = dynamic.reindex(n.snapshots).to_numpy(float)[:, known]
    return pd.DataFrame(values, n.snapshots, static.index)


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


def full_copy(n: pypsa.Network) -> pypsa.Network:
    """Copy a network without its linopy model, which may hold a solver that cannot be copied."""
    return copy.deepcopy(n, {id(n._model): None})


@cache
def _blank_network() -> pypsa.Network:
    """Return a network to copy, which is several times faster than making one."""
    n = pypsa.Network(ignore_standard_types=True)
    n.components.values()  # they are made on first use
    return n


def subset(
    n: pypsa.Network,
    keep: Mapping[str, pd.Index] | None = None,
    snapshots: pd.Index | None = None,
    scenario: str | None = None,
) -> pypsa.Network:
    """Copy a network's input data into a new one, far faster than `n.copy` with a selection.

    `keep` names what stays of each component that it lists; the others stay whole. Of a
    network with PyPSA's own scenarios, the copy holds the one named by `scenario`.
    """
    keep = keep or {}
    snapshots = n.snapshots if snapshots is None else snapshots
    part = _blank_network().copy()
    part.name, part.meta = n.name, {_NOTES: notes(n)} if notes(n) else {}
    if not part.snapshots.equals(snapshots):
        part.set_snapshots(snapshots)
    part.snapshot_weightings = n.snapshot_weightings.loc[snapshots].astype(float)
    blank = pd.DataFrame(index=part.snapshots, columns=part.c.buses.static.index, dtype=float)
    for source in n.components.values():
        if source.static.empty or source.name in ("SubNetwork", "Shape"):
            continue
        target = part.c[source.name]
        static = source.static if scenario is None else source.static.xs(scenario)
        names = keep.get(source.name, static.index)
        target.ctype = source.ctype
        target.static = static.loc[static.index.isin(names)].copy()
        outputs = set(source.defaults.index[source.defaults.status == "Output"])
        for attr, frame in source.dynamic.items():
            if frame.empty or attr in outputs:
                target.dynamic[attr] = blank.copy(deep=False)
                continue
            own = frame if scenario is None else frame.xs(scenario, axis=1)
            target.dynamic[attr] = own.loc[:, own.columns.isin(names)].reindex(part.snapshots)
        for attr, curves in source.piecewise.items():
            if not curves.empty:
                kept = curves.columns.get_level_values("name").isin(names)
                target.piecewise[attr] = curves.loc[:, kept].dropna(how="all")
    return part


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
        c.dynamic[attr] = merged.rename_axis(index="snapshot", columns=c.static.index.names)


def notes(n: pypsa.Network) -> list[str]:
    """Return what this package has assumed on the user's behalf, for the report."""
    return list(n.meta.get(_NOTES, []))


def add_note(n: pypsa.Network, text: str) -> None:
    """Note an assumption on a network of our own."""
    n.meta = {**n.meta, _NOTES: list(dict.fromkeys([*notes(n), text]))}


def match_names(given: pd.Index, known: pd.Index) -> pd.Index:
    """Spell names as the known ones; in another letter case too, if that is unambiguous."""
    others = pd.Series(known[~known.isin(given)], dtype=object)
    folded = others.map(str.casefold)
    spelled = dict(
        zip(
            folded[~folded.duplicated(keep=False)],
            others[~folded.duplicated(keep=False)],
            strict=True,
        )
    )
    matched = given.map(lambda name: name if name in known else spelled.get(name.casefold(), name))
    return given if matched.has_duplicates and not given.has_duplicates else matched
