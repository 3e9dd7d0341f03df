"""Checking a result against the network, from its tables alone.

Nothing here shares code with the market's equations, so a fault in one shows in the other.
"""

import numpy as np
import pandas as pd

from pypsa_ocd.data.periods import spelled
from pypsa_ocd.methods.border import power_tolerance
from pypsa_ocd.optim.scales import magnitude, typical
from pypsa_ocd.results.stage_view import StageView, stage_views
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.results.verification import hourly, totals
from pypsa_ocd.results.verification.violations import Violation

_HUGE = 1e100  # stands in for infinity, so that ratios stay finite
_VOLTAGE_TOLERANCE = 1e-6  # per unit


def verify(result: ResultData, tolerance: float | None = None) -> pd.DataFrame:
    """Return the worst violation of each kind, where it is, and whether that passes."""
    views = stage_views(result)
    is_default = tolerance is None
    if tolerance is None:
        load = typical(views[0].power("Load").to_numpy(), 0.75)
        tolerance = power_tolerance(float(magnitude(load)))
    checks = {
        "balance": (hourly.balances, "MW"),
        "flow_law": (hourly.flow_laws, "MW"),
        "limit": (hourly.limits, "MW"),
        "voltage_limit": (hourly.voltages, "p.u."),
        "reserve": (hourly.reserves, "MW"),
        "storage": (hourly.storage, "MWh"),
        "capacity": (totals.capacities, "MW"),
        "energy_limit": (totals.energy_limits, "MWh"),
        "global_constraint": (totals.global_constraints, "its own"),
    }
    for extension in views[0].case.options:
        checks |= extension.checks()
    rows = {}
    for kind, (check, unit) in checks.items():
        allowed = _VOLTAGE_TOLERANCE if unit == "p.u." else tolerance
        found = [_worst(view, v, allowed, is_default) for view in views for v in check(view)]
        _, amount, limit, where = max(found, default=(0.0, 0.0, allowed, ""))
        rows[kind] = amount, unit, amount <= limit, where, limit
    columns = ["violation", "unit", "passed", "where", "allowed"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("kind")


def _worst(
    view: StageView, found: Violation, tolerance: float, is_default: bool
) -> tuple[float, float, float, str]:
    """Return (violation / allowed, violation, allowed, where) at the largest such ratio."""
    table = found.table
    values = np.nan_to_num(table.to_numpy(float), nan=np.inf, posinf=np.inf)
    if not (values > 0).any():
        return 0.0, 0.0, tolerance, ""
    allowed = np.full(values.shape, tolerance)
    if is_default:
        allowed = allowed * found.scale + found.explained
    ratio = values.clip(0, _HUGE) / allowed.clip(min=1 / _HUGE)
    at = row, column = np.unravel_index(ratio.argmax(), ratio.shape)
    where = f"{found.what} '{table.columns[column]}'{_when(view, table.index, row)}"
    return float(ratio[at]), float(values[at]), float(allowed[at]), where


def _when(view: StageView, index: pd.Index, row: np.intp) -> str:
    if index.name == "scenario":
        return f", scenario '{index[row]}'" if view.is_real_time else ", day-ahead"
    if view.is_real_time:
        return f", scenario '{index[row][0]}', snapshot '{spelled(index[row][1:])}'"
    return f", day-ahead, snapshot '{spelled(index[row])}'"
