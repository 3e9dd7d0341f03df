"""One clearing from start to end: agree on the terms, then clear block after block."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_ocd.areas.terms import check_agreement
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.execution.crew import Crew
from pypsa_ocd.execution.operator import Diagnose, Operator, Plan, Settle
from pypsa_ocd.execution.shortfall import explain
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.choice import Method, newton_misfit, run_method
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.methods.run import Observer, Run, Status
from pypsa_ocd.methods.team import Ask
from pypsa_ocd.solvers.backends import Ending

_LEAST_SHORTFALL = 1e-4  # MW; less is the noise of an interior-point solution
# A diagnosis needs three digits. `ocd` cannot see less than its tolerance on flows.
_DIAGNOSIS: dict[type, Method] = {
    Central: Central(),
    Newton: Newton(),
    OCD: OCD(flow_tolerance=0.01),
}
_TRUSTED_ERROR = {Central: 0.0, Newton: 1e-5, OCD: 10.0}


@dataclass
class Session:
    """Clears with a `method`, or with "auto" if it is None, and keeps a run per block.

    `notes` says where "auto" gave way to `ocd`, and why.
    """

    crew: Crew
    method: Method | None
    observe: Observer
    runs: list[Run] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def clear(self) -> "Session":
        """Clear all snapshots. The areas then hold their results."""
        self.terms = terms = self.crew.tell_all(Operator.introduce, Ask())
        check_agreement(terms)
        market = next(iter(terms.values())).market
        coupled = any(own.coupled for own in terms.values())
        together = len(market["snapshots"]) if coupled else 1
        per_snapshot = sum(own.variables for own in terms.values()) * (len(market["scenarios"]) + 1)
        self._voll, self._variables = market["voll"], per_snapshot * together
        self.crew.tell_all(Operator.plan, Plan(coupled))
        for _ in range(len(market["snapshots"]) // together):
            border = Border(self.crew.tell_all(Operator.declare, Ask()))
            run = self._choose(border) if self.method is None else self._run(self.method, border)
            if run.status == Status.FAILED:
                raise _failure(run)
            self.runs.append(run)
        return self

    def _choose(self, border: Border) -> Run:
        """Use `newton` where it fits and converges, and else `ocd`; never a central solve."""
        if misfit := newton_misfit(border, self._variables):
            self.notes.append(f"{misfit}, so 'auto' goes on with 'ocd'.")
            return self._run(OCD(), border)
        first = self._run(Newton(), border)
        if first.status.converged:
            return first
        self.notes.append("'newton' stopped short of its tolerance, so 'auto' goes on with 'ocd'.")
        return self._run(OCD(), border).after(first)

    def _run(self, method: Method, border: Border) -> Run:
        with np.errstate(all="ignore"):
            run = run_method(method, self.crew, border, self.observe, self._voll)
            self.crew.tell_all(Operator.settle, Settle(run.latest_is_best))
            if run.suspect:
                self._diagnose(type(method), border)
        return run

    def _diagnose(self, kind: type[Method], border: Border) -> None:
        """Raise an InfeasibleError if the relaxed market, cleared the same way, breaks a row."""
        self.crew.tell_all(Operator.relax, Ask())
        run = run_method(_DIAGNOSIS[kind], self.crew, border, lambda _: None, self._voll)
        noise = max(_LEAST_SHORTFALL, 3 * np.abs(run.best_mismatch).max(initial=0))
        found = self.crew.tell_all(Operator.diagnose, Diagnose(run.latest_is_best, noise))
        shortfalls = [shortfall for own in found.values() for shortfall in own]
        if shortfalls and run.status != Status.FAILED and run.best_error <= _TRUSTED_ERROR[kind]:
            raise explain(shortfalls)


def _failure(run: Run) -> Exception:
    if run.words.startswith(Ending.UNBOUNDED) or "unbounded" in run.words:
        return InputError(
            "The market is unbounded: its cost can fall without end. Look for a negative cost on "
            "an asset that is extendable or has no limit."
        )
    if run.words.startswith(Ending.INFEASIBLE):
        return InfeasibleError(f"The market is infeasible, by less than {_LEAST_SHORTFALL:g} MW.")
    return RuntimeError(
        f"'{run.method}' found no solution ({run.words or 'singular system'}). "
        "Try another method, or the default solver."
    )
