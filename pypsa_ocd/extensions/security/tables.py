"""The result tables of security, with branch names in place of the records' numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import home_bus
from pypsa_ocd.data.periods import cost_weights
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.engine.solution import priced_probabilities
from pypsa_ocd.extensions.security.messages import LimitKind
from pypsa_ocd.extensions.security.records import BINDING, LEFT_OUT, LEGEND, MOVES, OUTAGE
from pypsa_ocd.extensions.security.settings import SecuritySettings
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultContext, ResultData, context_of, stages_of


@dataclass(frozen=True, eq=False, repr=False)
class SecurityTables:
    """One row per outage, element, `stage` ("day_ahead" or a scenario) and `snapshot`.

    Attributes
    ----------
    binding
        The limits that bind after an outage: which `limit` of the `branch`, its `loading` as a
        share of the normal rating of its circuits in service, the MW of `overload` that are paid
        for, and the `shadow_price` per MW and hour.
    actions
        The `move` of each controllable `element`, in MW or degrees, and its `price` per hour.
    left_out
        By (component, name), the `reason` why a branch's outage is not enforced.
    """

    binding: pd.DataFrame
    actions: pd.DataFrame
    left_out: pd.DataFrame

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}: {len(table):,} rows" for name, table in vars(self).items())
        return f"SecurityTables({counts})"


def security_tables(solved: ResultData) -> SecurityTables | None:
    """Return the tables, if the market was cleared with security."""
    context = context_of(solved, whole=False)
    if (security := context.case.options.get(SecuritySettings).security) is None:
        return None
    binding, moves = _with_names(context, BINDING), _with_names(context, MOVES)
    is_rating = binding.kind == LimitKind.RATING
    loading = security.overload + binding.excess / _ratings(solved, binding[is_rating])
    kinds = {kind: kind.name.lower() for kind in LimitKind}
    columns = {
        "limit": binding.kind.map(kinds).fillna("").astype(str),
        "loading": loading.where(is_rating | binding.kind.isna(), 1.0),
        "overload": binding.paid,
        "shadow_price": binding.price,
    }
    unit = np.where(moves.kind == LimitKind.SHIFT, np.degrees(moves.unit), 1.0)
    actions = _table(context, moves, "element", move=moves.move * unit, price=moves.price / unit)
    left_out = context.records[LEFT_OUT].drop_duplicates().set_index(BRANCH_INDEX)
    return SecurityTables(_table(context, binding, "branch", **columns), actions, left_out)


def corrective_earnings(solved: ResultData) -> pd.DataFrame:
    """Return, by controllable element, its `area` and the expected `earnings` of its moves."""
    context = context_of(solved)
    n, moves = context.case.network, _with_names(context, MOVES)
    given = context.case.uncertainty.probabilities.to_numpy()
    probability = np.r_[1.0, priced_probabilities(context.records, given)][moves.stage]
    hours = cost_weights(n).loc[list(moves.snapshot)].to_numpy()
    earned = (moves.move * moves.price * (hours * probability)).rename("earnings")
    table = earned.groupby([moves[level] for level in BRANCH_INDEX]).sum().to_frame()
    table.insert(0, "area", [n.buses.area[home_bus(n, c)[name]] for c, name in table.index])
    return table


def _with_names(context: ResultContext, subject: str) -> pd.DataFrame:
    """Return records with their elements' names. An area's part of a result knows only its own."""
    keys = ["area", "number"]
    legend = context.records[LEGEND].drop_duplicates(keys)
    found = context.records[subject].merge(legend, "left", on=keys)
    unknown = found.number.astype(str) + " of area " + found.area
    return found.fillna({"component": "", "name": unknown})


def _ratings(solved: ResultData, binding: pd.DataFrame) -> pd.Series:
    ratings = pd.Series(np.nan, binding.index)
    if context_of(solved, whole=False).case.area is not None:
        return ratings
    views = [StageView(solved, stage) for stage in stages_of(solved)]
    for (component, is_lower), rows in binding.groupby(["component", "is_lower"]):
        attr = "s_max_pu" if component != "Link" else "p_min_pu" if is_lower else "p_max_pu"
        tables = [(view.given(component, attr) * view.capacity(component)).abs() for view in views]
        cube = np.concatenate([view.cube(table) for view, table in zip(views, tables, strict=True)])
        snapshot = views[0].n.snapshots.get_indexer(rows.snapshot)
        column = tables[0].columns.get_indexer(rows["name"])
        ratings[rows.index] = cube[rows.stage, snapshot, column]
    return ratings.where(ratings > 0)


def _table(
    context: ResultContext, records: pd.DataFrame, role: str, **columns: pd.Series
) -> pd.DataFrame:
    scenarios = context.case.uncertainty.probabilities.index
    stage = pd.Index([Stage.DAY_AHEAD.value, *map(str, scenarios)])[records.stage]
    element = {f"{role}_component": records.component, role: records["name"]}
    table = records[OUTAGE].assign(**element, stage=stage, snapshot=records.snapshot, **columns)
    order = records.sort_values([*OUTAGE, *BRANCH_INDEX, "stage", "snapshot"]).index
    return table.loc[order].reset_index(drop=True)
