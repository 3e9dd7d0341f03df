"""An area's side of `ocd`: it solves its own market under the terms that its neighbours set."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.solvers.backends import Answer, Clarabel, Ending
from pypsa_ocd.solvers.programme import Flat, Solution
from pypsa_ocd.solvers.scales import Scales


@dataclass(frozen=True, eq=False)
class Pull:
    """To an area: add ½ `stiffness` (v − `target`)² on each border value v to its cost.

    The target is the agreed value, shifted by the price over the stiffness. `keep` asks the
    area to keep its previous solution, as the best so far.
    """

    target: np.ndarray
    stiffness: np.ndarray
    keep: bool


@dataclass(frozen=True, eq=False)
class TieRows:
    """To an area, in the paper's form: hold `rows` · v = `limit` and add `price` · v to its cost.

    Breaking a row costs `penalty` per MW. `anchors` are the potentials whose island takes its
    reference bus here.
    """

    rows: np.ndarray
    limit: np.ndarray
    price: np.ndarray
    penalty: np.ndarray
    anchors: np.ndarray
    keep: bool


@dataclass(frozen=True, eq=False)
class Offer:
    """From an area: its border values and its own cost.

    In the paper's form it adds its rows' multipliers, and by how much it broke the rows.
    """

    values: np.ndarray
    cost: float
    ending: Ending
    multipliers: np.ndarray | None = None
    slack: float = 0.0


class OcdArea:
    """Holds one area's solver between iterations."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._programme = subproblem.programme
        self._flat = subproblem.programme.flat()
        self._border = subproblem.flat(subproblem.border)
        self._references = subproblem.flat(subproblem.references)
        self._solver: Clarabel | None = None
        self._first_pull: Pull | None = None
        self._latest = self._kept = Solution(
            np.full(len(self._flat.cost), np.nan), np.full(len(self._flat.row_lower), np.nan)
        )

    def calibrate(self, scales: Scales) -> None:
        """Note the scales of the whole market."""
        self._scales = scales

    def solve_pulled(self, pull: Pull) -> Offer:
        """Solve the stabilised form. Only costs change, so the solver is updated in place."""
        pulled = self._pulled(pull)
        if self._solver is not None:
            self._solver.update(pulled.cost, pulled.curvature)
            if (answer := self._solver.solve()).ending == Ending.OPTIMAL:
                return self._offer(answer, pull.keep)
        # An updated solver keeps the scaling of its first costs, which may no longer suit.
        self._solver, self._first_pull = Clarabel(pulled, self._scales), pull
        return self._offer(self._solver.solve(), pull.keep)

    def solve_held(self, terms: TieRows) -> Offer:
        """Solve the paper's form."""
        answer = Clarabel(self._with_rows(terms), self._scales).solve()
        slacks = answer.solution.values[len(self._flat.cost) :]
        duals = answer.solution.duals[len(self._flat.row_lower) :]
        offer = self._offer(answer, terms.keep)
        multipliers = -duals.reshape(terms.limit.shape)
        return replace(offer, multipliers=multipliers, slack=float(slacks.max(initial=0)))

    def solution(self, latest: bool) -> Solution:
        return self._programme.unflatten(self._latest if latest else self._kept)

    def state(self) -> tuple[Solution, Solution, Pull | None]:
        return self._latest, self._kept, self._first_pull

    def resume(self, state: tuple[Solution, Solution, Pull | None]) -> None:
        self._latest, self._kept, self._first_pull = state
        if self._first_pull is not None:
            self._solver = Clarabel(self._pulled(self._first_pull), self._scales)

    def _pulled(self, pull: Pull) -> Flat:
        cost, curvature = self._flat.cost.copy(), self._flat.curvature.copy()
        cost[self._border] -= pull.stiffness * pull.target
        curvature[self._border] += pull.stiffness
        return replace(self._flat, cost=cost, curvature=curvature)

    def _offer(self, answer: Answer, keep: bool) -> Offer:
        if keep:
            self._kept = self._latest
        flat, found = self._flat, answer.solution
        x = found.values[: len(flat.cost)]
        self._latest = Solution(x, found.duals[: len(flat.row_lower)])
        return Offer(x[self._border], flat.objective(x), answer.ending)

    def _with_rows(self, terms: TieRows) -> Flat:
        flat, count = self._flat, terms.limit.size
        picked = (np.ones(self._border.size), (np.arange(self._border.size), self._border.ravel()))
        selector = sparse.csr_array(picked, (self._border.size, len(flat.cost)))
        rows = sparse.kron(sparse.eye_array(len(self._border)), sparse.csr_array(terms.rows))
        elastic = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)])
        cost, lower, upper = flat.cost.copy(), flat.lower.copy(), flat.upper.copy()
        cost[self._border] += terms.price
        anchors = self._references[:, terms.anchors]
        lower[anchors] = upper[anchors] = 0
        return Flat(
            np.r_[cost, np.tile(terms.penalty.ravel(), 2)],
            np.r_[flat.curvature, np.zeros(2 * count)],
            np.r_[lower, np.zeros(2 * count)],
            np.r_[upper, np.full(2 * count, np.inf)],
            sparse.block_array([[flat.matrix, None], [rows @ selector, elastic]], format="csr"),
            np.r_[flat.row_lower, terms.limit.ravel()],
            np.r_[flat.row_upper, terms.limit.ravel()],
        )
