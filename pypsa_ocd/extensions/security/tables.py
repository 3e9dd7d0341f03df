"""What security did to a market, by the names of its branches."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import home_bus
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.engine.solution import priced_probabilities
from pypsa_ocd.extensions.security.messages import LimitKind
from pypsa_ocd.extensions.security.records import BINDING, LEFT_OUT, LEGEND, MOVES, OUTAGE
from pypsa_ocd.extensions.security.settings import SecuritySettings
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData, context_of, stages_of


@dataclass(frozen=True, eq=False, repr=False)
class SecurityTables:
    """One row per outage, element, `stage` ("day_ahead" or a scenario) and `snapshot`.

    Attributes
    ----------
    binding
        The limits that bind after an outage: which `limit` of the `branch`, its `loading` as a
        share of the normal rating, the MW of `overload` that are paid for, and the `shadow_price`
        per MW and hour.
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
    binding = _named(solved, context.records[BINDING])
    is_rating = binding.kind == LimitKind.RATING
    loading = security.overload + binding.excess / _ratings(solved, binding[is_rating])
    moves = _named(solved, context.records[MOVES])
    size = np.where(moves.kind == LimitKind.SHIFT, np.degrees(moves.unit), 1.0)
    left_out = context.records[LEFT_OUT].drop_duplicates().set_index(BRANCH_INDEX)
    return SecurityTables(
        _laid_out(
            solved,
            binding,
            "branch",
            limit=binding.kind.map({kind: kind.name.lower() for kind in LimitKind})
            .fillna("")
            .astype(str),
            loading=loading.where(is_rating | binding.kind.isna(), 1.0),
            overload=binding.paid,
            shadow_price=binding.price,
        ),
        _laid_out(solved, moves, "element", move=moves.move * size, price=moves.price / size),
        left_out,
    )


def corrective_earnings(solved: ResultData) -> pd.DataFrame:
    """Return, by controllable element, its `area` and the expected `earnings` of its moves."""
    context = context_of(solved)
    n, moves = context.case.network, _named(solved, context.records[MOVES])
    earned = (moves.move * moves.price * weights(solved, moves)).rename("earnings")
    table = earned.groupby([moves[level] for level in BRANCH_INDEX]).sum().to_frame()
    table.insert(0, "area", [n.buses.area[home_bus(n, c)[name]] for c, name in table.index])
    return table


def weights(solved: ResultData, records: pd.DataFrame) -> np.ndarray:
    """Return each record's hours times the risk-adjusted probability of its stage."""
    context = context_of(solved, whole=False)
    case, probabilities = (
        context.case,
        priced_probabilities(context.records, context.case.uncertainty.probabilities.to_numpy()),
    )
    hours = case.network.snapshot_weightings.objective[records.snapshot].to_numpy()
    return hours * np.r_[1.0, probabilities][records.stage]


def _named(solved: ResultData, records: pd.DataFrame) -> pd.DataFrame:
    """Look the elements up. In one area's part of a result, those of others stay numbers."""
    keys = ["area", "number"]
    legend = context_of(solved, whole=False).records[LEGEND].drop_duplicates(keys)
    found = records.merge(legend, "left", on=keys)
    unknown = found.number.astype(str) + " of area " + found.area
    return found.fillna({"component": "", "name": unknown})


def _ratings(solved: ResultData, binding: pd.DataFrame) -> pd.Series:
    ratings = pd.Series(np.nan, binding.index)
    if context_of(solved, whole=False).case.area is not None:
        return ratings
    views = [StageView(solved, stage) for stage in stages_of(solved)]
    for (component, is_lower), rows in binding.groupby(["component", "is_lower"]):
        attr = "s_max_pu" if component != "Link" else "p_min_pu" if is_lower else "p_max_pu"
        tables = [(own.given(component, attr) * own.capacity(component)).abs() for own in views]
        cube = np.concatenate([own.cube(table) for own, table in zip(views, tables, strict=True)])
        at = (
            views[0].n.snapshots.get_indexer(rows.snapshot),
            tables[0].columns.get_indexer(rows["name"]),
        )
        ratings[rows.index] = cube[rows.stage, *at]
    return ratings.where(ratings > 0)


def _laid_out(
    solved: ResultData, records: pd.DataFrame, role: str, **columns: pd.Series
) -> pd.DataFrame:
    scenarios = context_of(solved, whole=False).case.uncertainty.probabilities.index
    stages = pd.Index([Stage.DAY_AHEAD.value, *map(str, scenarios)])
    table = records[OUTAGE].assign(
        **{f"{role}_component": records.component, role: records["name"]},
        stage=stages[records.stage],
        snapshot=records.snapshot,
        **columns,
    )
    order = records.sort_values([*OUTAGE, *BRANCH_INDEX, "stage", "snapshot"]).index
    return table.loc[order].reset_index(drop=True)
