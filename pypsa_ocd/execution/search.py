"""Finding a whole commitment: fix the surest statuses, clear again, and undo what fails.

Each step of such a dive leaves two alternatives open, which together hold every commitment that
the step gave up. So the search, given time, finds one wherever one exists.
"""

from collections.abc import Mapping
from itertools import chain
from math import ceil

import numpy as np

from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.execution.choices import Aim, Fractions
from pypsa_ocd.execution.operator import Operator
from pypsa_ocd.execution.rounds import Entry, Rounds
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.methods.team import Ask
from pypsa_ocd.solvers.backends import Ending

Fixings = Mapping[Entry, float]
_WHOLE = 0.01  # a status this near to 0 or 1 is rounded
_CLOSE, _GAIN = 1e-3, 1e-4  # a gap that ends the search, and the least gain worth looking for
# Clearings: the most for a first commitment, and for a better one; the latter are also held to so
# many variables in all.
_FOR_ANY, _FOR_BETTER, _VARIABLES = 300, 40, 500_000
# At the first step and from one to the next: the share of the units that is rounded, and the
# status from which a unit is switched on. Rounding down only passes a fraction to the next unit.
_SHARE, _THRESHOLD = (1 / 3, 0.1), (0.5, -0.05)
_BAND = 0.2  # a unit's statuses within this of its highest are switched on together


class Search:
    """Serves one block. The areas keep the best whole commitment, with its prices."""

    def __init__(self, rounds: Rounds, variables: int) -> None:
        self._rounds, self._crew = rounds, rounds.crew
        self._budget = min(_FOR_BETTER, _VARIABLES // max(variables, 1))
        self._runs: list[Run] = []
        self._best: Run | None = None
        self._open: list[tuple[float, Fixings]] = []

    def by_solver(self) -> Run:
        """Hand the market to a solver for integers."""
        found = self._clear({}, Aim.WHOLE)
        if found is None or found.status == Status.FAILED:
            self._relax()  # if that fails too, it says where
            raise self._nothing(proven=found is None or found.words.startswith(Ending.INFEASIBLE))
        self._complete()
        if (best := self._result(found.bound)).status.converged:
            return best.end(found.status)
        return best

    def by_diving(self) -> Run:
        """Search with the method itself."""
        bound = self._relax().cost
        if not _moves(self._fractions(), 0):
            self._complete()
        self._open, halted = [(bound, {})], None
        while self._open and not self._is_done(bound) and not (halted := self._rounds.halt()):
            # Without a commitment the last step is undone, and else the most promising.
            at = int(np.argmin([cost for cost, _ in self._open])) if self._best else -1
            cost, fixed = self._open.pop(at)
            if self._promises(cost):
                self._dive(fixed)
        best = self._result(bound)
        return best.end(halted or (Status.CONVERGED if best.status.converged else best.status))

    def _relax(self) -> Run:
        run = self._rounds.clear(self._rounds.fixing({}, Aim.RELAXED))
        self._runs.append(run)
        if not run.is_usable:
            raise RuntimeError(
                f"No whole commitment was found: the relaxed market ended as '{run.status}'."
            )
        return run

    def _dive(self, fixed: Fixings) -> None:
        run, depth = self._try(fixed), 0
        while run and not self._rounds.halt():
            fractions, cost = self._fractions(), run.cost
            if not (moves := _moves(fractions, depth)):
                if not self._complete() and (worst := _least_whole(fractions, fixed)):
                    self._open += [(cost, {**fixed, worst: value}) for value in (0.0, 1.0)]
                return
            (entry, value), *_ = moves[0].items()
            self._open.append((cost, {**fixed, entry: 1 - value}))
            count, trials = ceil(len(moves) * min(_SHARE[0] + _SHARE[1] * depth, 1)), []
            while count:
                trials.append(dict(chain.from_iterable(own.items() for own in moves[:count])))
                count //= 2
            for step in [own for own in trials if len(own) > 1] + [{entry: value}]:
                if run := self._try({**fixed, **step}):
                    break
            if len(step) > 1:
                self._open.append((cost, {**fixed, entry: value}))
            fixed, depth = {**fixed, **step}, depth + 1

    def _try(self, fixed: Fixings) -> Run | None:
        """Return the run, unless it failed or cannot lead to a better commitment."""
        if len(self._runs) >= _FOR_ANY or (self._best and len(self._runs) >= self._budget):
            self._open.append((np.inf, fixed))
            return None
        run = self._clear(fixed, Aim.NUDGED)
        return run if run and run.is_usable and self._promises(run.cost) else None

    def _complete(self) -> bool:
        """Clear with all statuses rounded, and have the areas keep that if it is the best."""
        run = self._clear({}, Aim.ROUNDED)
        if run is None or not run.is_usable:
            return False
        if self._best is None or run.cost < self._best.cost:
            self._crew.tell_all(Operator.keep, Ask())
            self._best = run
        return True

    def _clear(self, fixed: Fixings, aim: Aim) -> Run | None:
        if run := self._rounds.attempt(self._rounds.fixing(fixed, aim), aim):
            self._runs.append(run)
        return run

    def _fractions(self) -> dict[str, Fractions]:
        return self._crew.tell_all(Operator.fractions, Ask())

    def _promises(self, cost: float) -> bool:
        return self._best is None or cost < self._best.cost - _GAIN * abs(self._best.cost)

    def _is_done(self, bound: float) -> bool:
        if self._best is None:
            return len(self._runs) >= _FOR_ANY
        is_close = self._best.cost - bound <= _CLOSE * abs(self._best.cost)
        return is_close or len(self._runs) >= self._budget

    def _result(self, bound: float) -> Run:
        if (best := self._best) is None:
            raise self._nothing(proven=False)
        for run in reversed(self._runs):
            best = best if run is best else best.after(run)
        best.bound = bound
        return best

    def _nothing(self, proven: bool) -> RuntimeError:
        hint = "Check minimum outputs, minimum times and ramps, or use commitment='linear'."
        if proven:
            return InfeasibleError(f"The market clears, but with no whole commitment. {hint}")
        if self._open or self._rounds.halt():
            return RuntimeError(
                f"No whole commitment was found in {len(self._runs)} clearings, though one may "
                "exist. method='central' searches further."
            )
        return InfeasibleError(
            f"No whole commitment was found, in {len(self._runs)} clearings. {hint}"
        )


def _moves(fractions: Mapping[str, Fractions], depth: int) -> list[dict[Entry, float]]:
    """Return a way to round each unit that is not whole, the surest first."""
    threshold, found = _THRESHOLD[0] + _THRESHOLD[1] * depth, []
    for area, own in fractions.items():
        is_open = np.abs(own.values - own.values.round()) > _WHOLE
        for unit in np.unique(own.units[is_open]):
            at = np.flatnonzero(is_open & (own.units == unit))
            at = at[np.argsort(-own.values[at], kind="stable")]
            top = own.values[at[0]]
            if is_on := top >= threshold:
                at = at[own.values[at] >= max(top - _BAND, threshold)]
            move = {(area, entry): float(is_on) for entry in own.entries[at].tolist()}
            found.append((top if is_on else 1 - top, move))
    return [move for _, move in sorted(found, key=lambda pair: -pair[0])]


def _least_whole(fractions: Mapping[str, Fractions], fixed: Fixings) -> Entry | None:
    distances = {
        (area, entry): min(value, 1 - value)
        for area, own in fractions.items()
        for entry, value in zip(own.entries.tolist(), own.values.tolist(), strict=True)
        if (area, entry) not in fixed
    }
    return max(distances, key=distances.__getitem__, default=None)
