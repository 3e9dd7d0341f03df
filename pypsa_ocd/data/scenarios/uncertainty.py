"""Scenarios aligned with one network: every attribute that differs in real time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.data.components import STORAGE, assign, match_names, series
from pypsa_ocd.data.copying import full_copy, subset
from pypsa_ocd.data.periods import as_text
from pypsa_ocd.data.physics import dc_links
from pypsa_ocd.data.scenarios.scenarios import Scenarios, as_scenarios, resolve_unmarked
from pypsa_ocd.data.snapshots import (
    SnapshotSelection,
    are_day_numbers,
    from_day_numbers,
    select_snapshots,
)
from pypsa_ocd.errors import InputError, listed

AVAILABILITY = ("Generator", "p_max_pu")
DEMAND = ("Load", "p_set")
TRIPPED = "tripped"  # no attribute of PyPSA's: it is 1 in the scenarios in which a unit is out
CAN_TRIP = ("Generator", *STORAGE, "Link")
DIMS = ("snapshot", "name", "scenario")
Arrays = dict[tuple[str, str], xr.DataArray]  # by (component, attribute)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Probabilities by scenario, and the values of what differs between scenarios.

    `data` maps (component, attribute) to an array over (snapshot, name, scenario), or over
    (name, scenario) for values that hold in every snapshot. A deterministic market has no
    scenarios.
    """

    probabilities: pd.Series = field(
        default_factory=lambda: pd.Series([], pd.Index([], name="scenario"), float)
    )
    data: Mapping[tuple[str, str], xr.DataArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def native(self) -> Arrays:
        """The data that PyPSA must build into its model; the market applies the rest itself."""
        applied = AVAILABILITY, DEMAND
        return {k: v for k, v in self.data.items() if k not in applied and k[1] != TRIPPED}

    def names(self, key: tuple[str, str]) -> pd.Index:
        """Return the assets for which an attribute is uncertain."""
        return self.data[key].indexes["name"] if key in self.data else pd.Index([], dtype=object)

    def values(self, n: pypsa.Network, component: str, attr: str, names: pd.Index) -> np.ndarray:
        """Return real-time values by (snapshot, name, scenario); one scenario if all agree."""
        values = series(n, component, attr)[names].to_numpy()[..., None]
        position = self.names((component, attr)).get_indexer(names)
        if (position < 0).all():
            return values
        values = np.repeat(values, len(self), axis=-1)
        uncertain = self.data[component, attr].to_numpy()
        values[:, position >= 0] = uncertain[..., position[position >= 0], :]
        return values

    def within(self, n: pypsa.Network) -> Self:
        """Keep what concerns the assets and snapshots of a part of the network."""
        data = {}
        for (component, attr), values in self.data.items():
            if (inside := values.indexes["name"].isin(n.c[component].static.index)).any():
                where = {"name": inside}
                if "snapshot" in values.dims:
                    where["snapshot"] = values.indexes["snapshot"].get_indexer(_labels(n.snapshots))
                data[component, attr] = values.isel(where)
        return type(self)(self.probabilities, data)

    def write(self, n: pypsa.Network, weights: np.ndarray) -> None:
        """Set the uncertain attributes of `n` to a weighted mean of the scenarios."""
        for (component, attr), values in self.data.items():
            if attr != TRIPPED:
                mean = values.dot(xr.DataArray(weights, dims="scenario"))
                assign(n, component, attr, mean.to_pandas())


def by_snapshot(values: np.ndarray, snapshots: pd.Index, names: pd.Index) -> xr.DataArray:
    """Label values by (snapshot, name, scenario), as `Uncertainty` holds them."""
    return xr.DataArray(values, {"snapshot": _labels(snapshots), "name": names}, DIMS)


def _labels(snapshots: pd.Index) -> pd.Index:
    return as_text(snapshots).astype(object) if snapshots.nlevels > 1 else snapshots


def align(n: pypsa.Network, scenarios: Scenarios | pd.DataFrame | None) -> Uncertainty:
    """Check a user's scenarios against a network, and lay them out for its snapshots."""
    if scenarios is None:
        return Uncertainty()
    scenarios = resolve_unmarked(as_scenarios(scenarios), n)
    probabilities = scenarios.probabilities / scenarios.probabilities.sum()
    data = {}
    for key, table in ((AVAILABILITY, scenarios.generators), (DEMAND, scenarios.loads)):
        if table is not None and not table.empty:
            table = table.set_axis(_match_columns(n, key[0], table.columns), axis=1)
            data[key] = _as_array(table, probabilities.index, n.snapshots)
    if AVAILABILITY in data:
        data[AVAILABILITY] = data[AVAILABILITY].clip(0, 1)
    return Uncertainty(probabilities, data | _trips(n, scenarios))


def schedule_at_expectation(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame,
    *,
    snapshots: SnapshotSelection = None,
) -> pypsa.Network:
    """Schedule the uncertain generators at their mean, as in the paper.

    Parameters
    ----------
    network, scenarios
        As in `clear`. They are not changed.
    snapshots
        The snapshots in which to do so; all by default.

    Returns
    -------
    pypsa.Network
        A copy in which their `p_min_pu` and `p_max_pu` both are the expected availability.

    Examples
    --------
    >>> clear(schedule_at_expectation(network, scenarios), scenarios)
    """
    if network.has_scenarios:
        raise InputError("schedule_at_expectation() takes a network without set_scenarios data.")
    chosen = select_snapshots(network, snapshots)
    covers_all = len(chosen) == len(network.snapshots)
    uncertainty = align(network if covers_all else subset(network, snapshots=chosen), scenarios)
    copy = full_copy(network)
    if AVAILABILITY in uncertainty.data:
        weights = xr.DataArray(uncertainty.probabilities.to_numpy(), dims="scenario")
        mean = uncertainty.data[AVAILABILITY].dot(weights)
        for attr in ("p_min_pu", "p_max_pu"):
            values = mean.to_pandas()
            if not covers_all:
                values = series(copy, "Generator", attr)[mean.indexes["name"]]
                values.loc[chosen] = np.broadcast_to(mean, (len(chosen), values.shape[1]))
            assign(copy, "Generator", attr, values)
    return copy


def _trips(n: pypsa.Network, scenarios: Scenarios) -> Arrays:
    tables: dict[str, dict[str, np.ndarray]] = {}
    for scenario, units in scenarios.outages.items():
        for component, name in units:
            subject = f"Scenario '{scenario}' trips {component} '{name}'"
            if component not in CAN_TRIP or (component == "Link" and name in dc_links(n).index):
                raise InputError(
                    f"{subject}, but only a Generator, StorageUnit, Store or a Link without a flow "
                    "law can trip. Outages of the grid belong in Security(outages=...)."
                )
            if name not in n.c[component].static.index:
                known = listed(n.c[component].static.index) or "none"
                raise InputError(f"{subject}, which does not exist. There is {known}.")
            is_out = tables.setdefault(component, {}).setdefault(name, np.zeros(len(scenarios)))
            is_out[scenarios.probabilities.index.get_loc(scenario)] = 1.0
    return {
        (component, TRIPPED): xr.DataArray(
            list(units.values()), {"name": pd.Index(units, dtype=object)}, ("name", "scenario")
        )
        for component, units in tables.items()
    }


def _match_columns(n: pypsa.Network, component: str, columns: pd.Index) -> pd.Index:
    known = n.c[component].static.index
    columns = match_names(columns, known)
    if not (unknown := columns[~columns.isin(known)]).empty:
        advice = " Give loads as Scenarios(loads=...), or in a file as 'load: NAME'."
        hint = advice if unknown.isin(n.loads.index).any() else ""
        raise InputError(
            f"The scenarios have a column {listed(unknown)}, but the network has no "
            f"{component.lower()} of that name. It has {listed(known) or 'none'}.{hint}"
        )
    return columns


def _as_array(table: pd.DataFrame, scenarios: pd.Index, snapshots: pd.Index) -> xr.DataArray:
    names = {"name": table.columns.astype(object)}
    if table.index.nlevels == 1:
        return xr.DataArray(table.loc[scenarios].to_numpy().T, names, ("name", "scenario"))
    given, meant = table.index.droplevel(0), labels_in(table.index.droplevel(0), snapshots)
    codes, distinct = given.factorize()
    matched = match_snapshots(distinct, meant.unique())[codes]
    rows = pd.MultiIndex.from_arrays([table.index.get_level_values(0), matched])
    wanted = pd.MultiIndex.from_product([scenarios, meant])
    position = rows.get_indexer(wanted)
    if (position < 0).any():
        scenario, snapshot = wanted[position < 0][0]
        raise InputError(
            f"Scenario '{scenario}' has missing values: no row for snapshot '{snapshot}'. The "
            f"scenarios cover {listed(as_text(distinct))}."
        )
    values = table.to_numpy()[position].reshape(len(scenarios), len(snapshots), -1)
    return by_snapshot(values.transpose(1, 2, 0), snapshots, names["name"])


def labels_in(given: pd.Index, snapshots: pd.Index) -> pd.Index:
    """Return the label to look for, for each snapshot, among those of a user's table.

    With investment periods, that is the snapshot as text, or the timestep if the table has no
    periods. `match_snapshots` converts the table's labels to these.
    """
    if snapshots.nlevels == 1:
        return snapshots
    texts = as_text(snapshots)
    has_periods = given.nlevels > 1 or as_text(given.unique()).isin(texts).any()
    return texts if has_periods else snapshots.get_level_values("timestep")


def match_snapshots(labels: pd.Index, snapshots: pd.Index) -> pd.Index:
    """Convert labels, such as text or Excel's day numbers, to the snapshots that they mean.

    Times with a zone become UTC, since PyPSA's snapshots have none.
    """
    if labels.nlevels > 1:
        return as_text(labels)
    if isinstance(labels, pd.DatetimeIndex) and labels.tz:
        labels = labels.tz_convert(None)
    if labels.isin(snapshots).any():
        return labels
    if isinstance(snapshots, pd.DatetimeIndex) and are_day_numbers(labels):
        return from_day_numbers(labels)
    position = as_text(snapshots).get_indexer(as_text(labels))
    if (position >= 0).any():
        pairs = zip(position, labels, strict=True)
        return pd.Index([snapshots[i] if i >= 0 else label for i, label in pairs])
    if isinstance(snapshots, pd.DatetimeIndex) and labels.dtype.kind == "O":
        dates = pd.to_datetime(labels.map(str), format="ISO8601", errors="coerce", utc=True)
        dates = dates.tz_convert(None)
        return labels if dates.hasnans or dates.has_duplicates else dates
    return labels
