"""`central`: one solver gets the whole market. It is the reference for the other methods."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.inputs.networks import quiet
from pypsa_ocd.methods.border import Border, Subproblem
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.methods.team import Ask, Team
from pypsa_ocd.solvers.backends import Ending, open_solver
from pypsa_ocd.solvers.programme import Flat, Solution


@dataclass(frozen=True)
class Central:
    """One model of the whole grid.

    Parameters
    ----------
    solver_name
        "clarabel" (the default), or any solver that linopy knows, such as "highs".
    solver_options
        Passed on to that solver.
    """

    solver_name: str | None = None
    solver_options: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Disclosure:
    """A whole market, and where its border quantities lie in it."""

    flat: Flat
    border: np.ndarray


@dataclass(frozen=True)
class Verdict:
    """How the solver ended, and at what cost."""

    ending: Ending
    words: str
    cost: float


class OpenBook:
    """The side of the whole grid.

    Where a user's own constraints are given by area, each must see only its area's network. So
    areas are then built apart, and hand their markets over to be joined.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem

    def solve(self, settings: Central) -> Verdict:
        verdict, solution = _solve(settings, self._subproblem.programme.flat())
        self.accept(solution)
        return verdict

    def disclose(self, _: Ask) -> Disclosure:
        own = self._subproblem
        return Disclosure(own.programme.flat(), own.flat(own.border))

    def accept(self, solution: Solution) -> None:
        self._solution = self._subproblem.programme.unflatten(solution)

    def solution(self, latest: bool) -> Solution:
        return self._solution


def run_central(settings: Central, run: Run) -> Run:
    """Solve the whole grid's market where it lives, or else all areas' markets as one."""
    team, border, watch = run.team, run.border, run.watch
    if (seconds := watch.seconds_left()) < np.inf:
        options = {"time_limit": max(seconds, 0.0), **(settings.solver_options or {})}
        settings = replace(settings, solver_options=options)
    watch.phase("solving centrally")
    team.open(OpenBook)
    if len(team.areas) == 1 and not border.quantities:
        (verdict,) = team.ask_all(OpenBook.solve, settings).values()
    else:
        verdict = _solve_joined(settings, team, border)
    run.log(verdict.cost, np.zeros_like(border.total), np.zeros_like(border.total))
    run.rank(0.0)
    run.words = f"{verdict.ending}: {verdict.words}"
    statuses = {
        Ending.OPTIMAL: Status.OPTIMAL,
        Ending.LIMIT: Status.ITERATION_LIMIT,
        Ending.TIME_LIMIT: Status.TIME_LIMIT,
        Ending.FAILED: Status.STALLED,
    }
    status = statuses.get(verdict.ending) if np.isfinite(verdict.cost) else None
    return run.end(status or Status.FAILED, verdict.ending in (Ending.INFEASIBLE, Ending.FAILED))


def _solve(settings: Central, flat: Flat) -> tuple[Verdict, Solution]:
    with nullcontext() if settings.solver_name is None else quiet():
        answer = open_solver(flat, settings.solver_name, settings.solver_options).solve()
    cost = flat.objective(answer.solution.values)
    return Verdict(answer.ending, answer.words, cost), answer.solution


def _solve_joined(settings: Central, team: Team, border: Border) -> Verdict:
    books = team.ask_all(OpenBook.disclose, Ask())
    verdict, solution = _solve(settings, _join(books, border))
    flats = [book.flat for book in books.values()]
    values = np.split(solution.values, np.cumsum([len(own.cost) for own in flats]))
    duals = np.split(solution.duals, np.cumsum([len(own.row_lower) for own in flats]))
    team.ask(OpenBook.accept, dict(zip(books, map(Solution, values, duals), strict=False)))
    return verdict


def _join(books: Mapping[str, Disclosure], border: Border) -> Flat:
    flats = [book.flat for book in books.values()]
    rows = np.arange(border.total.size).reshape(border.total.shape)
    selectors = [
        sparse.csr_array(
            (np.ones(book.border.size), (own.ravel(), book.border.ravel())),
            (rows.size, len(book.flat.cost)),
        )
        for book, own in zip(books.values(), border.share_out(rows).values(), strict=True)
    ]
    blocks = sparse.block_diag([own.matrix for own in flats])
    return Flat(
        np.concatenate([own.cost for own in flats]),
        np.concatenate([own.curvature for own in flats]),
        np.concatenate([own.lower for own in flats]),
        np.concatenate([own.upper for own in flats]),
        sparse.vstack([blocks, sparse.hstack(selectors)], "csr"),
        np.concatenate([*(own.row_lower for own in flats), border.total.ravel()]),
        np.concatenate([*(own.row_upper for own in flats), border.total.ravel()]),
    )
