"""The hooks of reserve requirements."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.areas.terms import Facts
from pypsa_ocd.data.bids import BIDDERS
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.requirements.files import read_requirement
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement, megawatts
from pypsa_ocd.extensions.requirements.rows import define_requirement, row_family
from pypsa_ocd.extensions.requirements.settings import RequirementsSettings
from pypsa_ocd.extensions.requirements.shortage import ShortageDiagnosis
from pypsa_ocd.extensions.requirements.tables import (
    check_requirements,
    held_by_zone,
    reserve_payments,
)
from pypsa_ocd.extensions.requirements.zones import align_requirement
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.results.settlement import Settlement, with_payments
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultContext, ResultData, context_of
from pypsa_ocd.results.verification.violations import Checks
from pypsa_ocd.viz.report.tables import ReportPart

_PRICES = "reserve_prices"  # the subject of the records: each area's dual, by zone and snapshot
_KEY = ["requirement", "zone"]


@dataclass(frozen=True)
class RequirementsExtension(RequirementsSettings, Extension):
    """A study may let the requirements be missed at a `shortage_cost` per MW and hour."""

    shortage_cost: float = field(default=np.inf, compare=False)

    needs_reserves = True

    @classmethod
    def from_flags(cls, given: dict[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
        flags = ((flag.removeprefix("reserve_"), text) for flag, text in given.items())
        return {"requirements": [read_requirement(way, text, market) for way, text in flags]}

    def __post_init__(self) -> None:
        items = [] if self.requirements is None else as_list(self.requirements)
        for item in (item for item in items if not isinstance(item, ReserveRequirement)):
            raise InputError(f"requirements must be a list of ReserveRequirement, not of {item!r}.")
        taken = [item.name for item in items if item.name]
        if twice := {name for name in taken if taken.count(name) > 1}:
            raise InputError(f"Two requirements are named {listed(twice)}. Give each its own name.")
        named = []
        for item in items:
            defaults = (item.direction, *(f"{item.direction} {i + 2}" for i in range(len(items))))
            taken.append(item.name or next(name for name in defaults if name not in taken))
            named.append(item if item.name else replace(item, name=taken[-1]))
        object.__setattr__(self, "requirements", tuple(named))

    def describe(self) -> str:
        return f"requirements={[item.name for item in self.requirements]}"

    def stored(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return value.to_dict() if isinstance(value, pd.Series | pd.DataFrame) else value

        return {
            "requirements": [{k: plain(v) for k, v in vars(r).items()} for r in self.requirements]
        }

    def restored(self, stored: Mapping[str, Any]) -> Self:
        found = tuple(ReserveRequirement(**fields) for fields in stored.get("requirements", ()))
        return replace(self, requirements=found)

    def public(self) -> Self:
        """Leave out the zones and their MW, of which each area knows only its own."""
        return self._changed(lambda item, _: {"mw": 0.0, "zones": None})

    def within(self, n: Any) -> Self:
        def part(item: ReserveRequirement, _: int) -> dict[str, Any]:
            zones = item.zones[n.buses.index]
            return {"zones": zones, "mw": item.mw.loc[:, item.mw.columns.isin(zones)]}

        return self._changed(part)

    def joined(self, parts: Sequence[Self]) -> Self:
        def whole(_: ReserveRequirement, position: int) -> dict[str, Any]:
            items = [part.requirements[position] for part in parts]
            zones = pd.concat([r.zones for r in items])
            mw = pd.concat([r.mw for r in items], axis=1)
            return {"zones": zones.groupby(level=0).first(), "mw": mw.T.groupby(level=0).first().T}

        return self._changed(whole)

    def _changed(self, change: Callable[[ReserveRequirement, int], dict[str, Any]]) -> Self:
        changed = (replace(item, **change(item, i)) for i, item in enumerate(self.requirements))
        return replace(self, requirements=tuple(changed))

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        aligned = (align_requirement(item, case, given) for item in self.requirements)
        return replace(self, requirements=tuple(aligned))

    def advise(self, case: Case) -> str | None:
        named = {carrier for item in self.requirements for carrier in item.carriers or ()}
        if unknown := named.difference(*(case.network.c[c].static.carrier for c in BIDDERS)):
            return f"No unit has the carrier {listed(sorted(unknown))} of a reserve requirement."
        return None

    def agreements(self, case: Case) -> Iterable[tuple[str, str, Facts]]:
        """All areas of a zone must ask for the same MW there."""
        n = case.network
        for item, area in product(self.requirements, case.apart):
            mw, zones = megawatts(item, n.snapshots), set(item.zones[n.buses.area == area]) - {""}
            for zone, needed in mw.reindex(columns=sorted(zones), fill_value=0.0).items():
                yield (
                    area,
                    f"the requirement '{item.name}' in zone '{zone}'",
                    {"mw": needed.tolist()},
                )

    def for_evaluation(self, context: ResultContext) -> Self:
        """Switch it off: the reserves are bought already."""
        return type(self)()

    def formulate(self, model: MarketModel) -> None:
        for item in () if model.case.variant.foresight else self.requirements:
            define_requirement(model, item, self.shortage_cost)

    def wrap(self, inner: Loop) -> Loop:
        return ShortageDiagnosis(inner, {row_family(r): str(r.name) for r in self.requirements})

    def read(self, model: MarketModel, solution: Solution, kept: int) -> Records:
        tables, hours = [], np.where(model.weights == 0, np.nan, model.weights)
        for item in self.requirements:
            rows = model.constraints[Stage.DAY_AHEAD, row_family(item)]
            index = pd.MultiIndex.from_product(
                [model.snapshots.to_flat_index(), rows.names.astype(str)],
                names=["snapshot", "zone"],
            )
            prices = solution.duals[rows.labels, 0].clip(min=0) / hours
            tables.append(
                index.to_frame(index=False).assign(requirement=item.name, price=prices.ravel())
            )
        return {_PRICES: pd.concat(tables, ignore_index=True)}

    def complete(self, result: ResultData) -> ResultData:
        context = context_of(result, whole=False)
        prices = context.records[_PRICES].groupby(["snapshot", *_KEY]).price.mean().unstack(_KEY)
        pairs = [
            (item.name, zone)
            for item in self.requirements
            for zone in item.mw
            if (item.name, zone) in prices
        ]
        columns = pd.MultiIndex.from_frame(pd.DataFrame(pairs, columns=_KEY, dtype=str))
        snapshots = context.case.network.snapshots
        prices = prices.reindex(snapshots.to_flat_index(), columns=columns).set_axis(snapshots)
        return replace(result, reserves=replace(result.reserves, prices=prices))

    def settle(self, settlement: Settlement, views: Sequence[StageView]) -> Settlement:
        return with_payments(settlement, reserve=reserve_payments(self.requirements, views))

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        view, tables, told = StageView(result, Stage.DAY_AHEAD), {}, []
        mean = partial(mean_over_snapshots, view.n)
        for item in self.requirements:
            held = held_by_zone(view, item)
            columns = [(item.name, zone) for zone in held]
            prices = result.reserves.prices[columns].droplevel(0, axis=1)
            tables[item.name] = pd.DataFrame(
                {
                    "required MW": mean(megawatts(item, view.index)),
                    "held MW": mean(held),
                    "mean price": mean(prices),
                    "highest price": prices.max(),
                    "paid": view.expected(held * prices),
                }
            )
            units = "any unit" if item.carriers is None else " or ".join(item.carriers)
            told.append(f"'{item.name}' asks for {item.direction}-reserve from {units}.")
        text = "Means over the snapshots. Prices are per MW and hour, and each zone's loads pay."
        items = [("", text, pd.concat(tables, names=_KEY))]
        return ReportPart({"Reserve requirements": " ".join(told)}, "Reserve requirements", items)

    def checks(self) -> Checks:
        return {"requirement": (partial(check_requirements, self.requirements), "MW")}
