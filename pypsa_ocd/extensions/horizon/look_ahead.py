"""What each window schedules for its overlap. The next window replaces that in the result.

Real time in a window still looks ahead to it, so an evaluation needs it again.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.spans import Span
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.programme import Solution

LOOK_AHEAD = "look_ahead"  # the subject of the records


def read_look_ahead(model: MarketModel, solution: Solution, span: Span) -> pd.DataFrame:
    """Return the nonzero day-ahead values beyond the kept snapshots that real time depends on.

    A row has the `window`'s first position, the `step` in it, a `family`, a `name` and a `value`.
    """
    types = {"window": int, "step": int, "family": str, "name": str, "value": float}
    tables = [pd.DataFrame(columns=list(types)).astype(types)]
    for name, family in model.variables.of(Stage.DAY_AHEAD):
        if family.timed and not name.startswith(("Grid-", "Border-")):
            values = solution.values[family.labels[span.kept :], 0]
            step, member = np.nonzero(values)
            found = (
                span.solved.start,
                span.kept + step,
                name,
                family.names[member],
                values[values != 0],
            )
            tables.append(pd.DataFrame(dict(zip(types, found, strict=True))).astype(types))
    return pd.concat(tables, ignore_index=True)


def held_in_window(
    case: Case, span: Span, look_ahead: pd.DataFrame | None
) -> Mapping[str, pd.DataFrame]:
    """Return the values that a window holds: the result's, and then its own for the overlap."""
    held, snapshots = dict(case.variant.held), case.network.snapshots
    if look_ahead is None or span.kept == len(snapshots):
        return held
    planned = dict(list(look_ahead[look_ahead.window == span.solved.start].groupby("family")))
    for family, table in case.variant.held.items():
        if not family.endswith("_nom"):
            values = table.loc[snapshots].to_numpy(float, copy=True)
            values[span.kept :] = 0.0
            if (own := planned.get(family)) is not None:
                column = table.columns.get_indexer(own["name"])
                inside = (column >= 0) & (own.step < len(snapshots)).to_numpy()
                values[own.step[inside], column[inside]] = own.value[inside]
            held[family] = pd.DataFrame(values, snapshots, table.columns)
    return held
