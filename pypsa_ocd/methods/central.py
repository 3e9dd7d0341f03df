"""`central`: one solver gets the whole market. It is the reference for the other methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border, Subproblem
from pypsa_ocd.methods.run import Observer, Run, Status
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


class OpenBook:
    """The side of an area that hands its whole market over; usually the area is the whole grid."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem

    def disclose(self, _: Ask) -> Disclosure:
        own = self._subproblem
        return Disclosure(own.programme.flat(), own.flat(own.border))

    def accept(self, solution: Solution) -> None:
        self._solution = self._subproblem.programme.unflatten(solution)

    def solution(self, latest: bool) -> Solution:
        return self._solution


def run_central(settings: Central, team: Team, border: Border, observe: Observer) -> Run:
    """Solve all areas' markets as one, joined by their border rows."""
    run = Run("central", team, border, observe)
    team.open(OpenBook)
    books = team.ask_all(OpenBook.disclose, Ask())
    flat = _join(books, border)
    answer = open_solver(flat, settings.solver_name, settings.solver_options).solve()
    if answer.ending == Ending.UNBOUNDED:
        raise InputError(
            "The market is unbounded: its cost can fall without end. Look for a negative cost on "
            "an asset that is extendable or has no limit."
        )
    flats = [book.flat for book in books.values()]
    values = np.split(answer.solution.values, np.cumsum([len(own.cost) for own in flats]))
    duals = np.split(answer.solution.duals, np.cumsum([len(own.row_lower) for own in flats]))
    team.ask(OpenBook.accept, dict(zip(books, map(Solution, values, duals), strict=False)))
    mismatch = border.mismatch({area: x[books[area].border] for area, x in zip(books, values, strict=False)})
    prices = border.per_mwh(-duals[-1].reshape(border.total.shape))
    run.log(flat.objective(answer.solution.values), mismatch, prices)
    run.rank(0.0)
    run.words = answer.words
    statuses = {Ending.OPTIMAL: Status.OPTIMAL, Ending.LIMIT: Status.ITERATION_LIMIT}
    return run.end(statuses.get(answer.ending, Status.STALLED), answer.ending not in statuses)


def _join(books: Mapping[str, Disclosure], border: Border) -> Flat:
    flats = [book.flat for book in books.values()]
    if len(flats) == 1 and not border.quantities:
        return flats[0]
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
