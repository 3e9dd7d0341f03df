"""`ocd`: areas solve their own markets, and exchange border values until they agree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, Self

import numpy as np

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd import stopping
from pypsa_ocd.methods.ocd.area import BorderValues, OcdArea
from pypsa_ocd.methods.ocd.paper import PaperForm
from pypsa_ocd.methods.ocd.stabilised import StabilisedForm
from pypsa_ocd.methods.run import Method, Monitor, Run, Status
from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.optim.problem import SolutionRequest
from pypsa_ocd.runtime.executor import Executor
from pypsa_ocd.runtime.groups import Group

_UNKNOWN_ERROR = stopping.CostError(1e100, 1e100)
_DEFAULT_VOLL = 100.0  # typical prices; for a market without a value of lost load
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
        The stabilised form, of the ADMM family, or else the paper's, which often diverges.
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
    """

    stabilise: bool = True
    order: Literal["sequential", "parallel"] = "sequential"
    stop: Literal["both", "flows", "prices"] = "both"
    flow_tolerance: float = stopping.FLOW_TOLERANCE
    price_tolerance: float = stopping.PRICE_TOLERANCE
    max_iterations: int = 300

    tie_tolerance, trusted_error, cost_tolerance = stopping.FLOW_TOLERANCE, 3e-2, 1e-4

    def __post_init__(self) -> None:
        choices = {"order": ("sequential", "parallel"), "stop": ("both", "flows", "prices")}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        for name in ("flow_tolerance", "price_tolerance", "max_iterations"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, but is {getattr(self, name)}.")

    def for_diagnosis(self, power: float) -> Self:
        return type(self)(flow_tolerance=_DIAGNOSIS_TOLERANCE * power)

    def for_further_run(self, mismatch: float) -> Self:
        """Leave it what is left of the flow tolerance, since the mismatches add up."""
        left = max(self.flow_tolerance - mismatch, _LEAST_TOLERANCE * self.flow_tolerance)
        return type(self)(
            order=self.order, flow_tolerance=left / 2, price_tolerance=self.price_tolerance
        )

    def price_error(self, run: Run) -> float:
        return _PRICE_ERROR * self.price_tolerance if run.border.quantities else 0.0

    def solve(self, areas: Executor, border: Border, monitor: Monitor) -> Run:
        run = Run(areas, border, monitor)
        with areas.spawn(OcdArea) as workers:
            workers.call(OcdArea.calibrate, border.scales)
            latest_is_best = self._iterate(areas, workers, run, monitor)
            workers.publish(OcdArea.solution, SolutionRequest(latest_is_best))
        return run

    def _iterate(self, areas: Executor, workers: Group, run: Run, monitor: Monitor) -> bool:
        """Iterate until the run ends. Tell whether the areas' latest solution is the best one."""
        border, failures, sequential = run.border, 0, self.order == "sequential"
        rule = stopping.OcdStoppingRule(self.stop, self.flow_tolerance, self.price_tolerance)
        voll = border.voll if border.voll < np.inf else _DEFAULT_VOLL * border.typical_price
        form: OcdForm = StabilisedForm(border) if self.stabilise else PaperForm(border, voll)
        for _ in range(self.max_iterations):
            areas.checkpoint()
            keep = run.latest_is_best
            replies: dict[str, BorderValues] = {}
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
            if status := _finish_round(run, rule, form, replies, is_solved):
                return run.end(status).latest_is_best
            failures = 0 if is_solved else failures + 1
            if failures == _MAX_FAILURES or (self.stabilise and rule.is_deadlocked(run)):
                return run.end(Status.STALLED, suspect=True).latest_is_best
            if halted := monitor.halt():
                return run.end(Status.CONVERGED if run.best_error == 0 else halted).latest_is_best
        if run.best_error == 0:
            return run.end(Status.CONVERGED).latest_is_best
        return run.end(Status.ITERATION_LIMIT, suspect=rule.is_stuck(run)).latest_is_best


class OcdForm(Protocol):
    """The paper's form or the stabilised one: each area's terms, given all border values."""

    @property
    def step(self) -> Callable[[OcdArea, Any], BorderValues]: ...

    def terms(self, area: str, keep: bool) -> Any:
        """Return the message for `step`. `keep` marks the area's last solution as the best."""

    def receive(self, replies: Mapping[str, BorderValues], pass_on: bool) -> None:
        """Take border values. With `pass_on`, the areas yet to solve in this round use them."""

    def close_round(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the prices per MWh, and how far any area's own prices lie from them."""


def _finish_round(
    run: Run,
    rule: stopping.OcdStoppingRule,
    form: OcdForm,
    replies: Mapping[str, BorderValues],
    is_solved: bool,
) -> Status | None:
    """Close and log a round, and return the status to stop with, if any."""
    border, values = run.border, {area: reply.values for area, reply in replies.items()}
    (prices, deviation), before = form.close_round(), run.prices
    cost = sum(reply.cost for reply in replies.values())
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
