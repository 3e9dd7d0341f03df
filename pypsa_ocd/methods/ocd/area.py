"""An area's side of `ocd`: it solves its own market under the terms that its neighbours set."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.methods.ocd.proximal import ProximalTerm, border_values, solve_with_term
from pypsa_ocd.optim.backends import ClarabelSolver, Termination
from pypsa_ocd.optim.problem import SolutionRequest
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales


@dataclass(frozen=True, eq=False)
class TieRows:
    """To an area, in the undamped form: hold `rows` · v = `limit`, and add `price` · v to its cost.

    Violating a row costs `penalty` per MW. `anchors` lists the potentials in whose island the area
    fixes its reference bus at 0.
    """

    rows: np.ndarray
    limit: np.ndarray
    price: np.ndarray
    penalty: np.ndarray
    anchors: np.ndarray
    keep: bool


@dataclass(frozen=True, eq=False)
class BorderValues:
    """From an area: its border values and its own cost.

    In the undamped form it adds its rows' multipliers, and by how much it violated them.
    """

    values: np.ndarray
    cost: float
    termination: Termination
    multipliers: np.ndarray | None = None
    slack: float = 0.0


class OcdArea:
    """Holds one area's market, and its latest and its best solution."""

    def __init__(self, area: Any) -> None:
        self._market: Subproblem = area.block
        programme = self._market.programme
        self._latest = self._best = Solution(
            np.full((len(programme.columns), max(programme.scenarios, 1)), np.nan),
            np.full((len(programme.rows), max(programme.scenarios, 1)), np.nan),
        )

    def calibrate(self, scales: Scales) -> None:
        """Note the scales of the whole market."""
        self._scales = scales

    def solve_proximal(self, term: ProximalTerm) -> BorderValues:
        """Solve the market with a proximal term."""
        found, termination = solve_with_term(self._market, term, self._latest, self._scales)
        return self._reply(found, termination, term.keep)

    def solve_with_tie_rows(self, terms: TieRows) -> BorderValues:
        """Solve the market with elastic tie rows."""
        result = ClarabelSolver(self._with_rows(terms), self._scales).solve()
        slacks = result.solution.values[len(self._flat.cost) :]
        duals = result.solution.duals[len(self._flat.row_lower) :]
        found = self._market.programme.unflatten(result.solution)
        reply = self._reply(found, result.termination, terms.keep)
        multipliers = -duals.reshape(terms.limit.shape)
        return replace(reply, multipliers=multipliers, slack=float(slacks.max(initial=0)))

    def solution(self, request: SolutionRequest) -> Solution:
        return self._latest if request.latest else self._best

    def state(self) -> Any:
        return self._latest, self._best

    def resume(self, state: Any) -> None:
        self._latest, self._best = state

    def _reply(self, found: Solution, termination: Termination, keep: bool) -> BorderValues:
        if keep:
            self._best = self._latest
        self._latest, cost = found, self._market.programme.objective(found.values)
        return BorderValues(border_values(self._market, found), cost, termination)

    @cached_property
    def _flat(self) -> FlatProgramme:
        return self._market.programme.flat()

    def _with_rows(self, terms: TieRows) -> FlatProgramme:
        market, flat, count = self._market, self._flat, terms.limit.size
        border = market.flat_positions(market.coupled)
        picked = (np.ones(border.size), (np.arange(border.size), border.ravel()))
        selector = sparse.csr_array(picked, (border.size, len(flat.cost)))
        rows = sparse.kron(sparse.eye_array(len(border)), sparse.csr_array(terms.rows))
        elastic = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)])
        cost, lower, upper = flat.cost.copy(), flat.lower.copy(), flat.upper.copy()
        cost[border] += terms.price
        anchors = market.flat_positions(market.references)[:, terms.anchors]
        lower[anchors] = upper[anchors] = 0
        return FlatProgramme(
            np.r_[cost, np.tile(terms.penalty.ravel(), 2)],
            np.r_[flat.curvature, np.zeros(2 * count)],
            np.r_[lower, np.zeros(2 * count)],
            np.r_[upper, np.full(2 * count, np.inf)],
            sparse.block_array([[flat.matrix, None], [rows @ selector, elastic]], format="csr"),
            np.r_[flat.row_lower, terms.limit.ravel()],
            np.r_[flat.row_upper, terms.limit.ravel()],
        )
