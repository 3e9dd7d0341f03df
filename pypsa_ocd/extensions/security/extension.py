"""Security's hooks: its checks of the input, its loop, and its part of the results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import pypsa

from pypsa_ocd.areas.terms import Facts
from pypsa_ocd.areas.ties import own_ties
from pypsa_ocd.data.bids import controllable_links, grid_links
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import ASSETS, PASSIVE, Asset, active
from pypsa_ocd.data.periods import cost_weights, in_service
from pypsa_ocd.data.physics import BRANCH_INDEX, dc_links, planned_branches
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.security import tables
from pypsa_ocd.extensions.security.checks import check_outages
from pypsa_ocd.extensions.security.outages import Security, named_outages, share_lost
from pypsa_ocd.extensions.security.records import BINDING, MOVES, OUTAGE
from pypsa_ocd.extensions.security.screening import ContingencyScreening
from pypsa_ocd.extensions.security.settings import SecuritySettings
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.results.verification.violations import Checks
from pypsa_ocd.viz.report.tables import ReportPart

_LEAST_MOVE = 5e-3  # MW; less is a solver's noise
_MOVES_NOTE = "Their range over all stages and snapshots, in MW, or in degrees for a phase shift."


@dataclass(frozen=True)
class SecurityExtension(SecuritySettings, Extension):
    """The dispatch survives the loss of any one branch."""

    cost_kinds, schedule_tolerance = ("security",), 1e-3

    def __post_init__(self) -> None:
        if not isinstance(self.security, Security | None):
            raise InputError(f"security must be a Security(), or None, not {self.security!r}.")

    @classmethod
    def from_flags(cls, given: dict[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
        def outage(text: str) -> str | Asset:
            component, _, name = text.partition(":")
            is_pair = component in ASSETS and text not in market["network"].lines.index
            return (component, name) if is_pair else text

        if "outages" in given:
            given["outages"] = list(map(outage, given["outages"]))
        return {"security": Security(**given)} if given.pop("security", False) or given else {}

    def describe(self) -> str:
        assert self.security is not None
        named = named_outages(self.security)
        outages = "None" if named is None else f"[{len(named):,} named]"
        settings = (f"{k}={v!r}" for k, v in vars(self.security).items() if k != "outages")
        return f"security=Security(outages={outages}, {', '.join(settings)})"

    def restored(self, stored: Mapping[str, Any]) -> Self:
        keywords = stored.get("security")
        return replace(self, security=Security(**keywords)) if keywords else self

    def public(self) -> Self:
        return self._with_outages(())

    def within(self, n: Any) -> Self:
        named = named_outages(self.security) or ()
        return self._with_outages((c, name) for c, name in named if name in n.c[c].static.index)

    def joined(self, parts: Sequence[Self]) -> Self:
        return self._with_outages(a for part in parts for a in named_outages(part.security) or ())

    def _with_outages(self, outages: Iterable[Asset]) -> Self:
        """Replace the outages, if they are named ones."""
        if self.security is None or self.security.outages is None:
            return self
        return replace(self, security=replace(self.security, outages=tuple(outages)))

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        if self.security:
            _validate_outages(case.network, self.security)
            _refuse_a_changing_grid(case.network)
        return self

    def agreements(self, case: Case) -> Iterable[tuple[str, str, Facts]]:
        """Both ends of a tie must name it as an outage or not, and count its circuits alike."""
        named = named_outages(self.security) or ()
        ends = own_ties(case).set_index(BRANCH_INDEX).area
        for (tie, area), share in zip(ends.items(), share_lost(case, ends.index), strict=True):
            facts: Facts = {"being a named outage": tie in named, "num_parallel": 1 / float(share)}
            yield area, "the tie {} '{}'".format(*tie), facts

    def wrap(self, inner: Loop) -> Loop:
        return ContingencyScreening(inner)

    def join_stages(self, planned: Records, balanced: Records) -> Records:
        return {
            subject: pd.concat(
                [planned[subject].query("stage == 0"), balanced[subject].query("stage > 0")],
                ignore_index=True,
            )
            for subject in (BINDING, MOVES)
        }

    def settle(self, settlement: Settlement, views: Sequence[StageView]) -> Settlement:
        return replace(settlement, corrective=tables.corrective_earnings(views[0].solved))

    def contingencies(self, result: ResultData) -> pd.DataFrame:
        found = tables.security_tables(result)
        assert found is not None
        return found.binding.assign(value=_expected_prices(result, found.binding))

    def tables(self, result: ResultData) -> dict[str, pd.DataFrame]:
        return {
            f"security/{name}": table.set_index(OUTAGE) if "outage" in table else table
            for name, table in vars(tables.security_tables(result)).items()
        }

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        security, found = self.security, tables.security_tables(result)
        assert security is not None
        assert found is not None
        acting = "Converters and phase shifters may act" if security.corrective else "Nothing acts"
        beyond = f"at {security.penalty:,g} per MW and hour" if security.penalty else "never"
        assumed = (
            f"{'Default' if security.outages is None else 'Named'} outages. {acting} after one. "
            f"Branches may then carry {security.overload:.0%} of their rating, and more {beyond}."
        )
        binding, moves = _summarise_binding(result, found.binding), _summarise_moves(found.actions)
        none = "" if len(binding) else "No outage brings a branch to its limit at any cost."
        items = [("Outages that bind", none, binding)]
        if len(moves):
            earnings = settlement.corrective.sort_values("earnings", ascending=False)
            items.append(("Corrective moves", _MOVES_NOTE, moves))
            items.append(("What corrective control earns", "", earnings))
        if len(found.left_out):
            items.append(("Outages that are not enforced", "", found.left_out))
        return ReportPart({"Security": assumed}, "After an outage", items)

    def checks(self) -> Checks:
        return {"security": (check_outages, "MW")}


def _refuse_a_changing_grid(n: pypsa.Network) -> None:
    """Refuse what the outages' sensitivities cannot follow, since they are computed once."""
    branches = {component: active(n, component).index for component in PASSIVE}
    branches["Link"] = grid_links(n).union(dc_links(n).index)
    for component, names in branches.items():
        if len(changing := names[~in_service(n, component)[names].all().to_numpy()]):
            raise InputError(
                f"security needs the same grid in every investment period, but {component} "
                f"{listed(changing)} is in service in only some. Clear one period (snapshots=)."
            )


def _validate_outages(n: pypsa.Network, security: Security) -> None:
    """Refuse outages that name no branch of the grid."""
    known = {c: n.c[c].static.index for c in PASSIVE}
    known["Link"] = grid_links(n).union(dc_links(n).index)
    for component, name in named_outages(security) or ():
        if name in known.get(component, ()):
            continue
        if component not in known:
            hint = "Plants that trip are scenarios: Scenarios(outages=...)."
        elif component == "Link" and name in n.links.index:
            hint = "A grid Link joins just two buses, of carrier AC or DC, and has no bid."
        elif other := [c for c in known if name in known[c]]:
            hint = f"Write ('{other[0]}', '{name}'), or {other[0]}:{name} on the command line."
        else:
            hint = f"It has {listed(known[component]) or 'none'}."
        raise InputError(f"The outage {component} '{name}' is no branch of the grid. {hint}")
    for component, name in sorted({*planned_branches(n)} & {*(named_outages(security) or ())}):
        raise InputError(
            f"The outage {component} '{name}' is extendable but has no circuits, and so no flow "
            "law. Give it num_parallel=1, or a finite x."
        )
    links = n.links.loc[controllable_links(n)]
    if security.corrective and (odd := links.committable & links.p_nom_extendable).any():
        raise InputError(
            f"Link {listed(links.index[odd])} is both committable and extendable, which corrective "
            "security does not support. Fix its size, or pass corrective=False."
        )


def _expected_prices(result: ResultData, binding: pd.DataFrame) -> pd.Series:
    """Weigh each limit's shadow price by the probability of its stage."""
    probabilities = context_of(result).case.uncertainty.probabilities.rename(index=str)
    return binding.shadow_price * binding.stage.map(probabilities).astype(float).fillna(1.0)


def _summarise_binding(result: ResultData, binding: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each outage and limit that binds, over all stages and snapshots."""
    case = context_of(result).case
    hours = cost_weights(case.network).loc[list(binding.snapshot)].to_numpy()
    value = hours * _expected_prices(result, binding)
    binding = binding.assign(value=value, percent=100 * binding.loading)
    columns = {
        "highest loading in %": ("percent", "max"),
        "most MW paid for": ("overload", "max"),
        "value of one MW more": ("value", "sum"),
    }
    pairs = binding.groupby([_label(binding, "outage"), _label(binding, "branch"), "limit"])
    return pairs.agg(**columns).sort_values("value of one MW more", ascending=False)


def _summarise_moves(actions: pd.DataFrame) -> pd.DataFrame:
    """Return the range of each element's corrective actions after each outage, largest first."""
    keys = [_label(actions, "outage"), _label(actions, "element")]
    groups = actions.assign(size=actions.move.abs()).groupby(keys)
    moves = groups.agg(least=("move", "min"), most=("move", "max"), size=("size", "max"))
    moves = moves[moves["size"] >= _LEAST_MOVE]
    return moves.sort_values("size", ascending=False).drop(columns="size")


def _label(table: pd.DataFrame, role: str) -> pd.Series:
    return (table[f"{role}_component"] + " " + table[role]).rename(role)
