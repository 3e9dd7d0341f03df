"""Adding ramp rows only once they are violated.

Each ramp row is an unknown of `newton`'s border system in every scenario, and the work grows with
the cube of their number. Few of them ever bind. But each further run costs about half of the first,
so this pays only where the rows would make a step several times as slow.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation

from pypsa_ocd.engine.agent import AreaExtension
from pypsa_ocd.engine.lazy_rows import LazyRows, ScreeningTolerance
from pypsa_ocd.engine.method_runner import MethodRunner, SolveRequest
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.conventions import RAMPS
from pypsa_ocd.runtime.executor import Executor

_MARGIN = 0.1  # of a ramp row's limit; a row so near to it is likely the next to be violated


@dataclass(frozen=True)
class RampViolation:
    """From an area: the most MW, as an `amount`, by which it violates a row that was left out."""

    amount: float


class LazyRamps(LazyRows):
    """Runs until no ramp row is violated. The areas keep their rows for later runs of a block."""

    step, tolerance = "ramp round", 1e-8  # as for the rows that a run has

    def __init__(self, areas: Executor, runner: MethodRunner) -> None:
        self._areas, self._runner = areas.attach(AreaRamps), runner

    def solve(self, border: Border, request: SolveRequest) -> Run:
        """Do as `MethodRunner.solve`."""
        self._border = border
        return self.solve_in_rounds(request, self._runner, border.typical_power)

    def solve_round(self, request: SolveRequest) -> Run:
        self._areas.call(AreaRamps.leave_out)
        run = self._runner.solve(self._border, request)
        if run.suspect and not request.tentative:  # only the ramps may bound the cost
            self._areas.call(AreaRamps.enforce_all)
            run = self._runner.solve(self._border, replace(request, barrier=None)).after(run)
        return run

    def add_violated(self, order: ScreeningTolerance) -> float:
        worst = max(reply.amount for reply in self._areas.call(AreaRamps.check, order).values())
        if not worst > order.tolerance:
            return 0.0
        self._areas.call(AreaRamps.enforce_near)
        return worst


class AreaRamps(AreaExtension):
    """Enforces a unit's ramp rows in a snapshot all together: both ways, and in both stages."""

    def open(self) -> None:
        block = self.agent.built
        families = [
            (pd.MultiIndex.from_product([[match["component"]], family.names]), family.labels)
            for (_, name), family in block.market.model.constraints.items()
            if (match := RAMPS.fullmatch(name))
        ]
        units = pd.Index(sorted({unit for names, _ in families for unit in names}))
        self._labels = np.full((len(families), len(block.snapshots), len(units)), -1)
        for labels, (names, given) in zip(self._labels, families, strict=True):
            labels[:, units.get_indexer(names)] = given[block.snapshots]
        self._is_enforced = np.zeros(self._labels.shape[1:], bool)

    def leave_out(self) -> None:
        """Offer the block without limits on the rows that are not enforced."""
        block, draft = self.agent.amended, self.agent.amended.draft()
        self._rows = np.where(self._is_enforced, -1, block.local_rows(self._labels))
        draft.set_limits(self._rows, -np.inf, np.inf)
        self.agent.block = replace(block.subproblem, programme=draft.programme)

    def check(self, order: ScreeningTolerance) -> RampViolation:
        """Find the rows that are violated, or nearly so."""
        programme, is_left_out = self.agent.amended.programme, self._rows >= 0
        solution = self.agent.iterate if order.running else self.agent.solution
        rows = self._rows[is_left_out]
        activity = programme.entries.times(solution.values, len(programme.rows))[rows]
        limits = programme.rows[rows]
        excess = np.maximum(activity - limits.upper, limits.lower - activity)
        size = np.minimum(np.abs(limits.lower), np.abs(limits.upper))
        threshold = np.where(size > 0, -_MARGIN * size, order.tolerance)
        is_near = np.zeros(self._rows.shape, bool)
        is_near[is_left_out] = (excess > threshold).any(axis=1)
        self._is_near = is_near.any(axis=0)
        return RampViolation(float(excess.max(initial=0)))

    def enforce_near(self) -> None:
        """Enforce those rows, and the same units' in the snapshots before and after."""
        self._is_enforced |= binary_dilation(self._is_near, np.ones((3, 1)))

    def enforce_all(self) -> None:
        self._is_enforced[:] = True
        self.leave_out()
