"""Real-time operation as one table by snapshot: the mean over the scenarios."""

from dataclasses import dataclass

import pandas as pd

from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.tables import RealTime, ResultData


@dataclass(frozen=True, eq=False, repr=False)
class Expected(RealTime):
    """The tables of `real_time`, weighted by probability. Without scenarios, the schedule's."""


def expected_tables(result: ResultData) -> Expected:
    """Return the expected value of each table of the market's last stage."""
    view = stage_views(result)[-1]
    tables = {name: t for name, t in vars(view.tables).items() if isinstance(t, pd.DataFrame)}
    if not view.is_real_time:
        loads = result.real_time.shed.columns
        tables["shed"] = result.day_ahead.shed.reindex(columns=loads, fill_value=0.0)
        tables["spill"] = result.day_ahead.dispatch.iloc[:, :0]
    details = {name: view.mean(table) for name, table in view.tables.details.items()}
    return Expected(**{name: view.mean(table) for name, table in tables.items()}, details=details)
