"""What areas tell each other before any solving, and the check that they agree."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.areas.cloning import shared_limits
from pypsa_ocd.areas.ties import own_ties, tie_parameters
from pypsa_ocd.data.bids import BIDDERS, bidders, bound_units
from pypsa_ocd.data.big_m import needs_big_m
from pypsa_ocd.data.case import WHOLE_SYSTEM, Case
from pypsa_ocd.data.components import ASSETS, CAPACITY, STORAGE, active, home_bus
from pypsa_ocd.data.periods import as_text, cost_weights, hours_of
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.data.snapshots import couples_snapshots, ramp_limited, whole_period_decision
from pypsa_ocd.errors import InputError

Facts = Mapping[str, Any]  # named values on which areas must agree
_TIE_FACTS = ("bus0", "bus1", "area0", "area1", "impedance", "lead")


@dataclass(frozen=True)
class AreaSize:
    """The estimated size of an area's problem, per snapshot.

    `variables` are those of one stage, and `linking` the day-ahead ones on which scenarios depend.
    `temporal_rows` counts the rows that reach the next snapshot, day-ahead and in a scenario.
    `ramps` are further such rows, which may be left out. All snapshots have the `capacities` in
    common.
    """

    variables: int
    linking: int
    temporal_rows: tuple[int, int]
    capacities: int = 0
    ramps: tuple[int, int] = (0, 0)


@dataclass(frozen=True, eq=False)
class AreaTerms:
    """What an area states about the market, its ties, and the `limits` that span areas.

    `coupled` says whether any constraint spans snapshots, and `big_m` whether a unit needs a big-M
    derived from the whole network. `rules` are the options in stored form, without private data.
    `can_roll` says whether a rolling horizon is possible.
    """

    market: Facts
    ties: Mapping[tuple[str, str, str], Facts]
    limits: Mapping[str, Facts]
    coupled: bool
    big_m: bool
    size: AreaSize
    rules: Mapping[str, Any]
    can_roll: bool


def area_terms(case: Case) -> dict[str, AreaTerms]:
    """Return the terms of each area in `case.apart`, or else of the whole system."""
    n, probabilities = case.network, case.uncertainty.probabilities
    public = case.options.map(lambda extension: extension.public())
    market = {
        "snapshots": as_text(n.snapshots).tolist(),
        "snapshot weightings": cost_weights(n).tolist(),
        "stores weightings": n.snapshot_weightings.stores.tolist(),
        "generators weightings": hours_of(n, "generators").tolist(),
        "scenarios": list(map(str, probabilities.index)),
        "probabilities": probabilities.tolist(),
        "voll": case.voll,
        **{name: str(value) for name, value in public.keywords().items()},
    }
    ties: dict[str, dict[tuple[str, str, str], Facts]] = defaultdict(dict)
    for component, ends in own_ties(case).groupby("component") if case.apart else ():
        ratings = tie_parameters(n, str(component), pd.Index(ends["name"].unique()))
        for end in ends.to_dict("records"):
            facts = {fact: end[fact] for fact in _TIE_FACTS} | ratings[end["name"]]
            ties[end["area"]][end["component"], end["name"], end["port"]] = facts
    limits = {
        f"GlobalConstraint '{name}'": row.to_dict() for name, row in shared_limits(n).iterrows()
    }
    big_m = needs_big_m(case)
    coupled = couples_snapshots(n) or case.extra_functionality is not None
    coupled |= public.couple_snapshots
    can_roll = not (any(e.weighs_whole_period for e in public) or whole_period_decision(n))
    area_limits = {area: dict(limits) for area in case.apart or [WHOLE_SYSTEM]}
    for extension in case.options if case.apart else ():
        for area, subject, about in extension.agreements(case):
            area_limits[area][subject] = about
    stored = public.stored()
    return {
        area: AreaTerms(
            market, ties[area], area_limits[area], coupled, big_m, size, stored, can_roll
        )
        for area, size in _estimate_sizes(case).items()
    }


def check_agreement(terms: Mapping[str, AreaTerms]) -> None:
    """Raise an error that names the first value on which two areas differ, if there is one."""
    first = next(iter(terms))
    for area, stated in terms.items():
        _compare("the market", {first: terms[first].market, area: stated.market})
    for area, stated in terms.items():
        for key, facts in stated.ties.items():
            tie = f"{key[0]} '{key[1]}'"
            other = facts["area1"] if facts["area0"] == area else facts["area0"]
            if other not in terms or key not in terms[other].ties:
                why = "lacks it" if other in terms else "is absent"
                raise InputError(f"Area '{area}' has the tie {tie} to area '{other}', which {why}.")
            _compare(f"the tie {tie}", {area: facts, other: terms[other].ties[key]})
        for limit, facts in stated.limits.items():
            holder = next(a for a in terms if limit in terms[a].limits)
            _compare(limit, {holder: terms[holder].limits[limit], area: facts})


def _compare(subject: str, views: Mapping[str, Facts]) -> None:
    (area, *_), other = views, list(views)[-1]
    for fact in views[area]:
        mine, theirs = (np.atleast_1d(views[a][fact]).tolist() for a in (area, other))
        for position, values in enumerate(zip_longest(mine, theirs) if mine != theirs else (), 1):
            if not _same(*values):
                where = f" at position {position}" if max(len(mine), len(theirs)) > 1 else ""
                shown = ["none" if value is None else repr(value) for value in values]
                raise InputError(
                    f"Areas '{area}' and '{other}' disagree about {subject}: {fact}{where} is "
                    f"{shown[0]} in '{area}' and {shown[1]} in '{other}'."
                )


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return bool(np.isclose(one, other, rtol=1e-9, atol=0, equal_nan=True))
    return bool(one == other)


def _estimate_sizes(case: Case) -> dict[str, AreaSize]:
    n = case.network
    area = n.buses.area if case.apart else pd.Series(WHOLE_SYSTEM, n.buses.index)
    electric = electric_buses(n, case.electric_carriers)
    # By bus and asset, the numbers in the order of `AreaSize`.
    owners, counts = [area.to_numpy()], [np.tile([1, 0, 0, 0, 0, 0, 0], (len(area), 1))]
    for component in (c for c in ASSETS if not n.c[c].static.empty):
        units = active(n, component)
        stores = np.full(len(units), component in STORAGE, int)
        extendable = units.filter([f"{CAPACITY.get(component)}_extendable"]).sum(axis=1)
        sums = np.isfinite(units.filter(["e_sum_min", "e_sum_max"]).to_numpy(float)).sum(axis=1)
        day_ahead = units.filter(["committable"]).sum(axis=1) + 2 * stores
        linking = day_ahead + extendable
        ramps = real_time_ramps = units.index.isin(ramp_limited(n, component))
        if component in BIDDERS:
            bound = bound_units(n, component, electric, case.uncertainty.names(AVAILABILITY))
            is_bidder = units.index.isin(bidders(n, component))
            linking = linking + units.index.isin(bound) * (1 + is_bidder)
            real_time_ramps = ramps & (is_bidder | ~units.index.isin(bound))
        owners.append(home_bus(n, component)[units.index].map(area).to_numpy())
        # Each limit of an extendable unit is a row with a slack, where others have a bound.
        variables = (1 + 2 * stores) * (1 + extendable)
        temporal = np.c_[day_ahead + sums, stores + sums]
        counts.append(np.c_[variables, linking, temporal, extendable, ramps, real_time_ramps])
    table = pd.DataFrame(np.concatenate(counts), np.concatenate(owners), dtype=int)
    totals = table.groupby(level=0).sum().loc[list(case.apart or [WHOLE_SYSTEM])]
    totals[[2, 3]] += len(n.global_constraints)
    return {
        name: AreaSize(variables, linking, (ahead, later), capacities, (ramps[0], ramps[1]))
        for name, variables, linking, ahead, later, capacities, *ramps in totals.itertuples()
    }
