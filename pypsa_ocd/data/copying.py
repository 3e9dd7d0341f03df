"""Copies of a network, or of a part of it."""

import copy
from collections.abc import Mapping
from functools import cache

import pandas as pd
import pypsa

from pypsa_ocd.data.components import _NOTES, ASSETS, OPTIONAL_ATTRS, notes
from pypsa_ocd.data.plain_types import plain_table, plain_values


def full_copy(n: pypsa.Network) -> pypsa.Network:
    """Copy a network without its linopy model, which may hold a solver that cannot be copied.

    PyPSA's attributes and the bids get plain types, so that any number can be written into them.
    """
    whole = copy.deepcopy(n, {id(n._model): None})
    for c in (whole.c[component] for component in ASSETS):
        chosen = c.static.loc[:, c.static.columns.isin([*c.defaults.index, *OPTIONAL_ATTRS])]
        if (plain := plain_table(chosen, c.name)) is not chosen:
            c.static = c.static.assign(**plain)
    return whole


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
    with_shapes: bool = False,
) -> pypsa.Network:
    """Copy a network's input data into a new one, far faster than `n.copy` with a selection.

    `keep` maps components to the assets to copy; other components are copied in full. Of a
    network with PyPSA's own scenarios, the copy holds the one named by `scenario`. Its tables
    have plain types, whatever the user's have. Only maps need the shapes, which may be large.
    """
    keep = keep or {}
    snapshots = n.snapshots if snapshots is None else snapshots
    part = _blank_network().copy()
    part.name, part.meta = n.name, {_NOTES: notes(n)} if notes(n) else {}
    if not part.snapshots.equals(snapshots):
        part.set_snapshots(snapshots)
    weightings = n.snapshot_weightings.loc[snapshots, part.snapshot_weightings.columns]
    part.snapshot_weightings = plain_values(weightings).astype(float)
    if n.has_periods:
        by_period = n.investment_period_weightings.loc[part.periods, ["objective", "years"]]
        part.investment_period_weightings = plain_values(by_period).astype(float)
    blank = pd.DataFrame(index=part.snapshots, columns=part.c.buses.static.index, dtype=float)
    if with_shapes and len(shapes := n.shapes):
        shapes = shapes if scenario is None else shapes.xs(scenario)
        part.c.shapes.static = shapes.copy()
    for source in n.components.values():
        if source.static.empty or source.name in ("SubNetwork", "Shape"):
            continue
        target = part.c[source.name]
        static = source.static if scenario is None else source.static.xs(scenario)
        names = keep.get(source.name, static.index)
        target.ctype = source.ctype
        target.static = plain_table(static.loc[static.index.isin(names)].copy(), source.name)
        outputs = set(source.defaults.index[source.defaults.status == "Output"])
        for attr, frame in source.dynamic.items():
            if frame.empty or attr in outputs:
                target.dynamic[attr] = blank.copy(deep=False)
                continue
            table = frame if scenario is None else frame.xs(scenario, axis=1)
            table = table.loc[:, table.columns.isin(names)].reindex(part.snapshots)
            target.dynamic[attr] = plain_values(table)
        for attr, curves in source.piecewise.items():
            if not curves.empty:
                kept = curves.columns.get_level_values("name").isin(names)
                target.piecewise[attr] = curves.loc[:, kept].dropna(how="all")
    return part
