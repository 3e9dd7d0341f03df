"""The report's tables, under the headings that it shows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.advice import advice
from pypsa_ocd.data.bids import BIDDERS, read_bids
from pypsa_ocd.data.components import DIRECTIONS, notes
from pypsa_ocd.data.periods import cost_weights, hours_of
from pypsa_ocd.data.physics import ELECTRICITY
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, DEMAND
from pypsa_ocd.errors import listed
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.congestion import Congestion
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.viz.geography import Layout

_SHOWN = 5e-3  # a smaller size or price would be written as 0.00


@dataclass(frozen=True, eq=False)
class ReportPart:
    """An extension's part of the report: its `assumptions` by subject, and perhaps a section.

    Each of the section's `items` is a heading, a text and a table. Any of them may be empty. Its
    `pictures` are functions that draw into the axes `ax`, by what they show.
    """

    assumptions: Mapping[str, str]
    title: str = ""
    items: Sequence[tuple[str, str, pd.DataFrame | None]] = ()
    pictures: Mapping[str, Callable[..., Any]] = field(default_factory=dict)


def congestion(
    view: StageView, layout: Layout, found: Congestion, settlement: Settlement
) -> pd.DataFrame:
    """Return the branches that are ever congested, by the value of one more MW."""
    hours, rent = hours_of(view.n).to_numpy(), settlement.congestion_rent
    columns = {
        "value of one more MW": cost_weights(view.n).to_numpy() @ found.value,
        "hours day-ahead": hours @ found.day_ahead,
        "expected hours in real time": hours @ found.real_time,
        "hours after an outage": hours @ (found.after_outage > 0),
    }
    table = layout.branches[["bus0", "bus1", "carrier"]].assign(kind=rent.kind, **columns)
    table = table.assign(rent=rent.rent).fillna({"kind": ""})[found.anywhere.any(axis=0)]
    table = table.sort_values(["value of one more MW", "rent"], key=abs, ascending=False)
    table = table.sort_values("carrier", key=lambda name: name != ELECTRICITY, kind="stable")
    return table.drop(columns="carrier") if layout.buses.carrier.nunique() == 1 else table


def other_limits(view: StageView) -> list[str]:
    """Describe the global constraints and the voltage limits that have a shadow price."""
    prices, duals = context_of(view.solved).limit_prices, view.tables.shadow_prices
    texts = [
        f"GlobalConstraint {name}: its shadow price is {abs(price):,.2f}"
        for name, price in prices.items()
        if abs(price) >= _SHOWN
    ]
    if duals is not None and "Bus" in duals:
        texts.append(f"The voltage limits of DC bus {listed(duals['Bus'].columns.unique('name'))}")
    return texts


def warnings(result: ResultData) -> list[str]:
    """Return the warnings that were given on the way, about the solution, and about the inputs."""
    context = context_of(result)
    case = context.case
    found = [text for e in case.options for text in e.warnings(case, context.records)]
    return [*(context.log.notices if context.log else ()), *found, *advice(case)]


def uncertainty(view: StageView) -> pd.DataFrame:
    """Return, by area, what became of the uncertain generators' energy, and what was shed."""
    n, real_time, day_ahead = view.n, view.solved.real_time, StageView(view.solved, Stage.DAY_AHEAD)
    names = real_time.spill.columns
    sign, area = n.generators.sign[names], n.generators.bus[names].map(n.buses.area)
    energy = {
        "forecast": day_ahead.energy(day_ahead.absolute(*AVAILABILITY)[names]),
        "scheduled": day_ahead.energy(day_ahead.tables.dispatch[names]),
        "expected output": view.energy(real_time.dispatch[names]),
        "expected spill": view.energy(real_time.spill),
    }
    table = pd.DataFrame(energy).mul(sign, axis=0).groupby(area).sum()
    shed = view.energy(real_time.shed).groupby(n.loads.bus.map(n.buses.area)).sum()
    areas = pd.Index(view.case.areas, name="area")
    return table.reindex(areas, fill_value=0.0).assign(**{"expected shedding": shed}).fillna(0.0)


def payments(settlement: Settlement) -> pd.DataFrame:
    """Return each area's payments, with the loads apart from the other participants."""
    table = settlement.participants[["area", "payment", "cost", "profit"]]
    is_load = table.index.get_level_values("component") == "Load"
    loads, others = table[is_load].groupby("area").sum(), table[~is_load].groupby("area").sum()
    columns = {
        "loads pay": -loads.payment,
        "value of load shed": loads.cost,
        "producers and storage earn": others.payment,
        "their costs": others.cost,
        "their profit": others.profit,
        "congestion rent": settlement.areas.congestion_rent,
    }
    return pd.DataFrame(columns).reindex(settlement.areas.index).fillna(0.0)


def producers(settlement: Settlement) -> pd.DataFrame:
    """Return the participants other than loads, by the size of their payment."""
    table = settlement.participants
    table = table[table.index.get_level_values("component") != "Load"]
    return table.sort_values("payment", key=abs, ascending=False)


def assumptions(view: StageView, parts: Sequence[ReportPart]) -> dict[str, str]:
    """Return what the market was given, in words."""
    found = _scenarios_and_bids(view)
    for part in parts:
        found |= part.assumptions
    return found | ({"Also": " ".join(also)} if (also := notes(view.n)) else {})


def _scenarios_and_bids(view: StageView) -> dict[str, str]:
    case, n = view.case, view.n
    probabilities = case.uncertainty.probabilities
    if not len(probabilities):
        return {"Scenarios": "None. The value of lost load plays no part."}
    likelihood = f"with probabilities from {probabilities.min():.2g} to {probabilities.max():.2g}"
    if np.ptp(probabilities) < 1e-9:
        likelihood = "equally likely"
    nouns = {AVAILABILITY: "generators", DEMAND: "loads"}
    counts = {noun: len(case.uncertainty.names(key)) for key, noun in nouns.items()}
    varied = [f"{count:,} {noun}" for noun, count in counts.items() if count]
    others = [" ".join(key) for key in case.uncertainty.data if key not in nouns]
    uncertain = ", ".join(varied + others) or "nothing"
    found = {"Scenarios": f"{len(probabilities):,}, {likelihood}. Uncertain: {uncertain}."}
    for way in DIRECTIONS:
        bids = [read_bids(n, component, way) for component in BIDDERS]
        offered = pd.concat([bid.cost.where(bid.maximum > 0) for bid in bids], axis=1)
        found[f"Bids for {way}-reserve"] = (
            f"{offered.notna().any().sum():,} units, at {offered.min(axis=None):,.2f} to "
            f"{offered.max(axis=None):,.2f} per MW and hour."
            if offered.notna().any(axis=None)
            else "None."
        )
    voll = f"{case.voll:,g} per MWh shed." if case.voll < np.inf else "No load may be shed."
    return found | {"Value of lost load (voll)": voll}
