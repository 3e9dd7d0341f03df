"""What a plan builds, for its map and the report."""

import pandas as pd

from pypsa_ocd.data.components import CAPACITY, active, home_bus
from pypsa_ocd.data.periods import in_service, periods_of
from pypsa_ocd.data.physics import BRANCH_INDEX, ELECTRICITY
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.geography import Layout

_SHOWN = 5e-3  # MW or MWh; a smaller size is a solver's noise


def built(view: StageView) -> pd.DataFrame:
    """Return the extendable assets that were built, with their given and optimal sizes."""
    n, tables = view.n, {}
    for component, size in CAPACITY.items():
        units = active(n, component)
        units = units[units[f"{size}_extendable"].astype(bool)]
        area = home_bus(n, component)[units.index].map(n.buses.area)
        columns = {"area": area, "carrier": units.get("carrier", ""), "given size": units[size]}
        if n.has_periods:
            first = in_service(n, component)[units.index].to_numpy().argmax(axis=0)
            columns["period"] = pd.Series(periods_of(n)[first], units.index).astype(str)
        tables[component] = pd.DataFrame(columns)
    table = pd.concat(tables, names=BRANCH_INDEX)
    table["optimal size"] = view.solved.capacities.reindex(table.index)
    table["added"] = table["optimal size"] - table["given size"]
    return table[table["optimal size"] >= _SHOWN].sort_values("optimal size", ascending=False)


def built_by_area(assets: pd.DataFrame) -> pd.DataFrame:
    """Add up the optimal sizes of what was `built`, by carrier and any period, in each area."""
    keys = ["component", "carrier", *assets.columns.intersection(["period"]), "area"]
    sums = assets.groupby(keys, dropna=False)["optimal size"].sum()
    table = sums.unstack("area", fill_value=0.0).rename_axis(columns=None)
    total = table.sum(axis=1).to_frame("all areas")
    return pd.concat([total, table], axis=1) if table.shape[1] > 1 else total


def new_branches(assets: pd.DataFrame, layout: Layout) -> pd.Series:
    """Return the MW added to the branches of the electric grid."""
    added = assets.added.reindex(layout.of_carrier(ELECTRICITY).branches.index)
    return added[added >= _SHOWN]
