"""`optim.solve` on small problems whose answers are worked out on paper."""

import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from queue import SimpleQueue

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from pypsa_ocd import optim
from pypsa_ocd.optim import (
    Block,
    Bounds,
    Coupling,
    Entries,
    Problem,
    Programme,
    Termination,
    backends,
)
from pypsa_ocd.optim.scales import Scales
from tests.thread_comm import ThreadComm

SOLVERS = pytest.mark.parametrize(
    "solver", [optim.InteriorPoint(), optim.ExternalSolver()], ids=["ipm", "clarabel"]
)
UNCOUPLED = Coupling({"only": np.zeros(0, int)}, np.zeros(0))


def column(values):
    width = max(map(np.size, values))
    return np.array([np.broadcast_to(v, width) for v in values], float)


def programme(columns, rows, probabilities=()):
    """Columns are (lower, upper, cost, curvature, stage), and rows (terms, lower, upper, stage)."""
    lower, upper, cost, curvature, stage = zip(*columns, strict=True)
    terms, row_lower, row_upper, row_stage = zip(*rows, strict=True)
    row, at, value = zip(
        *((i, j, a) for i, one in enumerate(terms) for j, a in one.items()), strict=True
    )
    return Programme(
        np.array(probabilities, float),
        Bounds(column(lower), column(upper), np.array(stage) == 2),
        column(cost),
        column(curvature),
        Bounds(column(row_lower), column(row_upper), np.array(row_stage) == 2),
        Entries(np.array(row), np.array(at), column(value)),
    )


def shares(curvatures, total):
    """Minimise Σ ½ q x² subject to Σ x = total, with a block per x."""
    blocks = {}
    for i, q in enumerate(curvatures):
        part = total / len(curvatures)
        columns = [(-np.inf, np.inf, 0, q, 1), (-np.inf, np.inf, 0, 0, 1)]
        blocks[str(i)] = Block(
            programme(columns, [({0: 1, 1: -1}, part, part, 1)]), np.array([[1]])
        )
    return Problem(blocks, Coupling(dict.fromkeys(blocks, np.array([0])), np.ones(1)))


@SOLVERS
def test_a_projection_onto_a_half_plane_has_its_point_and_its_dual(solver):
    # Minimise ½ (x² + y²) − 3 x − y with x + y ≤ 2: the point (2, 0), where the row is worth −1.
    free = [(-np.inf, np.inf, -3, 1, 1), (-np.inf, np.inf, -1, 1, 1)]
    block = Block(programme(free, [({0: 1, 1: 1}, -np.inf, 2, 1)]))
    result = optim.solve(Problem({"only": block}, UNCOUPLED), solver)
    assert (result.termination, result.cost) == (Termination.OPTIMAL, approx(-4))
    assert result.solutions["only"].values.ravel() == approx([2, 0], abs=1e-6)
    assert result.solutions["only"].duals.item() == approx(-1)


@SOLVERS
def test_a_newsvendor_orders_the_critical_quantile(solver):
    # Copies cost 1 and sell for 3. Demand is 10, 20 or 30, so the 2/3 quantile, 20, is best.
    order, sales = (0, np.inf, 1, 0, 1), (0, [10, 20, 30], -3, 0, 2)
    two_stage = programme([order, sales], [({1: 1, 0: -1}, -np.inf, 0, 2)], [0.25, 0.5, 0.25])
    result = optim.solve(
        Problem({"only": Block(two_stage)}, replace(UNCOUPLED, scenarios=3)), solver
    )
    assert result.cost == approx(20 - 3 * 17.5)
    assert result.solutions["only"].values == approx(np.array([[20, 20, 20], [10, 20, 20]]))


@SOLVERS
@settings(max_examples=10)
@given(curvatures=st.lists(st.floats(0.1, 10), min_size=2, max_size=4), total=st.floats(1, 1000))
def test_coupled_blocks_share_a_total_at_equal_marginal_cost(solver, curvatures, total):
    result = optim.solve(shares(curvatures, total), solver)
    marginal = total / np.sum(np.reciprocal(curvatures))
    assert result.cost == approx(marginal * total / 2)
    found = [solution.values[0, 0] for solution in result.solutions.values()]
    assert found == approx(marginal / np.array(curvatures), rel=1e-5)


@SOLVERS
def test_ranks_that_each_hold_a_block_solve_the_whole(solver):
    problem, boxes = shares([1, 3], 8), defaultdict(SimpleQueue)

    def run(rank):
        mine = replace(problem, blocks={str(rank): problem.blocks[str(rank)]})
        return optim.solve(mine, solver, ThreadComm(rank, 2, boxes))

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert (first.cost, second.cost) == approx((24, 24))
    assert (list(first.solutions), second.solutions["1"].values[0, 0]) == (["0"], approx(2))


@SOLVERS
def test_an_infeasible_problem_is_never_optimal(solver):
    block = Block(programme([(0, 1, 1, 0, 1), (0, 1, 1, 0, 1)], [({0: 1, 1: 1}, 3, 3, 1)]))
    result = optim.solve(Problem({"only": block}, UNCOUPLED), solver)
    assert result.termination in (Termination.INFEASIBLE, Termination.FAILED)
    assert not result.was_feasible


def test_integer_columns_go_to_an_external_solver_and_the_interior_point_method_refuses_them():
    # A knapsack of 4 takes the items worth 3 and 3, where the relaxation starts with the 5.
    items = [(0, 1, -worth, 0, 1) for worth in (5, 3, 3)]
    block = Block(programme(items, [({0: 3, 1: 2, 2: 2}, -np.inf, 4, 1)]), integer=np.arange(3))
    result = optim.solve(Problem({"only": block}, UNCOUPLED), optim.ExternalSolver())
    assert (result.cost, result.bound) == approx((-6, -6))
    with pytest.raises(ValueError, match="integer"):
        optim.solve(Problem({"only": block}, UNCOUPLED), optim.InteriorPoint())


@pytest.mark.parametrize("stock", [30, 400, 4e3, 1e5, 1e7])
def test_a_stock_far_above_the_typical_value_does_not_stall_the_start(stock):
    """Each of 20 periods needs 1. The stock may give 0.5 of that for free, and the rest costs 1."""
    columns, rows = [], []
    for t in range(20):
        level, taken, bought = 3 * t, 3 * t + 1, 3 * t + 2
        columns += [(0, 2 * stock, 0, 0, 1), (-0.5, 0.5, 0, 0, 1), (0, np.inf, 1, 0, 1)]
        before, rhs = ({level - 3: -1}, 0) if t else ({}, stock)
        rows += [({level: 1, taken: 1} | before, rhs, rhs, 1), ({taken: 1, bought: 1}, 1, 1, 1)]
    problem = Problem({"only": Block(programme(columns, rows))}, UNCOUPLED, Scales(1, 1, 1, 1))
    result = optim.solve(problem, optim.InteriorPoint(acceptable=1e-6))
    assert (result.termination, result.cost) == (Termination.OPTIMAL, approx(10, rel=1e-5))


def test_a_weight_on_the_primal_residual_tightens_a_loose_tolerance():
    columns = [(0, np.inf, 1, 0, 1), (0, np.inf, 2, 0, 1)]
    block = Block(programme(columns, [({0: 1, 1: 1}, 1, 1, 1), ({0: 1}, 1, 1, 1)]))
    problem = Problem({"only": block}, UNCOUPLED, Scales(1, 1, 1, 1))
    found = (optim.solve(problem, optim.InteriorPoint(0.5, primal_weight=w)) for w in (1, 1e7))
    loose, tight = (abs(result.solutions["only"].values.sum() - 1) for result in found)
    assert tight < 1e-6 < loose


def test_a_callback_sees_each_iterate_and_may_stop_the_solve():
    class Impatient(optim.Callbacks):
        def __init__(self):
            self.errors = []

        def report(self, info):
            self.errors.append(info.error)

        def should_stop(self, info, publish):
            return len(self.errors) == 2

    order, sales = (0, np.inf, 1, 0, 1), (0, 10, -3, 0, 1)
    block, callbacks = (
        Block(programme([order, sales], [({1: 1, 0: -1}, -np.inf, 0, 1)])),
        Impatient(),
    )
    result = optim.solve(
        Problem({"only": block}, UNCOUPLED), optim.InteriorPoint(), callbacks=callbacks
    )
    assert (result.termination, result.error) == (Termination.STOPPED, min(callbacks.errors))


def test_the_library_imports_without_pypsa():
    code = "import sys, pypsa_ocd.optim; sys.exit('pypsa' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_one_long_row_does_not_widen_the_others_in_linopy():
    count = 3000
    columns = [(0, np.inf, 1 + i / count, 0, 1) for i in range(count)]
    pairs = [({i: 1, i + 1: 1}, -np.inf, 2, 1) for i in range(count - 1)]
    flat = programme(columns, [*pairs, (dict.fromkeys(range(count), 1), 1, np.inf, 1)]).flat()
    rows = backends._linopy_model(flat).constraints
    assert sum(family.coeffs.size for _, family in rows.items()) == flat.matrix.nnz
    found = backends._solve_with_linopy(flat, "highs", {}).solution
    assert found.values == approx(np.eye(1, count)[0])
    assert found.duals == approx(np.eye(1, count, count - 1)[0])
