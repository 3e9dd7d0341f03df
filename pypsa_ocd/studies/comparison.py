"""What coordination is worth: the same market under other designs."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.api import clear_case
from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.bids import controllable_links
from pypsa_ocd.data.case import DEFAULT_VOLL, WHOLE_SYSTEM, Case, Variant, prepare
from pypsa_ocd.data.components import active, series
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, Uncertainty, align
from pypsa_ocd.data.snapshots import SnapshotSelection, mean_over_snapshots
from pypsa_ocd.designs import read_all_options
from pypsa_ocd.designs.extension import DesignExtension
from pypsa_ocd.designs.sequential import Sequential, coupling_named
from pypsa_ocd.designs.settings import NAMES
from pypsa_ocd.designs.steps import on_forecast
from pypsa_ocd.errors import InfeasibleError, InputError, listed
from pypsa_ocd.extensions.requirements.extension import RequirementsExtension
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement
from pypsa_ocd.extensions.security.outages import Security
from pypsa_ocd.methods.run import Method
from pypsa_ocd.model.model import Stage
from pypsa_ocd.result import Result
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.summary import has_wide_gap, warn_about_gap, worst_gap
from pypsa_ocd.results.tables import context_of
from pypsa_ocd.studies.evaluation import rebalance

_COLUMNS = ["status", "total_cost", "reserve_up", "reserve_down", "spill", "shed"]
_Design = tuple[Case, Uncertainty | None]  # with the scenarios to evaluate it on, if not its own


def compare(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None = None,
    *,
    areas: str | pd.Series | None = None,
    method: str | Method = "auto",
    snapshots: SnapshotSelection = None,
    voll: float = DEFAULT_VOLL,
    electric_carriers: Iterable[str] = (),
    reserve_share: float | None = None,
    unseen: Scenarios | pd.DataFrame | None = None,
    designs: Iterable[str] | None = None,
    return_results: bool = False,
    **options: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, dict[str, Result]]:
    """Clear the same market under several designs, to show what coordination is worth.

    The designs are "isolated" (ties removed), "frozen_ties" and "frozen_converters" (these keep
    their day-ahead flow in real time), "full_coordination" and "perfect_foresight". Parameters
    that are not listed here are those of `clear`.

    With `security`, scenarios are optional. The design "preventive_security" or
    "corrective_security" is added: full coordination with the kind that was not asked for. The
    column `corrective_saves` then holds the preventive cost minus the corrective cost.

    Today's market is "ntc", "flow_based" or "nodal_sequential". These run when they are named. A
    `design` gives them its zones and redispatch, and its coupling to the one of that kind.

    Parameters
    ----------
    reserve_share
        Adds the design "reserve_rule": a deterministic market that holds up-reserve for this
        share of the uncertain generators' forecast, and is then evaluated on the scenarios.
    unseen
        Scenarios on which each design's day-ahead decisions are evaluated out of sample.
    designs
        The names of the designs to run, in the order of the table. By default, all of the above.
    return_results
        Whether to return each design's result too, as a dict beside the table. For a design that
        was evaluated on other scenarios, that is their balancing under its decisions.

    Returns
    -------
    pandas.DataFrame
        By design: `status`, `total_cost`, mean MW of `reserve_up` and `reserve_down`, and expected
        MWh of `spill` and `shed`. An infeasible design has that status and no figures. With
        `commitment="integer"`, `gap` is the MIP gap of each design's clearing.

    Examples
    --------
    >>> compare(network, scenarios, reserve_share=0.2).total_cost
    """
    case = prepare(
        network,
        scenarios,
        areas=areas,
        snapshots=snapshots,
        voll=voll,
        electric_carriers=electric_carriers,
        options=read_all_options(options),
    )
    security, given = (case.options.keywords()[name] for name in ("security", "design"))
    case = replace(case, options=case.options.with_extension(DesignExtension()))
    test_set = None if unseen is None else align(case.network, unseen)
    needs_none = (
        (security or given or designs is not None) and unseen is None and reserve_share is None
    )
    if not len(case.uncertainty) and not needs_none:
        raise InputError("compare() needs scenarios: the designs differ in how they meet them.")
    available = _designs(case, test_set, reserve_share, method)
    default = [*available, *(name for name in NAMES if given and _is_named(given, name))]
    available |= {name: partial(_sequential, case, given, name, test_set) for name in NAMES}
    names = default if designs is None else _read_designs(designs, list(available))
    cases = {name: available[name]() for name in names}
    advise(next((cases[name][0] for name in names if name in NAMES), case))
    rows, results = [], {}
    for name, (design, sample) in cases.items():
        try:
            cleared = results[name] = clear_case(design, method)
            if sample is not None:
                results[name] = rebalance(cleared, sample.within(design.network), case.voll)
            rows.append(_row(cleared, results[name]))
        except InfeasibleError:
            results.pop(name, None)
            rows.append({"status": "infeasible"})
    table = pd.DataFrame(rows, pd.Index(names, name="design"), [*_COLUMNS, "gap"])
    if case.options.keywords()["commitment"] != "integer":
        del table["gap"]
    elif wide := [design for design, gap in table.gap.items() if has_wide_gap(gap)]:
        subject = f"In design {listed(wide)}, the worst integer commitment"
        warn_about_gap(table.gap.max(), subject)
    if security and {"full_coordination", other := _other_security(security)} <= set(names):
        corrective, preventive = ["full_coordination", other][:: 1 if security.corrective else -1]
        saved = table.total_cost[preventive] - table.total_cost[corrective]
        table["corrective_saves"] = pd.Series({corrective: saved})
    return (table, results) if return_results else table


def reserve_rule(case: Case, share: float, method: str | Method = "auto") -> Case:
    """Return the market that knows only the forecast, and holds up-reserve for a share of it.

    Where the bids cannot cover the requirement, each missing MW costs voll.
    """
    names = case.uncertainty.names(AVAILABILITY)
    options = case.options.with_keywords({"risk": None})
    case = replace(on_forecast(case), options=options)
    n = case.network
    units = active(n, "Generator").loc[lambda table: table.index.isin(names)]
    sizes = units.p_nom
    if units.p_nom_extendable.any():
        sizes = clear_case(case, method).capacities["Generator"]
    forecast = series(n, *AVAILABILITY)[units.index].clip(0, 1) * (sizes[units.index] * units.sign)
    mw = share * forecast.sum(axis=1).clip(lower=0).to_frame(WHOLE_SYSTEM)
    required = (*options.keywords()["requirements"], ReserveRequirement("up", mw))
    rule = RequirementsExtension(required, shortage_cost=case.voll)
    return case.with_options(options.with_extension(rule))


def _read_designs(given: Iterable[str], available: list[str]) -> list[str]:
    names = list(dict.fromkeys(map(str, as_list(given))))
    if not names or (unknown := [name for name in names if name not in available]):
        found = f"There is no design {listed(unknown)} here" if names else "designs is empty"
        raise InputError(
            f"{found}. Choose from {', '.join(available)}. Others need scenarios, security= or "
            "reserve_share=."
        )
    return names


def _designs(
    case: Case, test_set: Uncertainty | None, reserve_share: float | None, method: str | Method
) -> dict[str, Callable[[], _Design]]:
    """Return a function for each design that applies, so that only the named ones are made."""
    n, has_scenarios = case.network, bool(len(case.uncertainty))
    ties = {str(c): pd.Index(t["name"].unique()) for c, t in find_ties(n).groupby("component")}
    designs = {"isolated": lambda: (_without(case, ties), test_set)}
    if has_scenarios:
        converters = Variant(frozen={"Link": controllable_links(n)})
        designs["frozen_ties"] = lambda: (replace(case, variant=Variant(frozen=ties)), test_set)
        designs["frozen_converters"] = lambda: (replace(case, variant=converters), test_set)
    designs["full_coordination"] = lambda: (case, test_set)
    if has_scenarios:
        at_once = case.options.with_keywords({"horizon": None, "overlap": 0})
        foreseen = replace(case, uncertainty=test_set or case.uncertainty, options=at_once)
        designs["perfect_foresight"] = lambda: (
            replace(foreseen, variant=Variant(foresight=True)),
            None,
        )
    if reserve_share is not None:
        _check_reserve_share(case, reserve_share)
        designs["reserve_rule"] = lambda: (
            reserve_rule(case, reserve_share, method),
            test_set or case.uncertainty,
        )
    if security := case.options.keywords()["security"]:
        keywords = {"security": replace(security, corrective=not security.corrective)}
        other = case.with_options(case.options.with_keywords(keywords))
        designs[_other_security(security)] = lambda: (other, test_set)
    return designs


def _is_named(design: Sequential, name: str) -> bool:
    return type(design.coupling) is type(coupling_named(name))


def _sequential(
    case: Case, given: Sequential | None, name: str, test_set: Uncertainty | None
) -> _Design:
    """Return the user's design with this kind of coupling, or else the default one."""
    design = given or Sequential()
    if not _is_named(design, name):
        design = replace(design, coupling=coupling_named(name))
    options = case.options.with_extension(DesignExtension(design).validate(case, case.network))
    return replace(case, options=options), test_set


def _check_reserve_share(case: Case, share: float) -> None:
    if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise InputError(f"reserve_share must lie between 0 and 1, but is {share!r}.")
    if case.uncertainty.names(AVAILABILITY).empty:
        raise InputError("reserve_share needs uncertain generators, and the scenarios name none.")


def _other_security(security: Security) -> str:
    return "preventive_security" if security.corrective else "corrective_security"


def _without(case: Case, branches: dict[str, pd.Index]) -> Case:
    n = case.network
    keep = {c: n.c[c].static.index.difference(names) for c, names in branches.items()}
    apart = subset(n, keep, with_shapes=True)
    within, options = case.uncertainty.within(apart), case.options.map(lambda e: e.within(apart))
    return replace(case, network=apart, uncertainty=within, options=options)


def _row(cleared: Result, result: Result) -> dict[str, Any]:
    """Return the figures of a design that was `cleared`, and then perhaps evaluated."""
    case = context_of(cleared).case
    status = cleared.status if result.converged else result.status
    found = {"status": status, "total_cost": result.total_cost}
    if cleared.gap is not None and not case.variant.foresight:  # that keeps its statuses relaxed
        found["gap"] = worst_gap(cleared.gap)
    if result.real_time.prices.empty:
        return found
    view = StageView(result, Stage.REAL_TIME)
    return found | {
        "reserve_up": mean_over_snapshots(case.network, cleared.reserves.up).sum(),
        "reserve_down": mean_over_snapshots(case.network, cleared.reserves.down).sum(),
        "spill": view.energy(result.real_time.spill).sum(),
        "shed": view.energy(result.real_time.shed).sum(),
    }
