"""The check on which "optimal" rests, on programmes that are solved on paper."""

import numpy as np
import pytest
from pytest import approx

from pypsa_ocd import optim
from pypsa_ocd.optim import Block, Problem, Scales, Solution, Termination
from pypsa_ocd.optim.residuals import TOLERANCE, relative_errors
from tests.optim.test_solve import UNCOUPLED, programme


def merit_order(*more, load=150):
    """Units of 100 MW at 10 and at 50, and `more` as (size, cost), meet a load."""
    units = [(0, size, cost, 0, 1) for size, cost in ((100, 10), (100, 50), *more)]
    return programme(units, [(dict.fromkeys(range(len(units)), 1), load, load, 1)])


def solve(market, *solver):
    return optim.solve(Problem({"only": Block(market)}, UNCOUPLED), optim.ExternalSolver(*solver))


@pytest.mark.parametrize(
    ("values", "price", "wrong"),
    [
        ([100, 50, 0], 50, [False, False]),
        ([100, 49, 0], 50, [True, True]),
        ([99, 51, 0], 50, [False, True]),
        ([100, 50, 0], 49, [False, True]),
        ([100, 50 - 1e-6, 1e-6], 50, [False, True]),
        ([100, np.nan, 0], 50, [True, True]),
    ],
    ids=["optimum", "load unmet", "dear unit first", "wrong price", "a watt shed", "no number"],
)
def test_only_the_optimum_passes_whatever_the_largest_number(values, price, wrong):
    market = merit_order((1e9, 1e9))
    scales = Scales.of(market, np.ones(1, bool))
    errors = relative_errors(market.flat(), Solution(np.array(values), np.array([price])), scales)
    assert [error > TOLERANCE for error in errors] == wrong


@pytest.mark.parametrize("size", [1e3, 1e9, 1e15, np.inf])
@pytest.mark.parametrize("price", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("load", [150, 201])
def test_huge_prices_and_sizes_do_not_stop_the_solver(size, price, load):
    result = solve(merit_order((size, price), load=load))
    cost = 3500 if load == 150 else 6000 + price
    assert (result.termination, result.cost) == (Termination.OPTIMAL, approx(cost, rel=1e-6))


def test_a_solver_that_its_options_let_stop_early_is_not_optimal():
    loose = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 0.1)
    result = solve(merit_order(), None, loose)
    assert result.termination == Termination.FAILED
    assert "Solved, but with a relative error" in result.message
    assert solve(merit_order(), None, {"max_iter": 99}).termination == Termination.OPTIMAL


@pytest.mark.parametrize("integer", [0, 2])
def test_highs_prints_nothing(integer, capfd):
    block = Block(merit_order(), integer=np.arange(integer))
    result = optim.solve(Problem({"only": block}, UNCOUPLED), optim.ExternalSolver("highs"))
    assert result.cost == approx(3500)
    assert capfd.readouterr().out == ""
