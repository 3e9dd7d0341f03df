"""An area's market with a proximal term on its border values, and the solver that suits it."""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd import optim
from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.optim.backends import ClarabelSolver, Termination
from pypsa_ocd.optim.problem import WarmStart
from pypsa_ocd.optim.programme import Bounds, Entries, Programme, Solution, TimeIndex, stack
from pypsa_ocd.optim.scales import Scales

# Our own solver is faster than Clarabel from so many variables, and scenarios times periods, on.
_MANY_VARIABLES, _MANY_COPIES = 3000, 20
_OWN_SOLVER = optim.InteriorPoint(tolerance=1e-8, max_iterations=60, acceptable=1e-7)
_BARRIER = 3e-3  # of a warm start; a smaller one leaves too little room for the next round's move
_UNCOUPLED = {"area": np.zeros(0, int)}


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


def border_values(market: Subproblem, solution: Solution) -> np.ndarray:
    """Return a solution's border values by (stage, quantity)."""
    first, *second = market.coupled.T
    return np.vstack([solution.values[first, 0], *(solution.values[at].T for at in second)])


def solve_with_term(
    market: Subproblem, term: ProximalTerm, last: Solution, scales: Scales
) -> tuple[Solution, Termination]:
    """Solve a market with a proximal term, starting from its `last` solution where that helps."""
    own = market.programme
    centre = np.nan_to_num(border_values(market, last), posinf=0.0, neginf=0.0)
    programme, found = _with_term(market, term, centre), None
    variables = len(own.columns) + (own.scenarios - 1) * own.columns.second_stage.sum()
    copies = own.scenarios * (own.time_index.length if own.time_index else 1)
    if variables >= _MANY_VARIABLES and copies >= _MANY_COPIES:
        found = _solve_by_own_method(programme, last, scales)
    termination = Termination.OPTIMAL
    if found is None:  # only Clarabel can tell that a market is infeasible
        result = ClarabelSolver(programme.flat(), scales).solve()
        found, termination = programme.unflatten(result.solution), result.termination
    return Solution(found.values[: len(own.columns)], found.duals[: len(own.rows)]), termination


def _with_term(market: Subproblem, term: ProximalTerm, centre: np.ndarray) -> Programme:
    """Add the term with a diagonal Hessian, through the variables w = R (v − `centre`).

    Here K = Rᵀ R. Centred on the last border values, the linear term is about as large as the
    prices, however far away the target lies.
    """
    programme, exists = market.programme, term.groups >= 0
    root = np.linalg.cholesky(term.penalty + ~exists[..., None] * np.eye(exists.shape[1])).mT
    size = np.abs(root).max(axis=-1, initial=0)
    root = root / size[..., None]
    limit, offset = (
        (root @ (values[:, term.groups] * exists)[..., None])[:, exists, 0]
        for values in (centre, centre - term.target)
    )
    curvature = np.square(size[:, exists]) / np.r_[1.0, programme.probabilities][:, None]
    quantity, number = term.groups[exists], np.cumsum(exists).reshape(exists.shape) - 1
    added = np.arange(len(quantity))
    for coupled, stages in zip(market.coupled.T, (slice(1), slice(1, None)), strict=False):
        used = root[stages].any(axis=0) & exists[..., None]
        group, i, j = np.nonzero(used)
        terms = Entries(number[group, i], coupled[term.groups[group, j]], root[stages][:, used].T)
        terms += Entries(added, len(programme.columns) + added, -np.ones((len(added), 1)))
        stage, free = np.full(len(added), stages.start == 1), np.full((len(added), 1), np.inf)
        programme = Programme(
            programme.probabilities,
            programme.columns + Bounds(-free, free, stage),
            stack([programme.cost, (curvature * offset)[stages].T]),
            stack([programme.curvature, curvature[stages].T]),
            programme.rows + Bounds(limit[stages].T, limit[stages].T, stage),
            programme.entries + replace(terms, row=len(programme.rows) + terms.row),
            programme.time_index and _beside(programme.time_index, coupled[quantity]),
        )
    return programme


def _beside(index: TimeIndex, columns: np.ndarray) -> TimeIndex:
    """Add a column and a row in the period of each given column."""
    places = (
        np.r_[old, index.columns[columns] + [0, old[:, 1].max(initial=0) + 1]]
        for old in (index.columns, index.rows)
    )
    return TimeIndex(next(places), next(places), index.length)


def _solve_by_own_method(programme: Programme, last: Solution, scales: Scales) -> Solution | None:
    start = None
    if np.isfinite(last.values).all():
        added = (0, len(programme.columns) - len(last.values)), (0, 0)
        values, duals = np.pad(last.values, added), np.pad(last.duals, added)
        # At w = 0, the duals that make w stationary.
        weight = np.where(programme.columns.second_stage[:, None], programme.probabilities, 1.0)
        duals[len(last.duals) :] = -(programme.cost * weight)[len(last.values) :]
        start = WarmStart(Solution(values, duals), _BARRIER)
    coupling = optim.Coupling(_UNCOUPLED, np.zeros(0), programme.scenarios)
    blocks = {"area": optim.Block(programme, start=start)}
    result = optim.solve(optim.Problem(blocks, coupling, scales), _OWN_SOLVER)
    return result.solutions["area"] if result.termination == Termination.OPTIMAL else None
