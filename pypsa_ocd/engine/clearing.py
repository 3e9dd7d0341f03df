"""One clearing from start to end: agree on the terms, then clear block after block."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from pypsa_ocd.areas.terms import check_agreement
from pypsa_ocd.data.big_m import agree_on_big_m
from pypsa_ocd.engine.agent import AreaAgent, BorderOrigin, BuildPlan, Truncation
from pypsa_ocd.engine.method_runner import MethodRunner
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.engine.sizing import ProblemSize
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.extensions.commitment.area import StatusMode
from pypsa_ocd.extensions.commitment.diving import DivingHeuristic
from pypsa_ocd.extensions.horizon.settings import Span, spans
from pypsa_ocd.extensions.security.coordinator import ContingencyCoordinator
from pypsa_ocd.extensions.security.screening import ContingencyScreening
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.methods.messenger import Ask
from pypsa_ocd.methods.run import Run
from pypsa_ocd.runtime.hosts import BaseMessenger

Found = TypeVar("Found")
_FOR_LOSSES = 1e-5  # the barrier from which the second clearing starts at the first one's solution


@dataclass
class Clearing:
    """Clears with a `method`, or with "auto" if it is None, and keeps a run per block.

    If a window fails after others have cleared, the error is kept as the `failure`.
    """

    messenger: BaseMessenger
    method: Method | None
    progress: Progress
    runs: list[tuple[Span, Run]] = field(default_factory=list)
    failure: Exception | None = None

    def clear(self) -> "Clearing":
        """Clear all snapshots. The areas then hold their results."""
        messenger, progress = self.messenger, self.progress
        self.terms = terms = messenger.tell_all(AreaAgent.introduce, Ask())
        check_agreement(terms)
        common, extent = next(iter(terms.values())), ProblemSize.of(terms)
        self._extent = extent
        self.rules, self.snapshots = common.rules, common.market["snapshots"]
        self._attempts = MethodRunner(
            messenger, self.method, progress, extent, common.market["voll"]
        )
        big_m, self._desk = {}, None
        if any(own.big_m for own in terms.values()):
            big_m = agree_on_big_m(messenger.tell_all(AreaAgent.disclose, Ask()).values())
        if self.rules.security:
            progress.phase("finding what each outage does")
            self._desk = ContingencyCoordinator(messenger.sentries)
        progress.phase("building the market")
        plan = BuildPlan(extent.coupled, big_m)
        if self.rules.horizon:
            self._roll(spans(extent.snapshots, self.rules.horizon, self.rules.overlap), plan)
        else:
            self.runs = [
                (own, self._block(plan)) for own in spans(extent.snapshots, extent.together)
            ]
        progress.phase("collecting the results")
        return self

    @property
    def cleared(self) -> int:
        """The number of snapshots that have a result."""
        return sum(span.kept for span, _ in self.runs)

    def deliver(self, result: Found) -> Found:
        """Return a result, or raise the failure that carries it."""
        if self.failure is None:
            return result
        self.failure.result = result  # type: ignore[attr-defined]
        raise self.failure

    def spell(self, span: Span) -> str:
        """Name a window."""
        first, last = (self.snapshots[span.solved[end]] for end in (0, -1))
        return f"the window from '{first}' to '{last}'"

    def _roll(self, windows: list[Span], plan: BuildPlan) -> None:
        for number, span in enumerate(windows, 1):
            self.progress.phase(f"window {number} of {len(windows)}")
            try:
                self.runs.append((span, self._block(plan)))
            except (InfeasibleError, InputError, RuntimeError) as error:
                if type(error) not in (InfeasibleError, InputError, RuntimeError):
                    raise
                kept = f" The error's result holds the {self.cleared:,} snapshots before it."
                error.args = (f"In {self.spell(span)}: {error}{kept if self.runs else ''}",)
                if not self.runs:
                    raise
                self.failure = error
            if self.failure or self.runs[-1][1].status.halted:
                self.messenger.tell_all(AreaAgent.curtail, Truncation(self.cleared))
                return

    def _block(self, plan: BuildPlan) -> Run:
        border = Border(self.messenger.tell_all(AreaAgent.declare, plan))
        if border.origin.any():
            origins = {a: BorderOrigin(own) for a, own in border.share_out(border.origin).items()}
            self.messenger.tell(AreaAgent.count_from, origins)
        rounds = ContingencyScreening(
            self.messenger, self._attempts, self.progress, self.rules, self._desk, border
        )
        with np.errstate(all="ignore"):
            if self.rules.commitment == "integer" or self.rules.transmission_losses:
                return self._choose(rounds)
            return _keep(rounds, rounds.clear())

    def _choose(self, rounds: ContingencyScreening) -> Run:
        """Fix the day-ahead losses at what a lossless schedule leads to, and then the statuses."""
        choices, first = self.messenger.tell_all(AreaAgent.choices, Ask()).values(), None
        relaxed = rounds.fixing({}, StatusMode.RELAXED)
        if any(own.losses for own in choices):
            self.progress.phase("clearing once for the losses")
            first = rounds.clear(relaxed, rough=True)
            self.messenger.tell_all(AreaAgent.learn_losses, Ask())
        if any(own.statuses for own in choices):
            self.progress.phase("looking for a whole commitment")
            search = DivingHeuristic(rounds, self._extent.variables)
            is_exact = self._attempts.is_central and all(own.linear for own in choices)
            run = search.by_solver() if is_exact else search.by_diving()
        elif first and not first.is_usable:
            return _keep(rounds, first)
        else:
            run = _keep(rounds, rounds.clear(relaxed, barrier=_FOR_LOSSES if first else None))
        return run.after(first) if first else run


def _keep(rounds: ContingencyScreening, run: Run) -> Run:
    rounds.keep()
    run.bound = run.cost if run.status.converged else -np.inf
    return run
