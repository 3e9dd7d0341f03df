"""What coordination is worth: the same market under other designs."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.api import clear_case
from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.bids import controllable_links
from pypsa_ocd.data.case import DEFAULT_VOLL, WHOLE_SYSTEM, Case, Variant, prepare
from pypsa_ocd.data.components import BID_ATTRS, active, assign, series
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, Uncertainty, align
from pypsa_ocd.data.snapshots import SnapshotSelection, mean_over_snapshots
from pypsa_ocd.errors import InfeasibleError, InputError, listed
from pypsa_ocd.extensions import read_options
from pypsa_ocd.extensions.requirements.extension import RequirementsExtension
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement
from pypsa_ocd.methods.run import Method
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.summary import has_wide_gap, warn_about_gap, worst_gap
from pypsa_ocd.studies.evaluation import rebalance

_COLUMNS = ["status", "total_cost", "reserve_up", "reserve_down", "spill", "shed"]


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
    **options: Any,
) -> pd.DataFrame:
    """Clear the same market under several designs, to show what coordination is worth.

    The designs are "isolated" (ties removed), "frozen_ties" and "frozen_converters" (these keep
    their day-ahead flow in real time), "full_coordination" and "perfect_foresight". Parameters
    that are not listed here are those of `clear`.

    With `security`, scenarios are optional. The design "preventive_security" or
    "corrective_security" is added: full coordination with the kind that was not asked for. The
    column `corrective_saves` then holds the preventive cost minus the corrective cost.

    Parameters
    ----------
    reserve_share
        Adds the design "reserve_rule": a deterministic market that holds up-reserve for this
        share of the uncertain generators' forecast, and is then evaluated on the scenarios.
    unseen
        Scenarios on which each design's day-ahead decisions are evaluated out of sample.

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
        options=read_options(options),
    )
    security = case.options.keywords()["security"]
    test_set = None if unseen is None else align(case.network, unseen)
    if not len(case.uncertainty) and not (security and unseen is None and reserve_share is None):
        raise InputError("compare() needs scenarios: the designs differ in how they meet them.")
    advise(case)
    # Each design is a case, and the scenarios to evaluate it on if they are not its own.
    designs = {name: (design, test_set) for name, design in _designs(case).items()}
    if len(case.uncertainty):
        at_once = case.options.with_keywords({"horizon": None, "overlap": 0})
        foreseen = replace(case, uncertainty=test_set or case.uncertainty, options=at_once)
        designs["perfect_foresight"] = replace(foreseen, variant=Variant(foresight=True)), None
    if reserve_share is not None:
        rule = reserve_rule(case, reserve_share, method)
        designs["reserve_rule"] = rule, test_set or case.uncertainty
    if security:
        other = "preventive_security" if security.corrective else "corrective_security"
        keywords = {"security": replace(security, corrective=not security.corrective)}
        designs[other] = case.with_options(case.options.with_keywords(keywords)), test_set
    rows = [_row(design, method, sample, case.voll) for design, sample in designs.values()]
    table = pd.DataFrame(rows, pd.Index(designs, name="design"), [*_COLUMNS, "gap"])
    if case.options.keywords()["commitment"] != "integer":
        del table["gap"]
    elif wide := [design for design, gap in table.gap.items() if has_wide_gap(gap)]:
        subject = f"In design {listed(wide)}, the worst integer commitment"
        warn_about_gap(table.gap.max(), subject)
    if security:
        corrective, preventive = ["full_coordination", other][:: 1 if security.corrective else -1]
        saved = table.total_cost[preventive] - table.total_cost[corrective]
        table["corrective_saves"] = pd.Series({corrective: saved})
    return table


def reserve_rule(case: Case, share: float, method: str | Method = "auto") -> Case:
    """Return the market that knows only the forecast, and holds up-reserve for a share of it.

    Where the bids cannot cover the requirement, each missing MW costs voll.
    """
    if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise InputError(f"reserve_share must lie between 0 and 1, but is {share!r}.")
    if (names := case.uncertainty.names(AVAILABILITY)).empty:
        raise InputError("reserve_share needs uncertain generators, and the scenarios name none.")
    n, options = subset(case.network), case.options.with_keywords({"risk": None})
    for attr in BID_ATTRS:  # without scenarios, they would count as firm
        assign(n, "Generator", attr, pd.Series(np.nan, names))
    case = replace(case, network=n, uncertainty=align(n, None), options=options)
    units = active(n, "Generator").loc[lambda table: table.index.isin(names)]
    sizes = units.p_nom
    if units.p_nom_extendable.any():
        sizes = clear_case(case, method).capacities["Generator"]
    forecast = series(n, *AVAILABILITY)[units.index].clip(0, 1) * (sizes[units.index] * units.sign)
    mw = share * forecast.sum(axis=1).clip(lower=0).to_frame(WHOLE_SYSTEM)
    required = (*options.keywords()["requirements"], ReserveRequirement("up", mw))
    rule = RequirementsExtension(required, shortage_cost=case.voll)
    return case.with_options(options.with_extension(rule))


def _designs(case: Case) -> dict[str, Case]:
    n = case.network
    ties = {str(c): pd.Index(t["name"].unique()) for c, t in find_ties(n).groupby("component")}
    apart = subset(n, {c: n.c[c].static.index.difference(names) for c, names in ties.items()})
    within, options = case.uncertainty.within(apart), case.options.map(lambda e: e.within(apart))
    designs = {"isolated": replace(case, network=apart, uncertainty=within, options=options)}
    if len(case.uncertainty):
        converters = {"Link": controllable_links(n)}
        designs["frozen_ties"] = replace(case, variant=Variant(frozen=ties))
        designs["frozen_converters"] = replace(case, variant=Variant(frozen=converters))
    return designs | {"full_coordination": case}


def _row(
    case: Case, method: str | Method, test_set: Uncertainty | None, voll: float
) -> dict[str, Any]:
    try:
        cleared = result = clear_case(case, method)
        if test_set is not None:
            result = rebalance(cleared, test_set.within(case.network), voll)
    except InfeasibleError:
        return {"status": "infeasible"}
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
        "spill": view.expected(result.real_time.spill).sum(),
        "shed": view.expected(result.real_time.shed).sum(),
    }
