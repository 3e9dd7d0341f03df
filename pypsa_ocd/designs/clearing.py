"""The steps of a sequential market in order: auction and redispatch by window, then balancing."""

from dataclasses import replace

import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.designs.assembly import Window, join_windows, with_history
from pypsa_ocd.designs.auction import ClearedAuction, clear_nodal
from pypsa_ocd.designs.balancing import balance, decisions
from pypsa_ocd.designs.extension import DesignExtension
from pypsa_ocd.designs.flow_based import clear_flow_based
from pypsa_ocd.designs.ntc import clear_ntc
from pypsa_ocd.designs.redispatch import clear_redispatch
from pypsa_ocd.designs.sequential import NTC, Sequential
from pypsa_ocd.designs.steps import ClearCase, naming, on_forecast
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.engine.solution import MarketSolution
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.horizon.extension import HorizonExtension
from pypsa_ocd.methods import method_class
from pypsa_ocd.methods.run import Status
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.tables import ResultData, context_of

_SAME_COST = 1e-7  # the relative difference within which two solvers' costs count as equal


def clear_sequential(case: Case, clear: ClearCase) -> tuple[ResultData, BaseException | None]:
    """Return the result, and the error of a later window that cut it short, if any."""
    design, snapshots = case.options.get(DesignExtension).design, case.network.snapshots
    forecast = on_forecast(replace(case, options=case.options.with_extension(DesignExtension())))
    uncertain = case.uncertainty.names(AVAILABILITY)
    windows: list[Window] = []
    failure = None
    for span in case.options.spans(len(snapshots), len(snapshots)):
        window = forecast
        if case.options.window:
            horizon, earlier = case.options.get(HorizonExtension), [_handed_on(w) for w in windows]
            window = replace(horizon, is_single=True).start_window(
                forecast.during(snapshots[span.solved]), span, earlier
            )
        try:
            windows.append(_clear_window(window, design, uncertain, clear))
        except (InputError, RuntimeError) as error:
            if not windows:
                raise
            count = sum(len(done.scheduled.day_ahead.prices) for done in windows)
            error.args = (f"{error} The error's result holds the {count:,} snapshots before it.",)
            failure = error
            break
        if Status(windows[-1].scheduled.status).halted:
            break
    planned = join_windows(case, windows)
    runs = [run for window in windows for run in window.runs]
    if not len(case.uncertainty):
        return with_history(planned, planned, runs), failure
    uncertainty = case.uncertainty.within(context_of(planned).case.network)
    with naming("balancing"):
        balanced = balance(planned, uncertainty, clear, case.voll)
    return with_history(balanced, planned, [*runs, ("balancing", balanced)]), failure


def _clear_window(case: Case, design: Sequential, uncertain: pd.Index, clear: ClearCase) -> Window:
    with naming("the auction"):
        auction = _clear_auction(case, design, uncertain, clear)
    with naming("redispatch"):
        result, keeps_levels = clear_redispatch(case, design, auction, uncertain, clear)
    runs = (*auction.runs, ("auction", auction.result), ("redispatch", result))
    # A nodal auction's schedule fits the grid, and stands unless redispatch finds a cheaper one.
    sold, moved = _objective(auction.result), _objective(result)
    error = max(_SAME_COST, method_class(result.method).cost_tolerance) * abs(moved)
    if design.coupling is None and moved >= sold - error:
        result = auction.result
    return Window(auction, result, keeps_levels, runs)


def _objective(step: ResultData) -> float:
    log = context_of(step).log
    assert log is not None
    return log.objective


def _clear_auction(
    case: Case, design: Sequential, uncertain: pd.Index, clear: ClearCase
) -> ClearedAuction:
    grid = ZonalGrid(case.network, design.zones)
    if design.coupling is None:
        return clear_nodal(case, grid, clear)
    if isinstance(design.coupling, NTC):
        return clear_ntc(case, grid, design.coupling, clear)
    return clear_flow_based(case, grid, design.coupling, uncertain, clear)


def _handed_on(window: Window) -> MarketSolution:
    """Return a window's schedule after redispatch, as the horizon reads an earlier solution."""
    result, nothing = window.scheduled, pd.Series(dtype=float)
    tables = {(Stage.DAY_AHEAD, name): table for name, table in decisions(result).items()}
    return MarketSolution(tables, nothing, nothing, context_of(result).records)
