"""`central`: one solver gets the whole market. It is the reference for the other methods."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.data.components import quiet
from pypsa_ocd.methods.border import Border, Subproblem
from pypsa_ocd.methods.messenger import Ask, Messenger
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.optim.backends import Termination, open_solver
from pypsa_ocd.optim.external import relative_errors
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales

# The check only estimates the error, so it allows half of the 1e-6 that "optimal" promises.
_PROMISED, _FEASIBLE, _WHOLE_VIOLATION = 5e-7, 1e-9, 1e-5
# Clarabel's unit of cost and its options, in turn, for as long as its answer fails the check.
_TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
_ATTEMPTS: list[tuple[float, Mapping[str, Any]]] = [
    (1.0, {}),
    (1.0, {**_TIGHT, "static_regularization_constant": 1e-10}),
    (100.0, {**_TIGHT, "equilibrate_enable": False}),
    (0.01, _TIGHT),
]


@dataclass(frozen=True)
class Central:
    """One model of the whole grid.

    Parameters
    ----------
    solver_name
        "clarabel" (the default), or any solver that linopy knows, such as "highs". Whole
        commitment goes to that solver, or to HiGHS in place of Clarabel.
    solver_options
        Passed on to that solver.
    """

    solver_name: str | None = None
    solver_options: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Disclosure:
    """A whole market, and where its border quantities lie in it."""

    flat: FlatProgramme
    border: np.ndarray


@dataclass(frozen=True)
class Order:
    """To the whole grid: the solver, the market's scales, and the seconds that are left."""

    settings: Central
    scales: Scales
    seconds: float


@dataclass(frozen=True)
class Verdict:
    """How the solver ended, at what cost, and the relative error that a check found."""

    ending: Termination
    words: str
    cost: float
    error: float
    is_feasible: bool
    bound: float = -np.inf


class OpenBook:
    """The side of the whole grid.

    Where a user's own constraints are given by area, each must see only its area's network. So
    areas are then built apart, and hand their markets over to be joined.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem

    def solve(self, order: Order) -> Verdict:
        verdict, solution = _solve(order, self._subproblem.written_out())
        self.accept(solution)
        return verdict

    def disclose(self, _: Ask) -> Disclosure:
        own = self._subproblem
        return Disclosure(own.written_out(), own.flat(own.border))

    def accept(self, solution: Solution) -> None:
        self._solution = self._subproblem.programme.unflatten(solution)

    def solution(self, latest: bool) -> Solution:
        return self._solution


def run_central(settings: Central, run: Run) -> Run:
    """Solve the whole grid's market where it lives, or else all areas' markets as one."""
    messenger, border, watch = run.messenger, run.border, run.watch
    order = Order(settings, border.scales, watch.seconds_left())
    watch.phase("solving centrally")
    messenger.open(OpenBook)
    if len(messenger.areas) == 1 and not border.quantities:
        (verdict,) = messenger.ask_all(OpenBook.solve, order).values()
    else:
        verdict = _solve_joined(order, messenger, border)
    run.log(verdict.cost, np.zeros(border.shape), np.zeros(border.shape))
    run.rank(0.0)
    run.words, run.accuracy = f"{verdict.ending}: {verdict.words}", verdict.error
    run.bound = verdict.bound
    run.was_feasible = verdict.is_feasible and verdict.ending == Termination.FAILED
    statuses = {
        Termination.OPTIMAL: Status.OPTIMAL,
        Termination.LIMIT: Status.ITERATION_LIMIT,
        Termination.TIME_LIMIT: Status.TIME_LIMIT,
        Termination.FAILED: Status.STALLED,
    }
    status = statuses.get(verdict.ending) if np.isfinite(verdict.cost) else None
    return run.end(status or Status.FAILED, suspect=status in (None, Status.STALLED))


def _solve(order: Order, flat: FlatProgramme) -> tuple[Verdict, Solution]:
    """Solve; unless the user tuned the solver, only a checked answer counts as optimal.

    A cost near 0 passes the check only against a floor, so it gets one tighter solve.
    """
    name, given = order.settings.solver_name, order.settings.solver_options
    if len(flat.whole):
        return _solve_whole(order, flat)
    deadline, found = perf_counter() + order.seconds, []
    for unit, options in (
        [(1.0, given or {})] if given or name not in (None, "clarabel") else _ATTEMPTS
    ):
        if deadline < np.inf:
            options = {"time_limit": max(deadline - perf_counter(), 0.0), **options}
        with nullcontext() if name is None else quiet():
            answer = open_solver(
                flat, replace(order.scales, price=order.scales.price * unit), name, options
            ).solve()
        ending, words = answer.ending, answer.words
        violation, gap = relative_errors(flat, answer.solution, order.scales)
        error = max(violation, gap)
        if error <= _PROMISED and ending == Termination.FAILED:
            ending = Termination.OPTIMAL
        elif error > _PROMISED and ending == Termination.OPTIMAL and not given:
            ending, words = Termination.FAILED, f"{words}, but with a relative error of {error:.0e}"
        cost = flat.objective(answer.solution.values.clip(flat.lower, flat.upper))
        found.append((Verdict(ending, words, cost, error, violation <= _FEASIBLE), answer.solution))
        deserves_more = order.scales.is_negligible(cost) and ending == Termination.OPTIMAL
        has_answer = any(verdict.ending != Termination.FAILED for verdict, _ in found)
        if has_answer and (len(found) > 1 or not deserves_more):
            break
    return min(found, key=lambda pair: (pair[0].ending != Termination.OPTIMAL, pair[0].error))


def _solve_whole(order: Order, flat: FlatProgramme) -> tuple[Verdict, Solution]:
    """Clarabel knows no integers, so HiGHS stands in for it. The answer has no prices."""
    name, options = order.settings.solver_name, order.settings.solver_options or {}
    if name is None or name.lower() == "clarabel":
        name, options = "highs", {key: options[key] for key in options.keys() & {"time_limit"}}
    if order.seconds < np.inf:
        options = {"time_limit": max(order.seconds, 0.0), **options}
    with quiet():
        answer = open_solver(flat, order.scales, name, options).solve()
    is_found = relative_errors(flat, answer.solution, order.scales)[0] <= _WHOLE_VIOLATION
    cost = flat.objective(answer.solution.values) if is_found else np.nan
    return Verdict(answer.ending, answer.words, cost, 0.0, is_found, answer.bound), answer.solution


def _solve_joined(order: Order, messenger: Messenger, border: Border) -> Verdict:
    books = messenger.ask_all(OpenBook.disclose, Ask())
    verdict, solution = _solve(order, _join(books, border))
    flats = [book.flat for book in books.values()]
    values = np.split(solution.values, np.cumsum([len(own.cost) for own in flats]))
    duals = np.split(solution.duals, np.cumsum([len(own.row_lower) for own in flats]))
    messenger.ask(OpenBook.accept, dict(zip(books, map(Solution, values, duals), strict=False)))
    return verdict


def _join(books: Mapping[str, Disclosure], border: Border) -> FlatProgramme:
    flats = [book.flat for book in books.values()]
    rows = np.arange(border.origin.size).reshape(border.shape)
    selectors = [
        sparse.csr_array(
            (np.ones(book.border.size), (own.ravel(), book.border.ravel())),
            (rows.size, len(book.flat.cost)),
        )
        for book, own in zip(books.values(), border.share_out(rows).values(), strict=True)
    ]
    firsts = np.cumsum([0, *(len(own.cost) for own in flats)])
    blocks = sparse.block_diag([own.matrix for own in flats])
    return FlatProgramme(
        np.concatenate([own.cost for own in flats]),
        np.concatenate([own.curvature for own in flats]),
        np.concatenate([own.lower for own in flats]),
        np.concatenate([own.upper for own in flats]),
        sparse.vstack([blocks, sparse.hstack(selectors)], "csr"),
        np.concatenate([*(own.row_lower for own in flats), np.zeros(rows.size)]),
        np.concatenate([*(own.row_upper for own in flats), np.zeros(rows.size)]),
        np.concatenate([first + own.whole for first, own in zip(firsts, flats, strict=False)]),
    )
