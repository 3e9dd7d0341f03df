"""One clearing from start to end: agree on the terms, then clear block after block."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Self, TypeVar

import numpy as np

from pypsa_ocd.areas.terms import check_agreement
from pypsa_ocd.data.big_m import agree_on_big_m
from pypsa_ocd.data.options import Options
from pypsa_ocd.data.spans import Span
from pypsa_ocd.engine.agent import Acceptance, AreaAgent, BorderOrigin, Truncation, TypicalValues
from pypsa_ocd.engine.builder import BuildPlan
from pypsa_ocd.engine.lazy_ramps import LazyRamps
from pypsa_ocd.engine.method_runner import MethodRunner, SolveRequest
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.engine.sizing import ProblemSize
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.run import Method, Run, Status
from pypsa_ocd.optim.problem import WorkSplit
from pypsa_ocd.runtime.executor import Executor

Found = TypeVar("Found")
_ROUGH = 1e-5  # the error of a run that only leads to another


class EarlyEndError(Exception):
    """Ends a clearing with the blocks that are done. Its cause, if any, is the failure."""


class Loop:
    """An extension's outer loop. Each method passes its call on to the `inner` loop."""

    def __init__(self, inner: "Loop") -> None:
        self.inner = inner
        self.clearing: Clearing = inner.clearing

    def open(self, span: Span) -> None:
        """Have the areas turn to the next block."""
        self.inner.open(span)

    def solve(self, request: SolveRequest) -> Run:
        """Solve the block. The areas then hold the solution of the run that is returned."""
        return self.inner.solve(request)

    def accept(self, run: Run) -> Run:
        """Make the solution of the last run the block's result, in place of any earlier one."""
        return self.inner.accept(run)

    def enforce_all(self) -> None:
        """Get the areas ready to add all rows at once, for a solver that runs no loop."""
        self.inner.enforce_all()


class Clearing(Loop):
    """The innermost loop, and what all loops share. It keeps a run per block in `runs`."""

    def __init__(
        self, areas: Executor, defaults: Options, progress: Progress, split: WorkSplit | None = None
    ) -> None:
        self.clearing, self.areas, self.progress, self._split = self, areas, progress, split
        self.terms = areas.call(AreaAgent.state_terms)
        check_agreement(self.terms)
        common = next(iter(self.terms.values()))
        self.market, self.options = common.market, defaults.restored(common.rules)
        self.size = size = ProblemSize.of(self.terms, self.options)
        self.spans = self.options.spans(size.snapshots, size.together)
        self.runs: list[tuple[Span, Run]] = []
        self.failure: BaseException | None = None
        self.methods: list[Method] = [Central()]  # until `run` chooses; a user's solver is central

    def install(self) -> Loop:
        """Wrap the extensions' loops around this one, and return the outermost."""
        big_m = {}
        if any(terms.big_m for terms in self.terms.values()):
            big_m = agree_on_big_m(self.areas.call(AreaAgent.state_big_m).values())
        self._plan = BuildPlan(self.size.coupled, big_m)
        return reduce(lambda loop, extension: extension.wrap(loop), reversed(self.options), self)

    def run(self, method: Method | None) -> Self:
        """Clear all snapshots, by "auto" if no method is given. The areas then hold the results."""
        can_split = self._split is not None
        self.runner = MethodRunner(self.areas, method, self.progress, self.size, can_split)
        self.methods = self.runner.methods
        is_lazy = self.methods[0].is_interior_point and self.size.is_slowed_by_ramps()
        self._solver = LazyRamps(self.areas, self.runner) if is_lazy else self.runner
        loop = self.install()
        self.progress.phase("building the market")
        try:
            for span in self.spans:
                loop.open(span)
                with np.errstate(all="ignore"):
                    run = loop.solve(SolveRequest())
                self.runs.append((span, run if run.is_accepted else loop.accept(run)))
        except EarlyEndError as end:
            self.failure = end.__cause__
            self.areas.call(AreaAgent.truncate, Truncation(self.cleared))
        self.progress.note_result()
        self.progress.phase("collecting the results")
        return self

    def open(self, span: Span) -> None:
        declared = self.areas.call(AreaAgent.declare, self._plan)
        border = Border(declared, self.market["voll"], self._split)
        # A limit is a single quantity, which costs little to keep even if only one area has it.
        unshared = (border.sharers == 1) & (border.kind != "limit")
        if border.origin.any() or unshared.any():
            at = border.positions.items()
            origins = {area: BorderOrigin(border.origin[:, i], unshared[i]) for area, i in at}
            border = border.redeclared(self.areas.call(AreaAgent.count_from, origins))
        self.border = border
        self.typical = TypicalValues(border.typical_power, border.typical_price)

    def solve(self, request: SolveRequest) -> Run:
        border, is_enough = self.border, False

        def review(error: float, publish: Callable[[], None]) -> bool:
            nonlocal is_enough
            is_dropped = request.review(error, publish)
            is_enough = request.rough and error <= _ROUGH and not is_dropped
            return is_dropped or is_enough

        if request.amend:
            border = border.redeclared(self.areas.call(AreaAgent.amend, self.typical))
        if request.substitute:
            border = request.substitute(border)
        solver = self.runner if request.substitute else self._solver
        run = solver.solve(border, replace(request, review=review))
        run.is_rough = is_enough
        return run.end(Status.CONVERGED) if is_enough else run

    def enforce_all(self) -> None:
        """Do nothing: the market's own rows are all there."""

    def accept(self, run: Run) -> Run:
        self.areas.call(
            AreaAgent.accept_solution, Acceptance(self.typical.power, self.typical.price)
        )
        run.is_accepted = True
        return run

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

    def name_window(self, span: Span) -> str:
        """Name a span for a message."""
        first, last = (self.market["snapshots"][span.solved[end]] for end in (0, -1))
        return f"the window from '{first}' to '{last}'"
