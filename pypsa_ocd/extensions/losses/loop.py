"""Clearing again and again, until each day-ahead loss equals the expected real-time loss.

The first round leaves the day-ahead losses free. That relaxes every later round, so it is
infeasible only if the market is, and its bound holds for them all. With a certain forecast it finds
the deterministic optimum. A lossless start would not do: a schedule that buys too few losses can
hold the flows down to them, and that is a fixed point too, at a higher cost.

Later rounds may miss their targets at a penalty, so that none is infeasible on the way.
"""

from dataclasses import replace

import numpy as np

from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.extensions.losses.acceleration import GramAnderson
from pypsa_ocd.extensions.losses.area import AreaLosses, LossResiduals, LossTargets, Statuses
from pypsa_ocd.extensions.losses.tables import MARGINAL_LOSS
from pypsa_ocd.methods import method_class
from pypsa_ocd.methods.border import power_tolerance
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.runtime.groups import Group

_MAX_ROUNDS, _MAX_SEARCHES = 30, 4  # for one commitment; and the searches for a better one
_BARRIER = 1e-5  # with which a round starts from the last one's solution
_SHARE_OF_TOLERANCE = 0.5  # of what `verify` allows
_COST_TOLERANCE = 1e-7  # a tenth of what the methods may differ by
_GAIN = 1e-4  # the least share of the cost for which another commitment is taken up
_PROGRESS = 0.5  # a round that leaves more of the error than this is slow
# Penalties, in typical prices. Where losses that equal the real-time ones cost nothing extra, a
# target has a wide range of shadow prices, and the low penalty keeps those out of bus prices.
_LOW_PENALTY, _HIGH_PENALTY = 1e-3, 1e3
# Where many flows are optimal, these keep real-time losses from moving from round to round.
_PROXIMAL = 0.0, 1e-4, 1e-3
_SAME_TARGETS = np.zeros(0)


class ExpectedLossLoop(Loop):
    """Solves once if the day-ahead losses follow their curve or are held, and else in rounds."""

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self._areas = self.clearing.areas.attach(AreaLosses)

    def solve(self, request: SolveRequest) -> Run:
        replies = self._areas.call(AreaLosses.start, self.clearing.typical).values()
        rounds = LossRounds(self.inner, self._areas, request)
        if not any(area.to_fix for area in replies):
            return rounds.once()
        is_certain = all(area.certain for area in replies)
        return rounds.to_fixed_point(is_certain, any(area.statuses for area in replies))


class LossRounds:
    """The rounds of one block. `_run` and `_found` are those of the latest."""

    _run: Run
    _found: LossResiduals

    def __init__(self, inner: Loop, areas: Group, request: SolveRequest) -> None:
        self._inner, self._clearing, self._areas = inner, inner.clearing, areas
        self._request, self._rounds, self._proximal = request, 0, _PROXIMAL[0]
        self._penalty = _HIGH_PENALTY

    def once(self) -> Run:
        """Clear a single round."""
        self._solve(self._request)
        return self._result()

    def to_fixed_point(self, is_certain: bool, has_statuses: bool) -> Run:
        """Clear until the losses settle. If they do not, the run's status says so."""
        if is_certain:
            self._penalty, self._proximal = _LOW_PENALTY, _PROXIMAL[1]
        self._solve(
            replace(self._request, rough=not (is_certain or has_statuses), provisional=True)
        )
        if self._can_go_on():
            if has_statuses and self._run.bound is not None:
                self._commit()
            else:
                self._iterate(Statuses.FREE)
        if self._run.status.converged and not self._is_settled():
            self._run.end(Status.ITERATION_LIMIT).message = (
                f"after {self._rounds} rounds, a day-ahead loss is still "
                f"{self._found.error:.3g} MW from the expected one"
            )
        return self._result()

    def _iterate(self, statuses: Statuses, weights: np.ndarray | None = None) -> bool:
        """Move the targets towards the expected losses, and tell whether they settle."""
        anderson, weights = GramAnderson(), np.ones(1) if weights is None else weights
        before = np.inf
        for _ in range(_MAX_ROUNDS):
            if not self._clear(LossTargets(weights, self._penalty, self._proximal, statuses)):
                return False
            found = self._found
            statuses = Statuses.AS_BEFORE if statuses == Statuses.LATEST else statuses
            anderson.add(found.products)
            is_slow = anderson.residual > _PROGRESS * before
            is_exact = found.worth <= self._cost_tolerance()
            if self._is_settled() and (is_exact or is_slow):
                return True
            weights, before = anderson.weights(), anderson.residual
            if found.missed > self._tolerance() and self._penalty == _LOW_PENALTY:
                self._penalty, self._proximal, before = _HIGH_PENALTY, _PROXIMAL[0], np.inf
                anderson.restart()
            elif found.missed > max(10 * anderson.residual, self._tolerance()):
                if statuses != Statuses.FREE:
                    return False
                self._penalty = np.inf  # if no schedule has these losses, the error says why
            elif is_slow and self._proximal < _PROXIMAL[-1]:
                self._proximal = _PROXIMAL[_PROXIMAL.index(self._proximal) + 1]
                weights, before = np.ones(1), np.inf
                anderson.restart()
        return self._is_settled()

    def _commit(self) -> None:
        """Settle the losses with the statuses held, and then search again at those losses.

        Two commitments may each be the better at the other's losses. The cheaper one then stands,
        and the bound at its own losses shows the gap.
        """
        first, least, status = self._run.bound, self._run.cost, self._run.status
        assert first is not None
        cheapest = np.inf
        for left in reversed(range(_MAX_SEARCHES)):
            is_settled, cost = self._iterate(Statuses.LATEST), self._run.cost
            gain, bound = _GAIN * abs(cost), first
            if not self._can_go_on() or (is_settled and cost <= least + gain):
                break
            is_stuck = not is_settled and self._found.missed > self._tolerance()
            if not self._search(np.inf if is_stuck and not left else _HIGH_PENALTY):
                break
            is_better, status = self._run.cost < cost - gain, self._run.status
            if is_settled and (not is_better or not left or cost <= cheapest + gain < np.inf):
                bound = max(first, self._run.bound or first)
                status = Status.CONVERGED if is_better and status.converged else status
                self._iterate(Statuses.AS_BEFORE, _SAME_TARGETS)
                break
            cheapest = min(cheapest, cost if is_settled else np.inf)
            status = Status.CONVERGED  # the search's proof was for other losses than the next
        else:
            self._iterate(Statuses.LATEST)
        self._run.bound = min(bound, self._run.cost)
        if self._run.status.converged:
            self._run.end(status if status.converged else Status.CONVERGED)

    def _search(self, penalty: float) -> bool:
        """Look for a commitment at the present targets, and tell whether a round can follow."""
        self._clearing.accept(self._run)  # this stands if the search is cut short without one
        try:
            return self._clear(LossTargets(_SAME_TARGETS, penalty, 0.0, Statuses.FREE), search=True)
        except RuntimeError:
            if not (halted := self._clearing.runner.halt()):
                raise
            self._run.end(halted)
            return False

    def _clear(self, order: LossTargets, search: bool = False) -> bool:
        """Clear a further round, and tell whether another can go on from it."""
        if halted := self._clearing.runner.halt():
            self._run.end(halted)
            return False
        self._clearing.progress.phase(f"round {self._rounds + 1} for the day-ahead losses")
        self._areas.call(AreaLosses.set_targets, order)
        # After a search, the areas' last solution is not its best, and no point to start from.
        barrier = None if self._run.is_accepted else _BARRIER
        is_fixed = order.statuses != Statuses.FREE
        self._solve(
            replace(self._request, barrier=barrier, provisional=search, statuses_fixed=is_fixed)
        )
        return self._can_go_on()

    def _solve(self, request: SolveRequest) -> None:
        run = self._inner.solve(request)
        self._run = run.after(self._run, "loss round") if self._rounds else run
        self._rounds += 1
        areas = self._areas.call(AreaLosses.review).values()
        self._found = LossResiduals(
            max(area.error for area in areas),
            max(area.missed for area in areas),
            sum(area.worth for area in areas),
            np.sum([area.products for area in areas], axis=0),
            sum(area.charges for area in areas),
        )

    def _can_go_on(self) -> bool:
        return self._run.is_usable and not self._run.status.halted

    def _tolerance(self) -> float:
        """Return the MW by which a day-ahead loss may differ from the expected one."""
        mismatch = method_class(self._run.method).tie_tolerance
        allowed = power_tolerance(self._clearing.typical.power) + MARGINAL_LOSS * mismatch
        return _SHARE_OF_TOLERANCE * allowed

    def _cost_tolerance(self) -> float:
        size = self._clearing.border.scales.size_of(self._run.cost)
        return max(_COST_TOLERANCE, self._run.accuracy) * size

    def _is_settled(self) -> bool:
        return self._found.error <= self._tolerance()

    def _result(self) -> Run:
        """Take the surcharge and the penalties out of the latest run's cost and bound."""
        run, charges = self._run, self._found.charges
        run.deduct(charges)
        if run.bound is not None and np.isfinite(charges):
            run.bound -= charges
        return run
