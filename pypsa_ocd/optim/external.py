"""Solving all blocks as one model, by Clarabel or a solver of linopy's, and checking the answer.

A solver's tolerances are relative to its largest numbers, so one limit of 1e9 loosens them all.
The check is therefore made in the programme's own units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.optim.backends import Termination, run_solver
from pypsa_ocd.optim.problem import Block, Coupling, SolutionRequest, SolveResult
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.executor import Executor

_TOLERANCE = 5e-7  # half of the 1e-6 that "optimal" promises, as the check is only an estimate
_FEASIBLE, _INTEGER_FEASIBLE = 1e-9, 1e-5  # relative violations that count as none
_MAX_DISTANCE = 10.0  # times a value's size; a limit further off counts as this far in the gap
# A factor on the cost scale, and Clarabel's options. They are tried until one passes the check.
_TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
_ATTEMPTS: list[tuple[float, Mapping[str, Any]]] = [
    (1.0, {}),
    (1.0, {**_TIGHT, "static_regularization_constant": 1e-10}),
    (100.0, {**_TIGHT, "equilibrate_enable": False}),
    (0.01, _TIGHT),
]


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
    """Solve; unless the user tuned the solver, only a checked answer counts as optimal.

    A cost near 0 passes the check only against a floor, so it gets one tighter solve.
    """
    if len(flat.integer):
        return _solve_integer(flat, settings, scales)
    name, tuning, deadline = settings.name, settings.options, perf_counter() + settings.time_limit
    attempts = [(1.0, tuning or {})] if tuning or name not in (None, "clarabel") else _ATTEMPTS
    found = []
    for factor, options in attempts:
        if deadline < np.inf:
            options = {"time_limit": max(deadline - perf_counter(), 0.0), **options}
        answer = run_solver(flat, replace(scales, cost=scales.cost * factor), name, options)
        termination, message = answer.termination, answer.message
        violation, gap = _relative_errors(flat, answer.solution, scales)
        error = max(violation, gap)
        if error <= _TOLERANCE and termination == Termination.FAILED:
            termination = Termination.OPTIMAL
        elif error > _TOLERANCE and termination == Termination.OPTIMAL and not tuning:
            termination = Termination.FAILED
            message += f", but with a relative error of {error:.0e}"
        cost = flat.objective(answer.solution.values.clip(flat.lower, flat.upper))
        result = SolveResult(termination, cost, error, violation <= _FEASIBLE, message)
        found.append((result, answer.solution))
        wants_retry = scales.is_negligible(cost) and termination == Termination.OPTIMAL
        has_answer = any(result.termination != Termination.FAILED for result, _ in found)
        if has_answer and (len(found) > 1 or not wants_retry):
            break
    return min(found, key=lambda pair: (pair[0].termination != Termination.OPTIMAL, pair[0].error))


def _solve_integer(
    flat: FlatProgramme, settings: ExternalSolver, scales: Scales
) -> tuple[SolveResult, Solution]:
    """Solve with integer columns, by HiGHS in place of Clarabel. The answer has no duals."""
    name, options = settings.name, settings.options or {}
    if name is None or name.lower() == "clarabel":
        name, options = "highs", {key: options[key] for key in options.keys() & {"time_limit"}}
    if settings.time_limit < np.inf:
        options = {"time_limit": max(settings.time_limit, 0.0), **options}
    answer = run_solver(flat, scales, name, options)
    is_found = _relative_errors(flat, answer.solution, scales)[0] <= _INTEGER_FEASIBLE
    cost = flat.objective(answer.solution.values) if is_found else np.nan
    result = SolveResult(answer.termination, cost, 0.0, is_found, answer.message, answer.bound)
    return result, answer.solution


def _relative_errors(flat: FlatProgramme, solution: Solution, scales: Scales) -> list[float]:
    """Return the worst violation of a row over its size, and the duality gap over the cost.

    The gap is Σ |dual| · (distance to its limit) over rows and bounds, plus Σ |dual| · violation.
    """
    x, y = solution.values.clip(flat.lower, flat.upper), solution.duals
    activity, size = flat.matrix @ x, abs(flat.matrix) @ (np.abs(x) + scales.primal)
    excess = np.abs(activity - activity.clip(flat.row_lower, flat.row_upper))
    reduced = flat.cost + flat.curvature * x - y @ flat.matrix
    gap = (
        _slackness(reduced, x, flat.lower, flat.upper, np.abs(x) + scales.primal)
        + _slackness(y, activity, flat.row_lower, flat.row_upper, size)
        + np.abs(y) @ excess
    )
    violation = (excess / np.where(size > 0, size, scales.primal)).max(initial=0)
    return np.nan_to_num([violation, gap / scales.size_of(flat.objective(x))], nan=np.inf).tolist()


def _slackness(
    dual: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: np.ndarray
) -> float:
    distance = np.where(dual > 0, value - lower, upper - value)
    return float(np.abs(dual) @ distance.clip(0, _MAX_DISTANCE * size))
