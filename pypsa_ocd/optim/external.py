"""Solving all blocks as one model, by Clarabel or a solver of linopy's, and checking the answer."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.optim.backends import BackendResult, Termination, is_clarabel, run_solver
from pypsa_ocd.optim.problem import Block, Coupling, SolutionRequest, SolveResult
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.residuals import TOLERANCE, relative_errors
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.executor import Executor

_FEASIBLE, _INTEGER_FEASIBLE = 1e-9, 1e-5  # relative violations that count as none
# A factor on the cost scale, and Clarabel's options. They are tried until one passes the check.
_TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
_ATTEMPTS: list[tuple[float, Mapping[str, Any]]] = [
    (1.0, {}),
    (1.0, {**_TIGHT, "static_regularization_constant": 1e-10}),
    (1.0, {**_TIGHT, "equilibrate_enable": False}),  # as when an outage forces a flow to zero
    (100.0, {**_TIGHT, "equilibrate_enable": False}),
    (0.01, _TIGHT),
]
# Clarabel copes with costs up to so many times the cost scale. If there are larger ones, such as
# 1e9 for unserved load, and it fails, the scale rises in steps of the second factor.
_COST_RANGE, _COST_STEP = 1e4, 100.0
_AT_BOUND = 1e-8  # of a typical value
_GAVE_UP = {Termination.FAILED, Termination.ITERATION_LIMIT}
_FINAL = Termination.OPTIMAL, Termination.TIME_LIMIT


@dataclass(frozen=True)
class ExternalSolver:
    """A solver's `name`, which is Clarabel's by default, its `options`, and a limit in seconds."""

    name: str | None = None
    options: Mapping[str, Any] | None = None
    time_limit: float = np.inf


@dataclass(frozen=True, eq=False)
class ExportedBlock:
    """A block's deterministic equivalent, and the indices of its coupled columns in that."""

    flat: FlatProgramme
    coupled: np.ndarray


class FlatBlock:
    """The worker that solves a block on its host, or exports it to be joined with others."""

    def __init__(self, holder: Any) -> None:
        self._block: Block = holder.block

    def solve(self, arguments: tuple[ExternalSolver, Scales]) -> SolveResult:
        result, self._solution = _solve(self._block.flat(), *arguments)
        return result

    def export(self) -> ExportedBlock:
        return ExportedBlock(self._block.flat(), self._block.flat_positions(self._block.coupled))

    def store(self, solution: Solution) -> None:
        self._solution = solution

    def solution(self, _: SolutionRequest) -> Solution:
        return self._block.programme.unflatten(self._solution)


def solve_externally(
    blocks: Executor, coupling: Coupling, scales: Scales, settings: ExternalSolver
) -> SolveResult:
    """Solve a single block on its host, and several in this process, joined into one programme."""
    with blocks.spawn(FlatBlock) as workers:
        if len(blocks.names) == 1 and not len(coupling.unit):
            (result,) = workers.call(FlatBlock.solve, (settings, scales)).values()
        else:
            parts = workers.call(FlatBlock.export)
            result, solution = _solve(join_blocks(parts, coupling), settings, scales)
            flats = [part.flat for part in parts.values()]
            values = np.split(solution.values, np.cumsum([len(flat.cost) for flat in flats]))
            duals = np.split(solution.duals, np.cumsum([len(flat.row_lower) for flat in flats]))
            solutions = dict(zip(parts, map(Solution, values, duals), strict=False))
            workers.call(FlatBlock.store, solutions)
        workers.publish(FlatBlock.solution, SolutionRequest(latest=True))
    return result


def join_blocks(parts: Mapping[str, ExportedBlock], coupling: Coupling) -> FlatProgramme:
    """Return one programme of all blocks, with the coupling rows last."""
    flats, count = [part.flat for part in parts.values()], math.prod(coupling.shape)
    rows, selectors = np.arange(count).reshape(coupling.shape), []
    for name, part in parts.items():
        at = rows[:, coupling.rows[name]].ravel(), part.coupled.ravel()
        selectors.append(sparse.csr_array((np.ones(len(at[0])), at), (count, len(part.flat.cost))))

    def joined(attr: str) -> np.ndarray:
        return np.concatenate([getattr(flat, attr) for flat in flats])

    offsets = np.cumsum([0, *(len(flat.cost) for flat in flats)])
    integer = np.concatenate([offsets[i] + flat.integer for i, flat in enumerate(flats)])
    cost, curvature, lower, upper = map(joined, ("cost", "curvature", "lower", "upper"))
    diagonal = sparse.block_diag([flat.matrix for flat in flats])
    matrix = sparse.vstack([diagonal, sparse.hstack(selectors)], "csr")
    row_lower, row_upper = (np.pad(joined(attr), (0, count)) for attr in ("row_lower", "row_upper"))
    return FlatProgramme(cost, curvature, lower, upper, matrix, row_lower, row_upper, integer)


def _solve(
    flat: FlatProgramme, settings: ExternalSolver, scales: Scales
) -> tuple[SolveResult, Solution]:
    """Solve, and return the best answer. Only one that passes the check counts as optimal."""
    if len(flat.integer):
        return _solve_integer(flat, settings, scales)
    answers = _Attempts(flat, settings, scales).answers()
    return min(
        answers, key=lambda pair: (pair[0].termination != Termination.OPTIMAL, pair[0].error)
    )


class _Attempts:
    """Solves a programme in one way after another. The user's options always take precedence."""

    def __init__(self, flat: FlatProgramme, settings: ExternalSolver, scales: Scales) -> None:
        self._flat, self._settings, self._scales = flat, settings, scales
        self._deadline = perf_counter() + settings.time_limit

    def answers(self) -> Iterator[tuple[SolveResult, Solution]]:
        """Yield checked answers, until no further attempt is worth making.

        A cost near 0 passes the check only against a floor, so it gets one tighter solve.
        """
        can_retry, endings = is_clarabel(self._settings.name), set()
        for tried, (factor, options) in enumerate(_ATTEMPTS if can_retry else _ATTEMPTS[:1]):
            result, solution = self._checked(self._run(self._flat, factor, options))
            yield result, solution
            endings.add(result.termination)
            is_optimal = result.termination == Termination.OPTIMAL
            wants_retry = not tried and is_optimal and self._scales.is_negligible(result.cost)
            if endings != {Termination.FAILED} and not wants_retry:
                break
        widest, factor = np.abs(self._flat.cost).max(initial=0) / self._scales.cost, 1.0
        while can_retry and widest > max(_COST_RANGE, factor) and endings.isdisjoint(_FINAL):
            result, solution = self._checked(self._run_capped(factor))
            yield result, solution
            if result.termination == Termination.INFEASIBLE:  # now no huge cost is to blame
                return
            endings.add(result.termination)
            factor *= _COST_STEP
        # The simplex method needs no interior, and copes with values a billion times apart.
        is_our_choice = self._settings.name is None and not self._settings.options
        if is_our_choice and endings <= _GAVE_UP and not self._flat.curvature.any():
            yield self._checked(run_solver(self._flat, self._scales, "highs", self._time_left()))

    def _time_left(self) -> dict[str, float]:
        left = max(self._deadline - perf_counter(), 0.0)
        return {"time_limit": left} if left < np.inf else {}

    def _run(self, flat: FlatProgramme, factor: float, options: Mapping[str, Any]) -> BackendResult:
        scales = replace(self._scales, cost=self._scales.cost * factor)
        options = {**self._time_left(), **options, **(self._settings.options or {})}
        return run_solver(flat, scales, self._settings.name, options)

    def _run_capped(self, factor: float) -> BackendResult:
        """Solve with the costs capped at what Clarabel copes with, on a larger cost scale.

        If each capped variable ends at its cheaper bound, the answer holds for the true costs too.
        It is put exactly there, as its true cost would magnify the solver's noise.
        """
        flat, cap = self._flat, _COST_RANGE * factor * self._scales.cost
        answer = self._run(replace(flat, cost=flat.cost.clip(-cap, cap)), factor, _TIGHT)
        x, cheaper = answer.solution.values, np.where(flat.cost > 0, flat.lower, flat.upper)
        is_near = np.abs(x - cheaper) <= _AT_BOUND * self._scales.primal
        values = np.where(is_near & (np.abs(flat.cost) > cap), cheaper, x)
        return replace(answer, solution=replace(answer.solution, values=values))

    def _checked(self, answer: BackendResult) -> tuple[SolveResult, Solution]:
        flat, termination, message = self._flat, answer.termination, answer.message
        violation, gap = relative_errors(flat, answer.solution, self._scales)
        error = max(violation, gap)
        if error <= TOLERANCE and termination == Termination.FAILED:
            termination = Termination.OPTIMAL
        elif error > TOLERANCE and termination == Termination.OPTIMAL:
            termination = Termination.FAILED
            message += f", but with a relative error of {error:.0e}"
        cost = flat.objective(answer.solution.values.clip(flat.lower, flat.upper))
        result = SolveResult(termination, cost, error, violation <= _FEASIBLE, message)
        return result, answer.solution


def _solve_integer(
    flat: FlatProgramme, settings: ExternalSolver, scales: Scales
) -> tuple[SolveResult, Solution]:
    """Solve with integer columns, by HiGHS in place of Clarabel. The answer has no duals."""
    name, options = settings.name, settings.options or {}
    if is_clarabel(name):
        name, options = "highs", {key: options[key] for key in options.keys() & {"time_limit"}}
    if settings.time_limit < np.inf:
        options = {"time_limit": max(settings.time_limit, 0.0), **options}
    answer = run_solver(flat, scales, name, options)
    is_found = relative_errors(flat, answer.solution, scales)[0] <= _INTEGER_FEASIBLE
    cost = flat.objective(answer.solution.values) if is_found else np.nan
    result = SolveResult(answer.termination, cost, 0.0, is_found, answer.message, answer.bound)
    return result, answer.solution
