"""`ocd`: areas solve their own markets, and exchange border values until they agree."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd import stopping
from pypsa_ocd.methods.ocd.area import OcdArea
from pypsa_ocd.methods.ocd.consensus import ConsensusForm
from pypsa_ocd.methods.ocd.form import OcdForm, RoundResult
from pypsa_ocd.methods.ocd.interface import PaperSettings
from pypsa_ocd.methods.ocd.paper import PaperForm
from pypsa_ocd.methods.ocd.undamped import UndampedForm
from pypsa_ocd.methods.run import Method, Monitor, Run, Status
from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.optim.problem import SolutionRequest
from pypsa_ocd.runtime.executor import Executor
from pypsa_ocd.runtime.groups import Group

_CHOICES = {
    "order": ("sequential", "parallel"),
    "stop": ("both", "flows", "prices"),
    "form": ("consensus", "paper", "undamped"),
}
_UNKNOWN_ERROR = stopping.CostError(1e100, 1e100)
_DEFAULT_VOLL = 100.0  # typical prices; for a market without a value of lost load
_HIGHEST_PRICE = 2.0  # times voll; the dual of a tie row that can be met seldom passes it
_DIAGNOSIS_TOLERANCE = 1e-4  # of a typical power; a smaller shortfall hides in the mismatch
_LEAST_TOLERANCE = 1e-3  # of the flow tolerance, for a further run
_PRICE_ERROR = 5.0  # prices that have settled are within so many tolerances of their limit
_MAX_FAILURES = 10  # the run stalls if an area's solver fails in this many rounds in a row


@dataclass(frozen=True)
class OCD(Method):
    """Optimality Condition Decomposition.

    Parameters
    ----------
    stabilise
        False is another way to say `form="undamped"`.
    order
        Whether areas take turns, or solve at once.
    stop
        Stop when "flows" agree, when "prices" settle, or when "both" hold. A result counts as
        converged only if both hold, whichever rule stopped the run. Prices have not settled
        while what is left of their error could move the cost by 0.1 %.
    flow_tolerance
        The largest mismatch on any tie and stage, in MW.
    price_tolerance
        The largest change of a tie's day-ahead or expected real-time price, per MWh.
    max_iterations
        The most times that each area solves its market.
    form
        "consensus", the default, belongs to the ADMM family. "paper" is the paper's method, with
        damping: neighbours exchange potentials, flows and duals, and nobody else computes a price.
        "undamped" is that method as printed, which seldom converges.

    Examples
    --------
    >>> clear(network, scenarios, method=OCD(form="paper", order="parallel"))
    """

    stabilise: bool = True
    order: Literal["sequential", "parallel"] = "sequential"
    stop: Literal["both", "flows", "prices"] = "both"
    flow_tolerance: float = stopping.FLOW_TOLERANCE
    price_tolerance: float = stopping.PRICE_TOLERANCE
    max_iterations: int = 300
    form: Literal["consensus", "paper", "undamped"] | None = field(default=None, kw_only=True)

    tie_tolerance, trusted_error, cost_tolerance = stopping.FLOW_TOLERANCE, 3e-2, 1e-4

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            value = getattr(self, name)
            if value not in allowed and (name, value) != ("form", None):
                raise InputError(f"{name} must be one of {allowed}, not {value!r}.")
        if not self.stabilise and self.form not in (None, "undamped"):
            raise InputError(
                f"stabilise=False means form='undamped', which contradicts form={self.form!r}."
            )
        for name in ("flow_tolerance", "price_tolerance", "max_iterations"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, but is {getattr(self, name)}.")

    def for_diagnosis(self, power: float) -> Self:
        return type(self)(flow_tolerance=_DIAGNOSIS_TOLERANCE * power, form=self._reliable_form)

    def for_further_run(self, mismatch: float) -> Self:
        """Leave it what is left of the flow tolerance, since the mismatches add up."""
        left = max(self.flow_tolerance - mismatch, _LEAST_TOLERANCE * self.flow_tolerance)
        return type(self)(
            order=self.order,
            flow_tolerance=left / 2,
            price_tolerance=self.price_tolerance,
            form=self._reliable_form,
        )

    def price_error(self, run: Run) -> float:
        return _PRICE_ERROR * self.price_tolerance if run.border.quantities else 0.0

    def solve(self, areas: Executor, border: Border, monitor: Monitor) -> Run:
        run, form = Run(areas, border, monitor), self._make_form(border)
        with areas.spawn(form.area_class) as workers:
            workers.call(OcdArea.calibrate, border.scales)
            form.start(workers)
            latest_is_best = self._iterate(form, areas, workers, run, monitor)
            workers.publish(OcdArea.solution, SolutionRequest(latest_is_best))
        return run

    @property
    def _reliable_form(self) -> Literal["paper"] | None:
        """The form for the runs that users do not ask for. It discloses no more than their own."""
        return "paper" if self.form == "paper" else None

    def _make_form(self, border: Border) -> OcdForm:
        voll = border.voll if border.voll < np.inf else _DEFAULT_VOLL * border.typical_price
        if self.form == "paper":
            scales = border.typical_power, border.typical_price, _HIGHEST_PRICE * voll
            tolerances = self.flow_tolerance, self.price_tolerance
            return PaperForm(
                border, PaperSettings(*scales, *tolerances, self.order == "sequential")
            )
        is_undamped = self.form == "undamped" or not self.stabilise
        return UndampedForm(border, voll) if is_undamped else ConsensusForm(border)

    def _iterate(
        self, form: OcdForm, areas: Executor, workers: Group, run: Run, monitor: Monitor
    ) -> bool:
        """Iterate until the run ends. Tell whether the areas' latest solution is the best one."""
        failures, sequential = 0, self.order == "sequential"
        rule = stopping.OcdStoppingRule(self.stop, self.flow_tolerance, self.price_tolerance)
        for _ in range(self.max_iterations):
            areas.checkpoint()
            keep = run.latest_is_best
            replies: dict[str, Any] = {}
            for turn in [[area] for area in areas.names] if sequential else [areas.names]:
                latest = workers.call(form.step, {area: form.terms(area, keep) for area in turn})
                form.receive(latest, pass_on=sequential)
                replies |= latest
            terminations = {reply.termination for reply in replies.values()}
            if no_optimum := terminations & {Termination.INFEASIBLE, Termination.UNBOUNDED}:
                run.end(Status.STALLED if run.history else Status.FAILED, suspect=True)
                run.message = min(no_optimum)
                return False
            is_solved = terminations == {Termination.OPTIMAL}
            cost = sum(reply.cost for reply in replies.values())
            if status := _finish_round(run, rule, form.close_round(), cost, is_solved):
                return run.end(status).latest_is_best
            failures = 0 if is_solved else failures + 1
            if failures == _MAX_FAILURES or (
                form.detects_infeasibility and rule.is_deadlocked(run)
            ):
                return run.end(Status.STALLED, suspect=True).latest_is_best
            if halted := monitor.halt():
                return run.end(Status.CONVERGED if run.best_error == 0 else halted).latest_is_best
        if run.best_error == 0:
            return run.end(Status.CONVERGED).latest_is_best
        return run.end(Status.ITERATION_LIMIT, suspect=rule.is_stuck(run)).latest_is_best


def _finish_round(
    run: Run, rule: stopping.OcdStoppingRule, found: RoundResult, cost: float, is_solved: bool
) -> Status | None:
    """Log a round, and return the status to stop with, if any."""
    border, before = run.border, run.prices
    values, prices, deviation = found.values, found.prices, found.deviation
    spread = border.price_change(deviation, 0 * deviation)
    iteration = run.log(cost, border.mismatch(values), prices, spread)
    error = rule.cost_error(run, values, np.maximum(deviation, np.abs(prices - before)))
    if not is_solved:  # the cost means nothing, however well the borders agree
        error = _UNKNOWN_ERROR
    status = rule.status(iteration, error) if is_solved else None
    run.rank(0.0 if status else rule.distance(iteration, error))
    if run.latest_is_best:
        worst = iteration.flow_mismatch / border.typical_power
        run.accuracy = error.total if status else max(error.total, worst)
    return None if rule.should_continue(error) else status
