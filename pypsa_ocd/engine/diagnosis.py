"""Confirming that a market is infeasible or unbounded. A solver's word for it is not enough."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pypsa_ocd.engine.agent import AreaAgent, FormRequest, NoiseThreshold
from pypsa_ocd.engine.infeasibility import DiagnosticForm, explain, unbounded
from pypsa_ocd.engine.progress import Progress, RunMonitor
from pypsa_ocd.engine.sizing import TooLargeError, admission
from pypsa_ocd.errors import warn
from pypsa_ocd.methods.border import Border, BorderDeclaration
from pypsa_ocd.methods.run import Method, Status
from pypsa_ocd.runtime.executor import Executor

# Of a typical power: less is the noise of an interior-point solution.
_LEAST_SHORTFALL, _LEAST_STEP = 1e-6, 1e-3
_LEAST_GAIN = 1e-7  # of a typical cost


@dataclass(frozen=True)
class Diagnosis:
    """Has the areas clear other forms of their block, by the `method` that failed."""

    areas: Executor
    border: Border
    method: Method

    def recast(self, form: DiagnosticForm) -> dict[str, BorderDeclaration]:
        """Have the areas offer another form."""
        return self.areas.call(
            AreaAgent.offer_diagnostic, FormRequest(form, self.border.typical_power)
        )

    def check_feasible(self) -> None:
        """Raise an InfeasibleError if the relaxed market breaks a row."""
        if threshold := self.solve(self.recast(DiagnosticForm.RELAXED)):
            found = self.areas.call(AreaAgent.shortfalls, threshold)
            if shortfalls := list(chain(*found.values())):
                raise explain(shortfalls)

    def check_bounded(self) -> None:
        """Raise an InputError if the cost falls along a ray without end."""
        if not any(reply.exist for reply in self.areas.call(AreaAgent.check_unbounded).values()):
            return
        gain = _LEAST_GAIN * self.border.typical_power * self.border.scales.cost
        if threshold := self.solve(self.recast(DiagnosticForm.DIRECTIONS), _LEAST_STEP, -gain):
            rays = self.areas.call(AreaAgent.describe_ray, threshold).values()
            if any(ray.what for ray in rays):
                raise unbounded(rays)

    def solve(
        self,
        offered: Mapping[str, BorderDeclaration],
        least: float = _LEAST_SHORTFALL,
        below: float = np.inf,
    ) -> NoiseThreshold | None:
        """Solve the form that the areas have offered, and return the MW that count in its iterate.

        Returns None if the run does not fit in memory or cannot be trusted, or if its cost is not
        `below` the given one.
        """
        power, border = self.border.typical_power, self.border.redeclared(offered)
        monitor = RunMonitor("", Progress(), admission(np.inf, self.areas.free_bytes))
        try:
            run = self.method.for_diagnosis(power).solve(self.areas, border, monitor)
        except TooLargeError as error:
            warn(f"There is too little memory to tell why the market did not clear. {error}.")
            return None
        is_trusted = run.status != Status.FAILED and run.accuracy <= self.method.trusted_error
        noise = max(least * power, 3 * float(np.abs(run.best_mismatch).max(initial=0)))
        return NoiseThreshold(noise) if is_trusted and run.cost < below else None
