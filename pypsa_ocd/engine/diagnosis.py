"""Confirming that a market is infeasible or unbounded. A solver's word for it is not enough."""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.engine.agent import AreaAgent, FormRequest, NoiseThreshold
from pypsa_ocd.engine.diagnostic_forms import DiagnosticForm
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.engine.shortfall import explain, unbounded
from pypsa_ocd.extensions.security.diagnosis import explain_breaches
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.choice import Method, run_method
from pypsa_ocd.methods.messenger import Ask
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.runtime.hosts import BaseMessenger

# Of a typical power: less is the noise of an interior-point solution.
_LEAST_SHORTFALL, _LEAST_STEP = 1e-6, 1e-3
_LEAST_GAIN = 1e-7  # of a typical cost
# A diagnosis needs three digits, not all that a method can give.
_TRUSTED_ERROR = {Central: 1e-3, Newton: 1e-4, OCD: 3e-2}
_FLOW_TOLERANCE = 1e-4  # of a typical power; `ocd` cannot see less than its tolerance on flows


@dataclass(frozen=True)
class Diagnosis:
    """Has the areas clear other forms of their block, by the `kind` of method that failed."""

    messenger: BaseMessenger
    border: Border
    kind: type[Method]
    voll: float

    def recast(self, form: DiagnosticForm) -> Border:
        """Have the areas hold another form."""
        return Border(
            self.messenger.tell_all(AreaAgent.recast, FormRequest(form, self.border.scales.power))
        )

    def check_secure(self) -> None:
        """Raise an InfeasibleError if the market clears, but only if outages may break limits."""
        run, noise = self._clear(DiagnosticForm.INSECURE, _LEAST_SHORTFALL)
        if run is not None:
            found = self.messenger.tell_all(AreaAgent.breaches, NoiseThreshold(noise))
            if breaches := [breach for own in found.values() for breach in own]:
                raise explain_breaches(breaches, self.messenger.sentries, self.messenger.areas)

    def check_feasible(self) -> None:
        """Raise an InfeasibleError if the relaxed market breaks a row."""
        run, noise = self._clear(DiagnosticForm.RELAXED, _LEAST_SHORTFALL)
        if run is not None:
            found = self.messenger.tell_all(AreaAgent.shortfalls, NoiseThreshold(noise))
            if shortfalls := [shortfall for own in found.values() for shortfall in own]:
                raise explain(shortfalls)

    def check_bounded(self) -> None:
        """Raise an InputError if the cost falls along a direction without end."""
        if not any(
            own.exist for own in self.messenger.tell_all(AreaAgent.prospects, Ask()).values()
        ):
            return
        run, noise = self._clear(DiagnosticForm.DIRECTIONS, _LEAST_STEP)
        least = _LEAST_GAIN * self.border.scales.power * self.border.scales.price
        if run is not None and run.cost < -least:
            found = self.messenger.tell_all(AreaAgent.windfalls, NoiseThreshold(noise))
            if any(own.what for own in found.values()):
                raise unbounded(found.values())

    def _clear(self, form: DiagnosticForm, least: float) -> tuple[Run | None, float]:
        """Return the run if it can be trusted, and the MW above which a value is no noise."""
        power = self.border.scales.power
        method = OCD(flow_tolerance=_FLOW_TOLERANCE * power) if self.kind is OCD else self.kind()
        run = Run("", self.messenger, self.recast(form), Progress())
        run_method(method, run, self.voll, lambda _: None)
        is_trusted = run.status != Status.FAILED and run.accuracy <= _TRUSTED_ERROR[self.kind]
        self.messenger.look(run.latest_is_best)
        self.messenger.drop()
        noise = max(least * power, 3 * float(np.abs(run.best_mismatch).max(initial=0)))
        return run if is_trusted else None, noise
