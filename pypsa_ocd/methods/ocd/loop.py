"""`ocd`: areas solve their own markets, and exchange border values until they agree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.ocd.area import BorderValues, OcdArea
from pypsa_ocd.methods.ocd.paper import PaperForm
from pypsa_ocd.methods.ocd.stabilised import StabilisedForm
from pypsa_ocd.methods.ocd.stopping import (
    FLOW_TOLERANCE,
    PRICE_TOLERANCE,
    CostError,
    OcdStoppingRule,
)
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.optim.backends import Termination

_WORTHLESS = CostError(1e100, 1e100)
_IN_PLACE_OF_VOLL = 100.0  # typical prices
_FAILURES = 10  # rounds in a row in which an area's solver fails, after which it is no accident


@dataclass(frozen=True)
class OCD:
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
    flow_tolerance: float = FLOW_TOLERANCE
    price_tolerance: float = PRICE_TOLERANCE
    max_iterations: int = 300

    def __post_init__(self) -> None:
        choices = {"order": ("sequential", "parallel"), "stop": ("both", "flows", "prices")}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        for name in ("flow_tolerance", "price_tolerance", "max_iterations"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, but is {getattr(self, name)}.")


class OcdForm(Protocol):
    """The paper's form or the stabilised one: what areas are told, given what they offered."""

    @property
    def step(self) -> Callable[[OcdArea, Any], BorderValues]: ...

    def terms(self, area: str, keep: bool) -> Any: ...

    def receive(self, offers: Mapping[str, BorderValues], pass_on: bool) -> None: ...

    def close_round(self) -> tuple[np.ndarray, np.ndarray]: ...


def run_ocd(settings: OCD, run: Run, voll: float) -> Run:
    """Let the areas solve and exchange until the stopping rule holds."""
    messenger, border = run.messenger, run.border
    rule = OcdStoppingRule(settings.stop, settings.flow_tolerance, settings.price_tolerance)
    voll = voll if voll < np.inf else _IN_PLACE_OF_VOLL * border.typical_price
    form: OcdForm = StabilisedForm(border) if settings.stabilise else PaperForm(border, voll)
    sequential = settings.order == "sequential"
    turns = [[area] for area in messenger.areas] if sequential else [messenger.areas]
    messenger.open(OcdArea)
    messenger.ask_all(OcdArea.calibrate, border.scales)
    failures = 0
    for _ in range(settings.max_iterations):
        messenger.mark()
        keep = run.latest_is_best
        offers: dict[str, BorderValues] = {}
        for turn in turns:
            replies = messenger.ask(form.step, {area: form.terms(area, keep) for area in turn})
            form.receive(replies, pass_on=sequential)
            offers |= replies
        endings = {offer.ending for offer in offers.values()}
        if hopeless := endings & {Termination.INFEASIBLE, Termination.UNBOUNDED}:
            run.words, run.overtaken = min(hopeless), True
            return run.end(Status.STALLED if run.history else Status.FAILED, suspect=True)
        values = {area: offer.values for area, offer in offers.items()}
        (prices, apart), before = form.close_round(), run.prices
        cost = sum(offer.cost for offer in offers.values())
        iteration = run.log(
            cost, border.mismatch(values), prices, border.price_change(apart, 0 * apart)
        )
        doubt = rule.doubt(run, values, np.maximum(apart, np.abs(prices - before)))
        is_solved = endings == {Termination.OPTIMAL}
        if not is_solved:  # the cost means nothing, however well the borders agree
            doubt = _WORTHLESS
        status = rule.verdict(iteration, doubt) if is_solved else None
        run.rank(0.0 if status else rule.distance(iteration, doubt))
        if run.latest_is_best:
            worst = iteration.flow_mismatch / border.scales.power
            run.accuracy = doubt.total if status else max(doubt.total, worst)
        if status and not rule.is_worth_waiting(doubt):
            return run.end(status)
        failures = 0 if is_solved else failures + 1
        if failures == _FAILURES or (settings.stabilise and rule.is_deadlocked(run)):
            return run.end(Status.STALLED, suspect=True)
        if halted := run.watch.halt():
            return run.end(Status.CONVERGED if run.best_error == 0 else halted)
    if run.best_error == 0:
        return run.end(Status.CONVERGED)
    return run.end(Status.ITERATION_LIMIT, suspect=rule.is_stuck(run))
