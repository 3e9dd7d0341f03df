"""The part of a result that reveals no area's inner data: status, history, costs and ties."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import ASSETS, home_bus
from pypsa_ocd.data.options import Options
from pypsa_ocd.data.periods import as_text, in_each_snapshot
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.solution import SCENARIO_COST, WINDOW_COSTS, MarketSolution
from pypsa_ocd.errors import warn
from pypsa_ocd.methods.run import WIDE_GAP, Iteration, Run, Status
from pypsa_ocd.model.conventions import power_variable
from pypsa_ocd.model.model import Stage

MISMATCHES = ["day_ahead_mismatch", "balancing_mismatch", "worst_mismatch"]
_COST_KINDS = ["investment", "commitment", "energy", "reserve_up", "reserve_down", "shedding"]
_LATER_KINDS = ["other", "activation"]
_TIE_COLUMNS = ["area0", "area1", "bus0", "bus1", "flow", "price_spread", *MISMATCHES]


@dataclass(frozen=True, eq=False)
class RunLog:
    """The `iterations` in the order in which they ran, and the `notices` given on the way.

    Each iteration has its `total_cost` and `flow_mismatch`, and names the `step` that it begins,
    if any. Of snapshots that are cleared one by one, only the longest run's steps are named.
    `objective` is what the runs minimised, with the overlap of their windows. No file keeps it.
    """

    iterations: pd.DataFrame
    notices: tuple[str, ...] = ()
    objective: float = np.nan


@dataclass(frozen=True, eq=False)
class RunRecord:
    """The status, history and tie data of the runs on all blocks of snapshots, joined."""

    method: str
    status: str
    history: pd.DataFrame
    tie_prices: pd.DataFrame
    mismatches: pd.DataFrame
    bounds: pd.DataFrame  # by a block's first snapshot: `cost`, `bound`, and a negligible cost
    log: RunLog

    def at(self, snapshots: Sequence[Any] | pd.Index) -> Self:
        """Replace the snapshots' text labels, which areas exchange, by the network's own."""
        labels = pd.Index(snapshots)
        by_text = dict(zip(as_text(labels), labels, strict=True))
        tie_prices = self.tie_prices.rename(index=by_text, level="snapshot")
        if labels.nlevels > 1:
            keys = self.tie_prices.index.to_frame(index=False)
            found = labels[as_text(labels).get_indexer(keys.pop("snapshot"))].to_frame(index=False)
            found.columns = pd.Index(["period", "timestep"])
            tie_prices.index = pd.MultiIndex.from_frame(keys.join(found))
        return replace(self, tie_prices=tie_prices, bounds=self.bounds.rename(index=by_text))

    def for_ties(self, ties: Iterable[tuple[str, str, str]]) -> Self:
        """Keep what concerns an area's ties, given as (component, name, port)."""
        keys = [tie[:2] for tie in ties]
        tie_prices = self.tie_prices.loc[:, self.tie_prices.columns.isin(keys)]
        mismatches = self.mismatches[self.mismatches.index.isin(keys)]
        return replace(self, tie_prices=tie_prices, mismatches=mismatches)


@dataclass(frozen=True, eq=False)
class AreaSummary:
    """Costs by area and kind, and by scenario; each tie's mean day-ahead flow and end prices.

    With a horizon, `window_costs` has the cost of the snapshots that each window keeps.
    """

    costs: pd.DataFrame
    scenario_costs: pd.Series
    tie_ends: pd.DataFrame
    warnings: list[str]
    snapshots: tuple[Any, ...]
    window_costs: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The part of a result that every participant may see."""

    method: str
    status: str
    costs: pd.DataFrame
    ties: pd.DataFrame
    history: pd.DataFrame
    tie_prices: pd.DataFrame
    scenario_costs: pd.Series
    objective: float
    bound: float | pd.Series | None
    gap: float | pd.Series | None

    @property
    def total_cost(self) -> float:
        """The expected cost of the whole system."""
        return math.fsum(self.costs.to_numpy().ravel())

    @property
    def converged(self) -> bool:
        """Whether the method met all its tolerances."""
        return Status(self.status).converged

    @property
    def iterations(self) -> int:
        """The number of iterations; with snapshots cleared separately, the most for any."""
        return len(self.history)

    def __repr__(self) -> str:
        counts = _counted(self.iterations, "iteration"), _counted(len(self.costs), "area")
        gap = f", with {_describe_gap(self.gap)}" if has_wide_gap(self.gap) else ""
        lines = [
            f"{type(self).__name__}: {self.method}, {self.status} after {counts[0]}{gap}",
            f"  total cost {self.total_cost:,.2f} in {counts[1]}",
        ]
        if self.objective > self.total_cost:
            lines.append(f"  objective {self.objective:,.2f}, with risk")
        if self.gap is not None and not gap:
            lines.append(f"  integer commitment, at most {worst_gap(self.gap):.2%} above the best")
        if len(self.ties):
            worst = self.ties.worst_mismatch.max()
            lines.append(f"  {_counted(len(self.ties), 'tie')}, worst mismatch {worst:.2g} MW")
        return "\n".join(lines)


def worst_gap(gap: float | pd.Series) -> float:
    """Return a result's MIP gap, or with a horizon that of its worst window."""
    return float(np.max(gap))


def has_wide_gap(gap: float | pd.Series | None) -> bool:
    """Tell whether a result's MIP gap, or that of any of its windows, is above 1 %."""
    return gap is not None and worst_gap(gap) > WIDE_GAP


def warn_about_gap(gap: float | pd.Series | None, subject: str = "The integer commitment") -> None:
    """Warn if a MIP gap is above 1 %, since `converged` does not speak of the commitment."""
    if has_wide_gap(gap):
        warn(
            f"{subject} has {_describe_gap(gap)}, so the best one may cost that much less. With "
            "linear costs, method='central' (--method central) closes the gap, unless a time "
            "limit or its solver_options stop it."
        )


def _describe_gap(gap: Any) -> str:
    where = f" in the window from '{gap.idxmax()}'" if isinstance(gap, pd.Series) else ""
    size = f"a gap of {worst_gap(gap):.2%}" if np.isfinite(worst_gap(gap)) else "an unknown gap"
    return size + where


def summarise(
    record: RunRecord, areas: Sequence[AreaSummary], options: Options, probabilities: np.ndarray
) -> Summary:
    """Join the areas' summaries. Each knows the price at its own end of a tie."""
    ends = pd.concat([area.tie_ends for area in areas]).groupby(BRANCH_INDEX, sort=False).first()
    mismatches = record.mismatches.reindex(ends.index, fill_value=0.0)
    ties = ends.assign(price_spread=ends.price1 - ends.price0).join(mismatches)[_TIE_COLUMNS]
    costs = pd.concat([area.costs for area in areas])
    by_scenario = sum((area.scenario_costs for area in areas[1:]), areas[0].scenario_costs)
    objective = math.fsum(costs.to_numpy().ravel())
    objective += sum(extension.premium(by_scenario, probabilities) for extension in options)
    tables = costs, ties, record.history, record.tie_prices, by_scenario
    by_window = np.sum([area.window_costs for area in areas], axis=0) if options.window else None
    bound, gap = _bound_and_gap(record.bounds, objective, by_window)
    return Summary(record.method, record.status, *tables, objective, bound, gap)


def _bound_and_gap(
    blocks: pd.DataFrame, objective: float, by_window: np.ndarray | None
) -> tuple[Any, Any]:
    """Return the lower bound and the MIP gap: by window, in total, or None without a bound.

    A window's run also pays for its overlap, and the result does not. So the gap is that of the
    run, and the bound lies by that share below the cost of the snapshots that are kept.
    """
    if blocks.bound.isna().all():
        return None, None
    saving = (blocks.cost - blocks.bound.fillna(-np.inf)).clip(lower=0)
    if by_window is None:
        negligible = blocks.negligible.sum()
        gap = saving.sum() / max(abs(blocks.cost.sum()), negligible)
        return float(objective - gap * max(abs(objective), negligible)), float(gap)
    gap = saving / np.maximum(blocks.cost.abs(), blocks.negligible)
    bound = by_window - gap * np.maximum(np.abs(by_window), blocks.negligible)
    return bound.rename("bound"), gap.rename("gap")


def summarise_area(case: Case, solution: MarketSolution) -> AreaSummary:
    """Sum a solution's costs by area and kind, and read its ties' mean flows and prices."""
    n, by_area = case.network, costs_by_area(case, solution.costs)

    def mean(name: str) -> pd.Series:
        table = solution.tables.get((Stage.DAY_AHEAD, name), pd.DataFrame(index=n.snapshots))
        return mean_over_snapshots(n, table)

    ties = find_ties(n).drop_duplicates(BRANCH_INDEX).astype(dict.fromkeys(BRANCH_INDEX, str))
    flows = {c: mean(power_variable(c)) for c in ties.component.unique()}
    pairs, prices = zip(ties.component, ties["name"], strict=True), mean("Bus-price")
    ends = ties.assign(
        flow=np.array([flows[component].get(name, np.nan) for component, name in pairs], float),
        price0=prices.reindex(ties.bus0).to_numpy(),
        price1=prices.reindex(ties.bus1).to_numpy(),
    ).astype(dict.fromkeys(_TIE_COLUMNS[:4], str))
    by_scenario = _scenario_costs(case, solution, operating_cost(by_area))
    tie_ends = ends.set_index(BRANCH_INDEX).drop(columns=["port", "impedance"])
    warnings = [text for e in case.options for text in e.warnings(case, solution.records)]
    windows = solution.records.get(WINDOW_COSTS, pd.DataFrame(columns=["snapshot", "cost"]))
    by_window = windows.groupby("snapshot", sort=False).cost.sum().to_numpy(float)
    return AreaSummary(by_area, by_scenario, tie_ends, warnings, tuple(n.snapshots), by_window)


def costs_by_area(case: Case, asset_costs: pd.Series) -> pd.DataFrame:
    """Sum costs by area and kind. One that is on no asset counts for the first area."""
    n, costs = case.network, asset_costs.rename("value").reset_index()
    added = [kind for extension in case.options for kind in extension.cost_kinds]
    areas = pd.Index(case.areas, name="area")
    kinds = pd.Index([*_COST_KINDS, *added, *_LATER_KINDS], name="kind")
    first, owners = areas[0], {c: home_bus(n, c).map(n.buses.area).to_dict() for c in ASSETS}
    costs["area"] = [
        owners.get(component, {}).get(name, first)
        for component, name in zip(costs.component, costs["name"], strict=True)
    ]
    by_area = costs.groupby(["area", "kind"]).value.sum().unstack(fill_value=0.0)
    return by_area.reindex(index=areas, columns=kinds, fill_value=0.0).astype(float)


def operating_cost(costs: pd.DataFrame) -> float:
    """Return the expected second-stage cost: all but investment, commitment and reserves."""
    decided_ahead = ["investment", "commitment", "reserve_up", "reserve_down", "redispatch"]
    return float(costs.drop(columns=decided_ahead, errors="ignore").to_numpy().sum())


def _scenario_costs(case: Case, solution: MarketSolution, expected: float) -> pd.Series:
    """Return each scenario's real-time cost, shifted so that the mean is `expected`."""
    probabilities = case.uncertainty.probabilities
    if not len(probabilities):
        return probabilities.rename("cost")
    table = solution.tables[Stage.REAL_TIME, SCENARIO_COST]
    costs = table.sum(axis=1).groupby("scenario", sort=False).sum().reindex(probabilities.index)
    return (costs - probabilities @ costs + expected).rename("cost")


def record_runs(
    clearings: Sequence[Clearing], scenarios: Sequence[object], snapshots: pd.Index
) -> RunRecord:
    """Join the runs on consecutive blocks of snapshots, as if they had iterated side by side."""
    blocks = [block for clearing in clearings for block in clearing.runs]
    runs, ends = [run for _, run in blocks], np.cumsum([span.kept for span, _ in blocks])
    failed = [run.status for run in runs if not run.status.converged]
    methods = {run.method for run in runs}
    stages = pd.Index([Stage.DAY_AHEAD.value, *map(str, scenarios)])
    prices = [
        _tie_prices(run, stages, snapshots[end - span.kept : end], len(span.solved))
        for (span, run), end in zip(blocks, ends, strict=True)
    ]
    method = "ocd" if len(methods) > 1 else methods.pop()
    good = Status.OPTIMAL if all(run.status == Status.OPTIMAL for run in runs) else Status.CONVERGED
    status = max(failed or [good], key=lambda status: status.halted)
    tie_prices = pd.concat(prices[:1] if prices[0].empty else prices)
    mismatches = pd.concat(map(_mismatches, runs)).groupby(BRANCH_INDEX, sort=False).max()
    starts = snapshots[np.r_[0, ends[:-1]]].to_flat_index().rename("snapshot")
    costs = [(run.cost, run.bound, run.border.scales.size_of(0.0)) for run in runs]
    bounds = pd.DataFrame(costs, starts, ["cost", "bound", "negligible"], float)
    history, in_turn = _history(runs), clearings[0].options.window
    iterations = _windows_in_turn(runs) if in_turn else _with_steps(history, runs)
    log = RunLog(iterations, tuple(clearings[0].progress.announced), float(bounds.cost.sum()))
    return RunRecord(method, status.value, history, tie_prices, mismatches, bounds, log)


def _with_steps(history: pd.DataFrame, runs: Sequence[Run]) -> pd.DataFrame:
    steps = max(runs, key=lambda run: len(run.history)).steps
    named = pd.Series([steps.get(i, "") for i in history.index], history.index, str)
    return history[["total_cost", "flow_mismatch"]].assign(step=named)


def _windows_in_turn(runs: Sequence[Run]) -> pd.DataFrame:
    rows = [
        (
            row.total_cost,
            row.flow_mismatch,
            "window" if window and not i else run.steps.get(i + 1, ""),
        )
        for window, run in enumerate(runs)
        for i, row in enumerate(run.history)
    ]
    index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
    return pd.DataFrame(rows, index, ["total_cost", "flow_mismatch", "step"]).astype({"step": str})


def _history(runs: Sequence[Run]) -> pd.DataFrame:
    """Add the runs up by iteration. A finished run repeats its last cost and errors."""
    names = [field.name for field in fields(Iteration)][2:-1]
    longest = max((run.history for run in runs), key=len)
    values = np.zeros((len(runs), len(longest), len(names)))
    for rows, run in zip(values, runs, strict=True):
        rows[: len(run.history)] = [[getattr(step, name) for name in names] for step in run.history]
        rows[len(run.history) :, :3] = rows[len(run.history) - 1, :3]
    index = pd.RangeIndex(1, len(longest) + 1, name="iteration")
    history = pd.DataFrame(values.sum(axis=0), index, names)
    history[["flow_mismatch", "price_change"]] = values[..., 1:3].max(axis=0)
    return history.astype({"bytes": int, "exchanges": int})


def _branches(pairs: Sequence[tuple[str, str]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(pd.DataFrame(list(pairs), columns=BRANCH_INDEX, dtype=str))


def _tie_prices(run: Run, stages: pd.Index, snapshots: pd.Index, n_solved: int) -> pd.DataFrame:
    """Return prices by (iteration, stage, snapshot) and tie, without look-ahead snapshots."""
    flows = [quantity for quantity in run.border.quantities if quantity.kind == "flow"]
    ties = _branches([(q.component, q.name) for q in flows[::n_solved]])
    iterations = range(1, len(run.history) + 1) if flows else range(0)
    outer = pd.MultiIndex.from_product([iterations, stages], names=["iteration", "stage"])
    index = in_each_snapshot(outer, snapshots)
    shape = len(iterations), len(stages), len(ties), n_solved
    values = np.reshape(run.tie_prices, shape)[..., : len(snapshots)]
    values = values.swapaxes(2, 3).reshape(len(index), len(ties))
    column = pd.DataFrame({"at": range(len(ties))}, ties)[~ties.duplicated()]
    at = _by_circuit(run, column)["at"]
    return pd.DataFrame(values[:, at.to_numpy(int)], index, at.index)


def _by_circuit(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    """Repeat each tie's rows for its parallel circuits."""
    if not (parallel := run.border.parallel):
        return table
    leads = [*table.index, *((component, lead) for (component, _), lead in parallel.items())]
    return table.loc[leads].set_axis(_branches([*table.index, *parallel])).sort_index()


def _mismatches(run: Run) -> pd.DataFrame:
    size, border = np.abs(run.best_mismatch), run.border
    columns = size[0], border.stage_weight[1:] @ size[1:], size.max(axis=0)
    index = _branches([(quantity.component, quantity.name) for quantity in border.quantities])
    table = pd.DataFrame(dict(zip(MISMATCHES, columns, strict=True)), index)
    return _by_circuit(run, table.groupby(BRANCH_INDEX, sort=False).max())


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
