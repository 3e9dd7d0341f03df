"""An area's side of `ocd`: it solves its own market under the terms that its neighbours set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.optim.backends import BackendResult, ClarabelSolver, Termination
from pypsa_ocd.optim.problem import SolutionRequest
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales


@dataclass(frozen=True, eq=False)
class ProximalTerm:
    """To an area: add ½ (v − `target`)ᵀ K (v − `target`) to its cost, for its border values v.

    The penalty matrix K (`penalty`) has a block for each stage and each of the `groups`. Those
    list quantities, padded with -1. `keep` marks the area's previous solution as the best so far.
    """

    target: np.ndarray
    groups: np.ndarray
    penalty: np.ndarray
    keep: bool


@dataclass(frozen=True, eq=False)
class TieRows:
    """To an area, in the paper's form: hold `rows` · v = `limit` and add `price` · v to its cost.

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

    In the paper's form it adds its rows' multipliers, and by how much it violated them.
    """

    values: np.ndarray
    cost: float
    termination: Termination
    multipliers: np.ndarray | None = None
    slack: float = 0.0


class OcdArea:
    """Holds one area's market, and its latest and its best solution."""

    def __init__(self, area: Any) -> None:
        subproblem: Subproblem = area.block
        self._programme = subproblem.programme
        self._flat = subproblem.programme.flat()
        self._border = subproblem.flat_positions(subproblem.coupled)
        self._references = subproblem.flat_positions(subproblem.references)
        self._latest = self._best = Solution(
            np.full(len(self._flat.cost), np.nan), np.full(len(self._flat.row_lower), np.nan)
        )

    def calibrate(self, scales: Scales) -> None:
        """Note the scales of the whole market."""
        self._scales = scales

    def solve_proximal(self, term: ProximalTerm) -> BorderValues:
        """Solve the market with a proximal term: the stabilised form."""
        return self._reply(
            ClarabelSolver(self._with_proximal_term(term), self._scales).solve(), term.keep
        )

    def solve_with_tie_rows(self, terms: TieRows) -> BorderValues:
        """Solve the market with elastic tie rows: the paper's form."""
        result = ClarabelSolver(self._with_rows(terms), self._scales).solve()
        slacks = result.solution.values[len(self._flat.cost) :]
        duals = result.solution.duals[len(self._flat.row_lower) :]
        reply = self._reply(result, terms.keep)
        multipliers = -duals.reshape(terms.limit.shape)
        return replace(reply, multipliers=multipliers, slack=float(slacks.max(initial=0)))

    def solution(self, request: SolutionRequest) -> Solution:
        return self._programme.unflatten(self._latest if request.latest else self._best)

    def state(self) -> tuple[Solution, Solution]:
        return self._latest, self._best

    def resume(self, state: tuple[Solution, Solution]) -> None:
        self._latest, self._best = state

    def _with_proximal_term(self, term: ProximalTerm) -> FlatProgramme:
        """Add the proximal term with a diagonal Hessian, through the variables w = R (v − u).

        Here K = Rᵀ R, and u holds the last border values. Centred on u, the linear term is about as
        large as the prices, however far offset the target lies.
        """
        flat, exists = self._flat, term.groups >= 0
        last = np.nan_to_num(self._latest.values[self._border], posinf=0.0, neginf=0.0)
        root = np.linalg.cholesky(term.penalty + ~exists[..., None] * np.eye(exists.shape[1])).mT
        size = np.abs(root).max(axis=-1, initial=0)
        root = root / size[..., None]
        centre, offset = (
            (root @ (values[:, term.groups] * exists)[..., None])[:, exists].ravel()
            for values in (last, last - term.target)
        )
        row = np.full(size.shape, -1)
        row[:, exists] = np.arange(len(centre)).reshape(len(row), -1)
        column = self._border[:, term.groups]
        row, column = np.broadcast_arrays(row[..., None], column[..., None, :])
        used, count = (row >= 0) & (root != 0), len(centre)
        rows = sparse.csr_array((root[used], (row[used], column[used])), (count, len(flat.cost)))
        curvature, identity = np.square(size[:, exists]).ravel(), sparse.eye_array(count)
        return FlatProgramme(
            np.r_[flat.cost, curvature * offset],
            np.r_[flat.curvature, curvature],
            np.r_[flat.lower, np.full(count, -np.inf)],
            np.r_[flat.upper, np.full(count, np.inf)],
            sparse.block_array([[flat.matrix, None], [rows, -identity]], format="csr"),
            np.r_[flat.row_lower, centre],
            np.r_[flat.row_upper, centre],
        )

    def _reply(self, result: BackendResult, keep: bool) -> BorderValues:
        if keep:
            self._best = self._latest
        flat, found = self._flat, result.solution
        x = found.values[: len(flat.cost)]
        self._latest = Solution(x, found.duals[: len(flat.row_lower)])
        return BorderValues(x[self._border], flat.objective(x), result.termination)

    def _with_rows(self, terms: TieRows) -> FlatProgramme:
        flat, count = self._flat, terms.limit.size
        picked = (np.ones(self._border.size), (np.arange(self._border.size), self._border.ravel()))
        selector = sparse.csr_array(picked, (self._border.size, len(flat.cost)))
        rows = sparse.kron(sparse.eye_array(len(self._border)), sparse.csr_array(terms.rows))
        elastic = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)])
        cost, lower, upper = flat.cost.copy(), flat.lower.copy(), flat.upper.copy()
        cost[self._border] += terms.price
        anchors = self._references[:, terms.anchors]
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
