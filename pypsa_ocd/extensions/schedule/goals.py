"""What decides between the optimal solutions of a block, and what each goal may not change.

Energy is paid at its real-time output, so the market's own objective leaves much of the schedule
open. Each goal is pursued among the solutions that are best for the goals before it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import controllable_links
from pypsa_ocd.data.components import LEVEL, LOSSY
from pypsa_ocd.data.periods import storage_cycles
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.model.conventions import COMMITMENT, RESERVE, power_variable
from pypsa_ocd.model.model import Stage
from pypsa_ocd.optim.scales import Scales

# What the second part of a goal weighs against its first.
_KEPT_COST_WEIGHT, _UNITS_WEIGHT = 1e-2, 1e-4


class Goal(StrEnum):
    """The goals, in their order."""

    WINDOW_EDGE = auto()  # the highest storage levels, and then the least cost before the edge
    SECONDARY_COST = auto()  # the least of the model's secondary costs
    LEAST_COST = auto()  # of the schedule
    NEAR_EXPECTATION = auto()  # controllable flows, and then uncertain generators and storage

    @property
    def holds_real_time(self) -> bool:
        """Whether real-time operation stays as it is, which leaves a deterministic market."""
        return self != Goal.WINDOW_EDGE


@dataclass(frozen=True, eq=False)
class Objective:
    """`value` + `gradient` · step + ½ `curvature` · step², for a step from the present solution."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class ScheduleGoals:
    """The goals in the columns of a block, of whose snapshots the first `kept` count."""

    block: MarketBlock
    kept: int
    scales: Scales

    def objective(self, goal: Goal, x: np.ndarray) -> Objective:
        """Return a goal's objective around the solution `x`."""
        if goal == Goal.WINDOW_EDGE:
            return self._window_edge(x)
        if goal == Goal.SECONDARY_COST:
            return self._secondary_cost(x)
        return self._least_cost(x) if goal == Goal.LEAST_COST else self._near_expectation(x)

    def held(self, goal: Goal) -> np.ndarray:
        """Mark the columns that stay as they are, whatever their duals."""
        model, programme = self.block.market.model, self.block.programme
        held = []
        for name, _ in model.variables.of(Stage.DAY_AHEAD):
            if COMMITMENT.fullmatch(name) or name.endswith("_nom"):
                held.append(self._columns(Stage.DAY_AHEAD, name))
        for stage in model.stages:
            for component in LOSSY:  # a loss would leave its curve if its flow could move
                lossy = model.variables[stage, f"{component}-loss"].names
                held.append(self._columns(stage, f"{component}-loss"))
                if stage == model.stages[-1]:
                    held.append(self._columns(stage, power_variable(component), lossy))
        if not goal.holds_real_time:
            return self._marked(held)

        # A cyclic final level stays where real time starts from it. A gas store has its own cycle.
        entries = programme.entries
        in_real_time = entries.column[programme.rows.second_stage[entries.row]]
        for component, attr in LEVEL.items():
            levels = model.variables[Stage.DAY_AHEAD, f"{component}-{attr}"]
            if not levels.labels.size:  # the tables below take long, in each of many areas
                continue
            units = levels.names.intersection(model.n.c[component].static.index)
            cycles = storage_cycles(model.n, component, units).query("cyclic")
            final = self.block.local(levels[cycles.index][cycles["last"], np.arange(len(cycles))])
            held.append(final[np.isin(final, in_real_time)])
        if model.case.options.window:
            held.append(self._edge_levels())
        # A variable that is in a real-time family is operation, even if it is decided only once.
        for name, _ in model.variables.of(Stage.REAL_TIME):
            if not RESERVE.fullmatch(name):
                columns = self._columns(Stage.REAL_TIME, name)
                columns = columns[columns >= 0]
                held.append(columns[~programme.columns.second_stage[columns]])
        return self._marked(held)

    def _window_edge(self, x: np.ndarray) -> Objective:
        """Reward each level L with L − L² / 4 E, where E is its limit.

        The square shares out the energy that any of several units could keep. The look-ahead
        snapshots are thrown away, so where costs may fall on either side, they fall there.
        """
        model, programme = self.block.market.model, self.block.programme
        gradient, curvature = np.zeros(x.shape), np.zeros((len(x), 1))
        if self.kept < len(model.snapshots) and programme.time_index:
            is_kept = programme.time_index.columns[:, :1] < self.kept
            gradient += _KEPT_COST_WEIGHT * is_kept * (programme.cost + programme.curvature * x)
        levels = self._edge_levels()
        limit = programme.columns.upper[levels, :1]
        curvature[levels] = self.scales.cost / np.where(limit > 0, 2 * limit, np.inf)
        gradient[levels] += curvature[levels] * x[levels] - self.scales.cost
        return Objective(0.0, gradient, curvature)

    def _secondary_cost(self, x: np.ndarray) -> Objective:
        gradient = np.zeros((len(x) + 1, 1))
        for labels, weights in self.block.market.model.secondary_costs:
            gradient[self.block.local(labels), 0] = weights
        hours = float(self.block.market.model.weights.mean()) or 1.0
        gradient = gradient[:-1] * self.scales.cost / hours
        return Objective(float(np.sum(gradient * x[:, :1])), gradient, 0 * gradient)

    def _least_cost(self, x: np.ndarray) -> Objective:
        """Price the schedule as PyPSA would. The costs of reserves stay, and so stay constant."""
        programme, count = self.block.programme, len(self.block.columns)
        scheduled = (costs[self.block.columns, None] for costs in self.block.market.schedule_costs)
        operated, curvature = (np.pad(one, ((0, len(x) - count), (0, 0))) for one in scheduled)
        cost = programme.cost[:, :1] * ~programme.columns.second_stage[:, None]
        cost = np.where(cost == 0, operated, cost)
        value = np.sum((cost + curvature * x[:, :1] / 2) * x[:, :1])
        return Objective(float(value), cost + curvature * x[:, :1], curvature)

    def _near_expectation(self, x: np.ndarray) -> Objective:
        """Minimise the squares of each schedule's distance from its expected real-time value."""
        model = self.block.market.model
        expected = np.append(x @ self.block.programme.probabilities, 0.0)
        target, weight = np.zeros((2, len(x) + 1))
        families = [
            ("Link-p", controllable_links(model.n), 1.0),
            ("Transformer-phase_shift", None, 1.0),
            ("Generator-p", model.case.uncertainty.names(AVAILABILITY), _UNITS_WEIGHT),
            ("Store-p", None, _UNITS_WEIGHT),
            *((f"StorageUnit-{a}", None, _UNITS_WEIGHT) for a in ("p_dispatch", "p_store")),
        ]
        for name, names, share in families:
            scheduled, actual = (self._columns(stage, name, names) for stage in Stage)
            target[scheduled], weight[scheduled] = expected[actual], share
        # A storage unit is scheduled to either charge or discharge, though scenarios do both.
        out, into = (self._columns(Stage.DAY_AHEAD, name) for name, _, _ in families[-2:])
        net = target[out] - target[into]
        target[out], target[into] = net.clip(min=0), (-net).clip(min=0)

        curvature = weight[:-1, None] * self.scales.cost / self.scales.primal
        distance = x[:, :1] - target[:-1, None]
        gradient, added = curvature * distance, slice(len(self.block.columns), None)
        gradient[added] = self.block.programme.cost[added, :1]  # such as on needless actions
        return Objective(float(np.sum(curvature * distance**2) / 2), gradient, curvature)

    def _edge_levels(self) -> np.ndarray:
        by_component = (self._columns(Stage.DAY_AHEAD, f"{c}-{attr}") for c, attr in LEVEL.items())
        levels = np.concatenate([columns[self.kept - 1] for columns in by_component])
        return levels[levels >= 0]

    def _columns(self, stage: Stage, name: str, names: pd.Index | None = None) -> np.ndarray:
        """Return a family's columns in the block by (snapshot, name), with -1 for others'."""
        family, snapshots = self.block.market.model.variables[stage, name], self.block.snapshots
        labels = family.labels[snapshots.start : snapshots.stop] if family.timed else family.labels
        return self.block.local(labels if names is None else labels[:, family.names.isin(names)])

    def _marked(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        marks = np.zeros(len(self.block.programme.columns) + 1, bool)
        for some in columns:
            marks[some] = True
        return marks[:-1]
