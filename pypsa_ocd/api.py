"""`clear`: check, choose a method, run, assemble."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.areas.ties import check_ties
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.case import DEFAULT_VOLL, Case, ExtraFunctionality, area_name, prepare
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.snapshots import SnapshotSelection
from pypsa_ocd.designs import read_all_options
from pypsa_ocd.designs.clearing import clear_sequential
from pypsa_ocd.engine.agent import AreaAgent
from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.placement import place_case
from pypsa_ocd.engine.progress import Observer, Progress, follow
from pypsa_ocd.engine.running import Execution
from pypsa_ocd.engine.solution import MarketSolution, join_solutions
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.methods import read_method
from pypsa_ocd.methods.run import Method
from pypsa_ocd.result import Result
from pypsa_ocd.results.assembly import assemble
from pypsa_ocd.results.summary import record_runs, summarise_area, warn_about_gap
from pypsa_ocd.results.tables import ResultData

Extras = ExtraFunctionality | Mapping[Any, ExtraFunctionality] | None


def clear(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None = None,
    *,
    areas: str | pd.Series | None = None,
    method: str | Method = "auto",
    snapshots: SnapshotSelection = None,
    voll: float = DEFAULT_VOLL,
    extra_functionality: Extras = None,
    client: Any = None,
    progress: bool | Observer | Progress | None = None,
    electric_carriers: Iterable[str] = (),
    record: str | Path | None = None,
    timeout: float = 60.0,
    **options: Any,
) -> Result:
    """Clear energy and reserves at the least expected cost. No argument is changed.

    Parameters
    ----------
    network
        The grid, with the day-ahead forecasts in `p_max_pu` and bids in the `reserve_*` columns.
    scenarios
        `Scenarios`, or a table of availabilities by scenario and generator. None means the
        network's own `set_scenarios` data, or else a deterministic market.
    areas
        A column of `network.buses`, or a Series by bus. The default is the column "area" if
        there is one, and else a single area.
    method
        "auto", "central", "ocd", "newton", or a `Central`, `OCD` or `Newton`.
    snapshots
        The snapshots to clear; all by default. A date such as "2030-01-02" means its whole day,
        a slice of dates includes its last, and a slice of integers counts positions.
    voll
        The cost of shedding load, per MWh. With `math.inf`, none may be shed.
    extra_functionality
        A function `f(n, snapshots)` that adds to PyPSA's model before the market does, so that
        its constraints hold in every stage. Those that hold reserves, such as
        `n.model["Generator-reserve_up"]`, are day-ahead only. Decentralised methods need
        `{area: f}`.
    client
        A `dask.distributed.Client`, over whose workers the work is then spread.
    progress
        Whether to show progress; by default on a terminal or in a notebook. A function is
        called with each iteration's figures instead.
    electric_carriers
        Further bus carriers that count as electric.
    record
        A file to which every message is written, as a line of JSON.
    timeout
        Seconds to wait for a worker when an area has none.

    Other Parameters
    ----------------
    design
        A `Sequential`, for today's market: an auction, redispatch and balancing.
    security
        A `Security`: the outages that the grid must survive.
    risk
        A `CVaR`. The default is the network's own `set_risk_preference`, or else none.
    requirements
        A list of `ReserveRequirement`: the least reserve that each zone must hold.
    horizon, overlap
        Clear in windows of `horizon` snapshots, of which the last `overlap` only look ahead. If one
        fails, the error's `result` holds those before it.
    commitment
        "linear" lets a status lie between 0 and 1. With "integer" it is 0 or 1, and the result has
        a `bound` and a `gap`.
    day_ahead_shedding
        Whether the schedule may leave load unserved. That load stays shed in every scenario.
    transmission_losses
        As in `n.optimize()`: True, or a dict with a "mode". Links with a `resistance` lose too.

    Returns
    -------
    Result
        Costs, schedules, prices and reserves as tables, with plots and a report.

    Raises
    ------
    InputError
        For input that cannot be cleared as given.
    InfeasibleError
        If no dispatch meets the constraints. It says where, and by how much.

    Examples
    --------
    >>> result = clear(network, scenarios, areas="country")
    >>> result.day_ahead.prices
    """
    with follow(progress) as followed:
        followed.phase("checking the inputs")
        case = prepare(
            network,
            scenarios,
            areas=areas,
            snapshots=snapshots,
            voll=voll,
            electric_carriers=electric_carriers,
            options=read_all_options(options),
        )
        advise(case)
        execution = Execution(followed, record, client, timeout)
        result = clear_case(case, method, extra_functionality, execution)
    warn_about_gap(result.gap)
    return result


def clear_case(
    case: Case,
    method: str | Method,
    extras: Extras = None,
    execution: Execution | None = None,
    as_one: bool = False,
) -> Result:
    """Clear a checked case of a whole grid. With `as_one` it is one area, whatever the method."""
    settings, execution = read_method(method), execution or Execution()
    is_central = settings is not None and settings.is_central
    if (design := case.options.keywords().get("design")) is not None:
        if design.coupling and isinstance(extras, Mapping) and len(case.areas) > 1:
            raise InputError(
                "A zonal auction is one model, so extra_functionality cannot be given per area. "
                "Give one function, and method='central'."
            )
        return _clear_design(case, method, extras, execution)
    check_ties(case.network)
    for_all, by_area = _read_extras(extras, case.areas, is_central)
    memories = execution.cluster.memories() if execution.cluster else []
    if (as_one or len(case.areas) == 1 or is_central) and not by_area:
        placements = place_case(
            replace(case, extra_functionality=for_all or case.extra_functionality),
            None,
            settings,
            memories,
        )
    else:
        placements = place_case(case, by_area, settings, memories)
    done = execution.run(placements, settings, case.options, _fetch_solution)
    clearings, snapshots = [clearing for clearing, _ in done], case.network.snapshots
    record = record_runs(clearings, case.uncertainty.probabilities.index, snapshots)
    if (cleared := sum(clearing.cleared for clearing in clearings)) < len(snapshots):
        case = case.during(snapshots[:cleared])
    solution = join_solutions([solution for _, solution in done], axis=0)
    summary = summarise_area(case, solution)
    for message in summary.warnings:
        warn(message)
    data = assemble(case, solution, summary, record, customised=extras is not None)
    return done[0][0].deliver(Result(**vars(data)))


def _clear_design(case: Case, method: str | Method, extras: Extras, execution: Execution) -> Result:
    settings = read_method(method)
    check_ties(case.network)
    for_all, _ = _read_extras(extras, case.areas, settings is not None and settings.is_central)

    def clear_step(case: Case, as_one: bool = False) -> ResultData:
        if not as_one:
            return clear_case(case, method, extras, execution)
        central = method if settings is not None and settings.is_central else "auto"
        whole = replace(case, extra_functionality=for_all)
        return clear_case(whole, central, None, execution, as_one=True)

    data, failure = clear_sequential(case, clear_step)
    result = Result(**vars(data))
    if failure is not None:
        failure.result = result  # type: ignore[attr-defined]
        raise failure
    return result


def _fetch_solution(clearing: Clearing) -> MarketSolution:
    return join_solutions(list(chain(*clearing.areas.fetch(AreaAgent.hand_over))), axis=1)


def _read_extras(
    extras: Extras, areas: list[str], central: bool
) -> tuple[ExtraFunctionality | None, dict[str, ExtraFunctionality]]:
    """Return the user's function for the whole grid, or else those by area."""
    if extras is None or (callable(extras) and (central or len(areas) == 1)):
        return extras, {}
    if not isinstance(extras, Mapping) or not all(map(callable, extras.values())):
        raise InputError(
            "With several areas, extra_functionality must be given per area, as {area: function}, "
            "because each area builds only its own model. Or use method='central'."
        )
    by_area = {area_name(area): function for area, function in extras.items()}
    if unknown := set(by_area) - set(areas):
        raise InputError(
            f"extra_functionality names area {listed(unknown)}; there are {listed(areas)}."
        )
    return (by_area.get(areas[0]), {}) if len(areas) == 1 else (None, by_area)
