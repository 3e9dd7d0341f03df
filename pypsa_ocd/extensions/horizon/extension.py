"""Handing storage levels, output and commitment on from one window to the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import COMMITTABLE, CONTROLLABLE, CYCLIC, LEVEL, active, series
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.data.scenarios.uncertainty import Arrays
from pypsa_ocd.data.snapshots import whole_period_decision
from pypsa_ocd.data.spans import Span, spans
from pypsa_ocd.engine.clearing import EarlyEndError, Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.engine.solution import STARTS, MarketSolution, Records
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.horizon.look_ahead import LOOK_AHEAD, held_in_window, read_look_ahead
from pypsa_ocd.extensions.horizon.settings import HorizonSettings
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import split_units
from pypsa_ocd.model.storage import define_final_level
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.tables import ResultContext, ResultData, cyclic_starts
from pypsa_ocd.viz.report.tables import ReportPart


@dataclass(frozen=True)
class HorizonExtension(HorizonSettings, Extension):
    """In a window's case, it also knows the window.

    Its `span` says which snapshots count. `starts` holds, by component, the level from which each
    cyclic unit entered the first window. `past` holds the day-ahead "p" and "status" of the
    snapshots before, by (component, attribute). In an evaluation, `look_ahead` holds what each
    window had scheduled for its overlap. A case `is_single` if it is one window, which its caller
    has started.
    """

    span: Span = field(default=Span(range(0), 0), compare=False)
    look_ahead: pd.DataFrame | None = field(default=None, compare=False)
    starts: Mapping[str, pd.Series] = field(default_factory=dict, compare=False)
    past: Mapping[tuple[str, str], pd.DataFrame] = field(default_factory=dict, compare=False)
    is_single: bool = field(default=False, compare=False)

    can_extend_model = False

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        if not self.is_on:
            return self
        for other in (other for other in case.options if other.weighs_whole_period):
            name = next(iter(other.keywords()))
            raise InputError(
                f"{name} cannot be used with a horizon: it weighs the whole period's cost."
            )
        if case.network.has_periods:
            raise InputError("A horizon cannot be used with investment periods.")
        if what := whole_period_decision(case.network):
            raise InputError(
                f"A horizon cannot be used with {what}, which no single window can decide. Remove "
                "that first; --fix-capacities does so for a solved network's sizes and limits."
            )
        return self

    def spans(self, count: int) -> list[Span]:
        """Cut so many snapshots into the windows."""
        assert self.horizon is not None
        single = [Span(range(count), self.span.kept)]
        return single if self.is_single else spans(count, self.horizon, self.overlap)

    def for_window(self, case: Case, span: Span, earlier: Sequence[MarketSolution]) -> Case:
        return case if self.is_single else self.start_window(case, span, earlier)

    def start_window(self, case: Case, span: Span, earlier: Sequence[MarketSolution]) -> Case:
        """Start from what the windows before decided day-ahead."""
        n, starts, past = case.network, self.starts, {}
        levels, data = starts, dict(case.uncertainty.data)
        if earlier:
            starts = starts or cyclic_starts(earlier[0].records)
            levels = {c: _scheduled(n, earlier, c, attr, 1).iloc[0] for c, attr in LEVEL.items()}
            times = (n.c[c].static[["min_up_time", "min_down_time"]] for c in COMMITTABLE)
            memory = 1 + max(int(table.to_numpy().max(initial=1)) for table in times)
            keys = product(COMMITTABLE, ("p", "status"))
            past = {key: _scheduled(n, earlier, *key, memory) for key in keys}
            initial = {f"{attr}_initial" for attr in LEVEL.values()}
            data = {key: values for key, values in data.items() if key[1] not in initial}
        for component, level in levels.items():
            data = _start_from(case, data, component, level)
        window = replace(self, span=span, starts=starts, past=past)
        return replace(
            case,
            uncertainty=replace(case.uncertainty, data=data),
            variant=replace(case.variant, held=held_in_window(case, span, self.look_ahead)),
            options=case.options.with_extension(window),
        )

    def for_evaluation(self, context: ResultContext) -> Self:
        """Keep the windows. Each scenario then looks as far ahead as it did in the clearing."""
        assert self.horizon is not None
        starts = cyclic_starts(context.records)
        if context.case.has_legacy_rules:  # such a result lacks the look-ahead's schedules
            return type(self)(self.horizon - self.overlap, starts=starts)
        return replace(self, starts=starts, look_ahead=context.records.get(LOOK_AHEAD))

    def before_build(self, n: pypsa.Network, keywords: dict[str, Any]) -> None:
        """Put the past in front, from which PyPSA takes ramps and minimum times on."""
        if self.past:
            n.set_snapshots(self.past["Generator", "p"].index.append(n.snapshots))
        for (component, attr), table in self.past.items():
            solved = "p0" if (attr, component in CONTROLLABLE) == ("p", True) else attr
            if not (table := table.loc[:, table.columns.isin(n.c[component].static.index)]).empty:
                n.c[component].dynamic[solved] = table.reindex(n.snapshots, fill_value=0.0)

    def formulate(self, model: MarketModel) -> None:
        """level_s ≥ level at the last kept snapshot, for all storage, since that is handed on.

        A cyclic unit ends each later window no lower than it started the first.
        """
        for component, attr in LEVEL.items() if Stage.REAL_TIME in model.stages else ():
            scheduled, actual = (model.variables[stage, f"{component}-{attr}"] for stage in Stage)
            names, bound = scheduled.names, np.concatenate(split_units(model, component))
            define_final_level(model, component, names[~names.isin(bound)], "last_level")
            if len(names) and self.span.kept < len(model.snapshots):
                last = [self.span.kept - 1]
                terms = [(1.0, actual.labels[last]), (-1.0, scheduled.labels[last])]
                name = f"{component}-kept_level"
                model.add_constraints(Stage.REAL_TIME, name, names, terms, 0, timed=False)
        for component, start in self.starts.items():
            level = model.variables[Stage.DAY_AHEAD, f"{component}-{LEVEL[component]}"][start.index]
            terms, name = [(1.0, level[-1:])], f"{component}-final_level"
            model.add_constraints(
                Stage.DAY_AHEAD,
                name,
                start.index,
                terms,
                start.to_numpy(),
                where=level[-1:] >= 0,
                timed=False,
            )

    def wrap(self, inner: Loop) -> Loop:
        return RollingHorizon(inner)

    def read(self, model: MarketModel, solution: Solution, kept: int) -> Records:
        """Note the look-ahead's schedule, and where cyclic units started: at their last level."""
        records = {}
        if self.overlap and (self.is_single or Stage.REAL_TIME in model.stages):
            records[LOOK_AHEAD] = read_look_ahead(model, solution, self.span)
        if self.past:
            return records
        starts = dict(self.starts)
        for component, attr in LEVEL.items():
            units = active(model.n, component)
            names = units.index[units[CYCLIC[component]].astype(bool)]
            last = model.variables[Stage.DAY_AHEAD, f"{component}-{attr}"][names][-1]
            starts.setdefault(component, pd.Series(solution.values[last, 0], names))
        table = pd.concat(starts, names=BRANCH_INDEX).rename("level").reset_index()
        return records | {STARTS: table.astype(dict.fromkeys(BRANCH_INDEX, str))}

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        text = f"{self.horizon} snapshots each, overlapping by {self.overlap}."
        return ReportPart({"Windows": text})


class RollingHorizon(Loop):
    """Names the window that fails, and ends the clearing with the results of those before it."""

    def open(self, span: Span) -> None:
        runs, self._span = self.clearing.runs, span
        if runs and (halted := self.clearing.runner.halt()):
            runs[-1][1].end(halted)  # also after a method that cannot stop early, such as central
        if runs and runs[-1][1].status.halted:
            raise EarlyEndError
        self.clearing.progress.phase(f"window {len(runs) + 1} of {len(self.clearing.spans)}")
        self._guarded(self.inner.open, span)

    def solve(self, request: SolveRequest) -> Run:
        return self._guarded(self.inner.solve, request)

    def _guarded(self, step: Callable[[Any], Any], argument: Any) -> Any:
        try:
            return step(argument)
        except (InputError, RuntimeError) as error:
            if type(error) not in (InfeasibleError, InputError, RuntimeError):
                raise
            error.args = (f"In {self.clearing.name_window(self._span)}: {error}",)
            if not (count := self.clearing.cleared):
                raise
            error.args = (f"{error} The error's result holds the {count:,} snapshots before it.",)
            raise EarlyEndError from error


def _start_from(case: Case, data: Arrays, component: str, level: pd.Series) -> Arrays:
    """Set a window's initial levels, and return its uncertain `data` with those.

    PyPSA spares a given initial level its standing loss, so that is taken off here.
    """
    n, names, attr = case.network, level.index, f"{LEVEL[component]}_initial"
    static, hours = n.c[component].static, n.snapshot_weightings.stores.iloc[0]
    leaks = static[CYCLIC[component]][names].to_numpy(bool) | (not case.has_legacy_rules)
    loss = series(n, component, "standing_loss").iloc[0][names] * leaks
    static.loc[names, attr] = level * (1 - loss) ** hours
    static.loc[names, CYCLIC[component]] = False
    uncertain = case.uncertainty.names((component, "standing_loss")).intersection(names[leaks])
    if uncertain.empty or case.has_legacy_rules:
        return data
    losses = case.uncertainty.values(n, component, "standing_loss", uncertain)[0]
    coords = {"name": uncertain, "scenario": case.uncertainty.probabilities.index}
    levels = level[uncertain].to_numpy()[:, None] * (1 - losses) ** hours
    return data | {(component, attr): xr.DataArray(levels, coords, list(coords))}


def _scheduled(
    n: pypsa.Network, solved: Sequence[MarketSolution], component: str, attr: str, count: int
) -> pd.DataFrame:
    """Return the last snapshots of a day-ahead variable, for the network's active units."""
    key, none = (Stage.DAY_AHEAD, f"{component}-{attr}"), pd.DataFrame(index=[0])
    table = pd.concat([part.tables.get(key, none) for part in solved[-count:]]).iloc[-count:]
    return table.loc[:, table.columns.isin(active(n, component).index)]
