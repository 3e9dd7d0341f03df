"""What coordination is worth: the same market under other designs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.api import clear_case
from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.bids import BID_ATTRS, controllable_links
from pypsa_ocd.data.case import DEFAULT_VOLL, WHOLE_SYSTEM, Case, Variant, prepare
from pypsa_ocd.data.components import active, assign, series
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, Uncertainty, align
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.extensions import read_options
from pypsa_ocd.extensions.requirements.extension import RequirementsExtension
from pypsa_ocd.extensions.requirements.settings import ReserveRequirement
from pypsa_ocd.methods.run import Method
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.studies.evaluation import rebalance

_COLUMNS = ["status", "total_cost", "reserve_up", "reserve_down", "spill", "shed"]


def compare(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None = None,
    *,
    areas: str | pd.Series | None = None,
    method: str | Method = "auto",
    snapshots: Sequence[Any] | None = None,
    voll: float = DEFAULT_VOLL,
    electric_carriers: Iterable[str] = (),
    reserve_share: float | None = None,
    unseen: Scenarios | pd.DataFrame | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Tabulate status, cost, mean MW of reserve, and expected MWh of spill and shedding.

    The designs are "isolated" (ties removed), "frozen_ties" and "frozen_converters" (these keep
    their day-ahead flow in real time), "full_coordination" and "perfect_foresight". One that is
    infeasible has that status and no figures. The other parameters are those of `clear`.

    With `security`, "preventive_security" or "corrective_security" is full coordination with the
    other kind, and the column `corrective_saves` is the difference. Scenarios are then optional.

    Parameters
    ----------
    reserve_share
        Adds the design "reserve_rule": it is decided on the forecast alone, with up-reserve for
        this share of the uncertain generators' forecast, and then meets the scenarios.
    unseen
        Scenarios on which each design's day-ahead decisions are judged, in place of its own.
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
    judged = None if unseen is None else align(case.network, unseen)
    if not len(case.uncertainty) and not (security and unseen is None and reserve_share is None):
        raise InputError("compare() needs scenarios: the designs differ in how they meet them.")
    advise(case)
    designs = {name: (own, judged) for name, own in _designs(case).items()}
    if len(case.uncertainty):
        at_once = case.options.with_keywords({"horizon": None, "overlap": 0})
        foreseen = replace(case, uncertainty=judged or case.uncertainty, options=at_once)
        designs["perfect_foresight"] = replace(foreseen, variant=Variant(foresight=True)), None
    if reserve_share is not None:
        designs["reserve_rule"] = (
            reserve_rule(case, reserve_share, method),
            judged or case.uncertainty,
        )
    if security:
        other = "preventive_security" if security.corrective else "corrective_security"
        keywords = {"security": replace(security, corrective=not security.corrective)}
        designs[other] = case.with_options(case.options.with_keywords(keywords)), judged
    rows = [_figures(own, method, meets, case.voll) for own, meets in designs.values()]
    table = pd.DataFrame(rows, pd.Index(designs, name="design"), _COLUMNS)
    if security:
        corrective, preventive = ["full_coordination", other][:: 1 if security.corrective else -1]
        saved = table.total_cost[preventive] - table.total_cost[corrective]
        table["corrective_saves"] = pd.Series({corrective: saved})
    return table


def reserve_rule(case: Case, share: float, method: str | Method = "auto") -> Case:
    """Return the market that knows only the forecast, and holds up-reserve for a share of it.

    Where the bids do not reach that far, each MW that is missing costs voll.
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
    sizes = (
        clear_case(case, method).capacities["Generator"]
        if units.p_nom_extendable.any()
        else units.p_nom
    )
    forecast = series(n, *AVAILABILITY)[units.index].clip(0, 1) * (sizes[units.index] * units.sign)
    mw = share * forecast.sum(axis=1).clip(lower=0).to_frame(WHOLE_SYSTEM)
    required = (*options.keywords()["requirements"], ReserveRequirement("up", mw))
    rule = RequirementsExtension(required, shortage_cost=case.voll)
    return case.with_options(options.with_extension(rule))


def _designs(case: Case) -> dict[str, Case]:
    n = case.network
    ties = {str(c): pd.Index(own["name"].unique()) for c, own in find_ties(n).groupby("component")}
    apart = subset(n, {c: n.c[c].static.index.difference(names) for c, names in ties.items()})
    known, options = case.uncertainty.within(apart), case.options.map(lambda e: e.within(apart))
    designs = {"isolated": replace(case, network=apart, uncertainty=known, options=options)}
    if len(case.uncertainty):
        frozen = {"frozen_ties": ties, "frozen_converters": {"Link": controllable_links(n)}}
        designs |= {
            name: replace(case, variant=Variant(frozen=own)) for name, own in frozen.items()
        }
    return designs | {"full_coordination": case}


def _figures(
    case: Case, method: str | Method, meets: Uncertainty | None, voll: float
) -> dict[str, Any]:
    try:
        decided = result = clear_case(case, method)
        if meets is not None:
            result = rebalance(decided, meets.within(case.network), voll)
    except InfeasibleError:
        return {"status": "infeasible"}
    found = {
        "status": decided.status if result.converged else result.status,
        "total_cost": result.total_cost,
    }
    if result.real_time.prices.empty:
        return found
    view = StageView(result, Stage.REAL_TIME)
    return found | {
        "reserve_up": mean_over_snapshots(case.network, decided.reserves.up).sum(),
        "reserve_down": mean_over_snapshots(case.network, decided.reserves.down).sum(),
        "spill": view.expected(result.real_time.spill).sum(),
        "shed": view.expected(result.real_time.shed).sum(),
    }
