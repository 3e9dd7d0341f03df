"""Aligning a requirement with a case: each bus's zone, and the MW by snapshot and zone."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import WHOLE_SYSTEM, Case, area_name
from pypsa_ocd.data.components import match_names
from pypsa_ocd.data.periods import as_text
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import labels_in, match_snapshots
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement


def align_requirement(
    requirement: ReserveRequirement, case: Case, given: pypsa.Network
) -> ReserveRequirement:
    """Return it with `zones` as a Series by bus, and `mw` as a table by snapshot, as text.

    A bus that is not electric needs no zone, and then has the zone "".
    """
    n, mw, subject = case.network, requirement.mw, f"The reserve requirement '{requirement.name}'"
    zones = _bus_zones(requirement.zones, n, given, subject)
    electric = zones[electric_buses(n, case.electric_carriers)]
    if (electric == "").any():
        missing = listed(electric.index[electric == ""])
        raise InputError(f"{subject} gives bus {missing} no zone. Give each electric bus one.")
    if isinstance(mw, float):
        mw = pd.Series(mw, electric.unique())
    if isinstance(mw, pd.Series):
        mw = pd.DataFrame(np.tile(mw, (len(n.snapshots), 1)), n.snapshots, mw.index)
    known = pd.Index(sorted(set(zones) - {""}), dtype=object)
    names = match_names(pd.Index(list(map(area_name, mw.columns)), dtype=object), known)
    if len(unknown := names.difference(known)):
        raise InputError(
            f"{subject} gives MW for zone {listed(unknown)}, but its zones are {listed(known)}."
        )
    wanted = labels_in(mw.index, n.snapshots)
    rows = match_snapshots(mw.index, wanted.unique()) if len(names) else wanted.unique()
    for noun, labels in (("zone", names), ("snapshot", rows)):
        if labels.has_duplicates:
            raise InputError(f"{subject} gives {noun} {listed(labels[labels.duplicated()])} twice.")
    if len(absent := wanted[~wanted.isin(rows)]):
        raise InputError(
            f"{subject} has no MW for snapshot {listed(absent)}. It has {listed(rows)}."
        )
    values = mw.to_numpy().reshape(len(rows), len(names))[rows.get_indexer(wanted)]
    table = pd.DataFrame(values, as_text(n.snapshots), names).sort_index(axis=1)
    return replace(requirement, zones=zones, mw=table)


def _bus_zones(zones: Any, n: pypsa.Network, given: pypsa.Network, subject: str) -> pd.Series:
    if zones is None:
        return pd.Series(WHOLE_SYSTEM, n.buses.index, object)
    if isinstance(zones, str):
        # The case's own column "area" holds the areas that are cleared, which may differ.
        buses = given.buses if zones in given.buses else n.buses
        if zones not in buses:
            raise InputError(
                f"{subject} takes its zones from '{zones}', which is no column of network.buses. "
                f"That has {', '.join(buses.columns)}."
            )
        zones = buses[zones].groupby(level=-1).first()
    zones = zones.rename(index=str)
    if zones.index.has_duplicates:
        twice = listed(zones.index[zones.index.duplicated()])
        raise InputError(f"{subject} gives bus {twice} more than one zone.")
    return zones.reindex(n.buses.index).astype(object).map(area_name).astype(object)
