"""The design as an option of a case: its stored form, and its part of the results."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import pandas as pd
import pypsa

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.designs import tables
from pypsa_ocd.designs.checks import check_auction, check_redispatch
from pypsa_ocd.designs.plots import DesignPlots
from pypsa_ocd.designs.redispatch import KIND
from pypsa_ocd.designs.sequential import NTC, FlowBased, Sequential, coupling_named
from pypsa_ocd.designs.settings import DesignSettings
from pypsa_ocd.designs.settlement import settle_steps
from pypsa_ocd.designs.zones import align_design
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.io.spellings import is_number, read_flag_number
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultContext, ResultData
from pypsa_ocd.results.verification.violations import Checks
from pypsa_ocd.viz.report.tables import ReportPart

_LEAST_MOVE = 5e-3  # MWh; less is a solver's noise


@dataclass(frozen=True)
class DesignExtension(DesignSettings, Extension):
    """It comes after all extensions, so that their payments build on its own.

    In a result, `auction_sheds` stands for `day_ahead_shedding`, which held in the auction only.
    """

    auction_sheds: bool = field(default=False, compare=False)

    cost_kinds, is_redispatched = (KIND,), True

    def __post_init__(self) -> None:
        if not isinstance(self.design, Sequential | None):
            raise InputError(f"design must be a Sequential(), or None, not {self.design!r}.")

    @classmethod
    def from_flags(cls, given: dict[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
        if "design" not in given:
            for flag in given:
                raise InputError(
                    f"--{flag.replace('_', '-')} is for today's market, so it needs --design."
                )
            return {}
        cost = given.get("redispatch_cost", "0")
        if is_number(cost):
            cost = read_flag_number("--redispatch-cost", cost, market["decimal"])
        return {"design": Sequential(given.get("zones"), coupling_named(given["design"]), cost)}

    def describe(self) -> str:
        return "day_ahead_shedding=True, " * self.auction_sheds + f"design={self.design}"

    def stored(self) -> dict[str, Any]:
        if (design := self.design) is None:
            return {}
        coupling: dict[str, Any] | None = None
        if isinstance(design.coupling, NTC):
            limits = [
                [*border, mw.to_dict()] for border, mw in (design.coupling.limits or {}).items()
            ]
            coupling = {"share": design.coupling.share, "limits": limits}
        elif design.coupling:
            coupling = asdict(design.coupling)
        plain = vars(design) | {"zones": design.zones.to_dict(), "coupling": coupling}
        return {"design": plain | {"auction_sheds": self.auction_sheds}}

    def restored(self, stored: Mapping[str, Any]) -> Self:
        if not (fields := dict(stored.get("design") or {})):
            return self
        if (coupling := fields["coupling"]) and "share" in coupling:
            limits = {(start, end): mw for start, end, mw in coupling["limits"]}
            fields["coupling"] = NTC(coupling["share"], limits or None)
        elif coupling:
            fields["coupling"] = FlowBased(**coupling)
        return replace(self, auction_sheds=fields.pop("auction_sheds"), design=Sequential(**fields))

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        return replace(self, design=align_design(self.design, case, given)) if self.is_on else self

    def advise(self, case: Case) -> str | None:
        if self.is_on and len(case.uncertainty) and not case.options.keywords()["requirements"]:
            return (
                "The auction of a sequential market buys only the reserve that is required, and "
                "none is. So shedding or curtailment meets every deviation. Pass requirements= "
                "(--reserve-up, --reserve-down)."
            )
        return None

    def for_evaluation(self, context: ResultContext) -> Self:
        """Switch it off: the schedule is known already."""
        return type(self)()

    def join_stages(self, planned: Records, balanced: Records) -> Records:
        return {k: table for k, table in planned.items() if k.startswith(tables.PREFIX)}

    def settle(self, settlement: Settlement, views: Sequence[StageView]) -> Settlement:
        return settle_steps(settlement, views, self.design)

    def tables(self, result: ResultData) -> dict[str, pd.DataFrame]:
        steps = {
            "auction": tables.auction_tables(result),
            "redispatch": tables.redispatch_tables(result),
        }
        found = {
            f"{step}/{name}": table
            for step, members in steps.items()
            for name, table in vars(members).items()
            if isinstance(table, pd.DataFrame)
        }
        if "auction/domain" in found:  # all its rows may be too many for a sheet
            domain = found["auction/domain"]
            found["auction/domain"] = domain[domain.shadow_price.round(4) > 0]
        return found

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        auction, moved = tables.auction_tables(result), tables.redispatch_tables(result)
        assert auction is not None
        assert moved is not None
        view, grid = StageView(result, Stage.DAY_AHEAD), tables.zonal_grid(result)
        prices = view.tables.prices[grid.buses.index].T.groupby(grid.buses).mean().T
        by_zone = pd.DataFrame(
            {
                "mean price": mean_over_snapshots(view.n, prices),
                "lowest price": prices.min(),
                "highest price": prices.max(),
                "mean net position, MW": mean_over_snapshots(view.n, auction.net_positions),
            }
        ).rename_axis("zone")
        limiting = tables.limiting_branches(result)
        limiting = limiting.rename(columns={"value": "value of one more MW"})
        energy = {"up, MWh": moved.moves.clip(lower=0), "down, MWh": -moved.moves.clip(upper=0)}
        units = pd.DataFrame({name: view.expected(table) for name, table in energy.items()})
        volumes = units.sum(axis=1).sort_values(ascending=False)
        units = units.loc[volumes.index[volumes >= _LEAST_MOVE]]
        shed = view.expected(moved.shed).sum()
        summary = f"It moves {moved.volume:,.2f} MWh at a cost of {moved.cost:,.2f}"
        summary += f", and sheds {shed:,.2f} MWh."
        items = [
            ("The auction", f"Its energy and reserve bids cost {auction.cost:,.2f}.", by_zone),
            ("Branches that limit the auction", "" if len(limiting) else "None.", limiting),
            ("Redispatch", summary, units),
        ]
        pictures = {"A map of redispatch": DesignPlots(result).redispatch} if len(units) else {}
        assumed = {"Design": f"An auction, redispatch and balancing: {self.design}."}
        return ReportPart(assumed, "Auction and redispatch", items, pictures)

    def checks(self) -> Checks:
        return {
            "auction": (partial(check_auction, self.design), "MW"),
            "redispatch": (partial(check_redispatch, self.design), "MW"),
        }
