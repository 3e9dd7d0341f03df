"""One result from the steps of a sequential market."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.designs.auction import ClearedAuction
from pypsa_ocd.designs.extension import DesignExtension
from pypsa_ocd.designs.flow_based import TIE_BREAKER
from pypsa_ocd.designs.redispatch import FREE_FINAL_LEVELS, KIND
from pypsa_ocd.designs.steps import without_step_values
from pypsa_ocd.designs.tables import COSTS, as_records
from pypsa_ocd.engine.solution import SCHEDULE, TRUNCATED, WINDOW_COSTS, join_records
from pypsa_ocd.extensions.shedding.extension import SheddingExtension
from pypsa_ocd.methods.run import Status
from pypsa_ocd.results.summary import MISMATCHES, RunLog, costs_by_area, worst_gap
from pypsa_ocd.results.tables import DayAhead, Reserves, ResultData, context_of

Runs = Sequence[tuple[str, ResultData]]  # each with the name of its step
_OPERATING = ["energy", "commitment"]  # the kinds of cost whose change a moved unit is paid


@dataclass(frozen=True, eq=False)
class Window:
    """A window's `auction`, the result that is `scheduled` after redispatch, and all its `runs`."""

    auction: ClearedAuction
    scheduled: ResultData
    keeps_levels: bool
    runs: Runs


def join_windows(case: Case, windows: Sequence[Window]) -> ResultData:
    """Return the schedule after redispatch at the auction's prices, without any scenario."""
    results, first = [window.scheduled for window in windows], windows[0].scheduled
    sold = _join([window.auction.sold for window in windows])
    day_ahead = replace(_join([result.day_ahead for result in results]), prices=sold.prices)
    snapshots, left = sold.prices.index, len(case.network.snapshots) - len(sold.prices)
    case = _case_of_result(case.during(snapshots) if left else case)
    asset_costs = _sum([context_of(result).asset_costs for result in results])
    records = join_records(without_step_values(context_of(result).records) for result in results)
    records = {k: table for k, table in records.items() if k not in (WINDOW_COSTS, TRUNCATED)}
    records |= {TRUNCATED: pd.DataFrame({"snapshots": [left]})} if left else {}
    records |= as_records(sold, [window.auction.flow_based for window in windows])
    records[COSTS] = _costs_by_asset(windows, asset_costs)
    reserves = [window.auction.result.reserves for window in windows]
    costs, gaps = costs_by_area(case, asset_costs), [r.gap for w in windows for _, r in w.runs]
    gap = max((worst_gap(gap) for gap in gaps if gap is not None), default=None)
    notices = () if all(window.keeps_levels for window in windows) else (FREE_FINAL_LEVELS,)
    context = replace(context_of(first), case=case, asset_costs=asset_costs, records=records)
    return replace(
        first,
        costs=costs,
        objective=float(costs.to_numpy().sum()),
        bound=None if gap is None else np.nan,
        gap=gap,
        ties=_ties(case, day_ahead, results),
        day_ahead=day_ahead,
        reserves=Reserves(
            *(pd.concat([vars(one)[name] for one in reserves]) for name in vars(reserves[0]))
        ),
        _context=replace(context, log=RunLog(pd.DataFrame(), notices)),
    )


def with_history(result: ResultData, planned: ResultData, runs: Runs) -> ResultData:
    """Give the final result the iterations of all steps, and the worst of their statuses."""
    history = pd.concat([run.history for _, run in runs], ignore_index=True)
    logs = [log for _, run in runs if (log := context_of(run).log) is not None]
    steps = [
        log.iterations.assign(step=[name if i else "", *log.iterations.step[1:]])
        for i, ((name, _), log) in enumerate(zip(runs, logs, strict=True))
    ]
    own = context_of(planned).log
    notices = dict.fromkeys(text for log in (own, *logs) if log for text in log.notices)
    statuses = [Status(run.status) for _, run in runs]
    failed = [status for status in statuses if not status.converged]
    good = Status.OPTIMAL if set(statuses) == {Status.OPTIMAL} else Status.CONVERGED
    last, before = runs[-1][1].tie_prices, len(history) - runs[-1][1].iterations
    methods = {run.method for _, run in runs}
    day_ahead, ties = planned.day_ahead, planned.ties.copy()
    if result is not planned:  # the day-ahead stage has the sum of all stages' shadow prices
        tables = [day_ahead.shadow_prices, result.day_ahead.shadow_prices]
        summed = pd.concat(tables, axis=1).T.groupby(level=[0, 1, 2]).sum().T
        day_ahead = replace(day_ahead, shadow_prices=summed.set_axis(day_ahead.prices.index))
        ties[MISMATCHES] = np.maximum(ties[MISMATCHES], result.ties[MISMATCHES].reindex(ties.index))
    return replace(
        result,
        method=next(name for name in ("ocd", "newton", "central") if name in methods),
        status=max(failed or [good], key=lambda status: status.halted).value,
        history=_numbered(history),
        tie_prices=last.rename(index=lambda i: i + before, level="iteration"),
        bound=planned.bound,
        gap=planned.gap,
        ties=ties,
        day_ahead=day_ahead,
        _context=replace(
            context_of(result), log=RunLog(_numbered(pd.concat(steps)), tuple(notices))
        ),
    )


def _case_of_result(case: Case) -> Case:
    """Load that the schedule sheds may be served in real time, so that extension's rule is off."""
    sheds = case.options.get(SheddingExtension).is_on
    design = replace(case.options.get(DesignExtension), auction_sheds=sheds)
    options = case.options.with_extension(design).with_extension(SheddingExtension())
    return replace(case, options=options, uncertainty=Uncertainty())


def _join(parts: Sequence[DayAhead]) -> DayAhead:
    joined: dict[str, Any] = {"cost": sum(part.cost for part in parts)}
    for name in ("dispatch", "flows", "prices", "potentials", "storage"):
        joined[name] = pd.concat([getattr(part, name) for part in parts])
    joined["shadow_prices"] = pd.concat([part.shadow_prices for part in parts]).fillna(0.0)
    joined["details"] = {
        name: pd.concat([part.details[name] for part in parts if name in part.details])
        .reindex(joined["prices"].index)
        .fillna(0.0)
        for name in dict.fromkeys(name for part in parts for name in part.details)
    }
    return DayAhead(**joined)


def _sum(costs: Sequence[pd.Series]) -> pd.Series:
    return pd.concat(costs).groupby(level=[*BRANCH_INDEX, "kind"], sort=False).sum()


def _costs_by_asset(windows: Sequence[Window], scheduled: pd.Series) -> pd.DataFrame:
    """Return each asset's cost in the `auction`, its `change` since, and its `charge`."""
    sold = _sum([context_of(window.auction.result).asset_costs for window in windows])
    sold, scheduled = (costs.unstack("kind", fill_value=0.0) for costs in (sold, scheduled))
    before, after = (table.reindex(columns=_OPERATING).sum(axis=1) for table in (sold, scheduled))
    columns = {
        "auction": sold.drop(columns=SCHEDULE, errors="ignore").sum(axis=1),
        "change": after.sub(before, fill_value=0.0),
        "charge": scheduled.get(KIND, 0 * after),
    }
    table = pd.DataFrame(columns).fillna(0.0).rename_axis(BRANCH_INDEX).reset_index()
    return (
        table[table.component != TIE_BREAKER]
        .astype(dict.fromkeys(BRANCH_INDEX, str))
        .reset_index(drop=True)
    )


def _ties(case: Case, day_ahead: DayAhead, results: Sequence[ResultData]) -> pd.DataFrame:
    ties, prices = results[0].ties.copy(), mean_over_snapshots(case.network, day_ahead.prices)
    ties["flow"] = mean_over_snapshots(case.network, day_ahead.flows).reindex(ties.index)
    ties["price_spread"] = prices[ties.bus1].to_numpy() - prices[ties.bus0].to_numpy()
    ties[MISMATCHES] = np.max([result.ties[MISMATCHES] for result in results], axis=0)
    return ties


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="iteration"))
