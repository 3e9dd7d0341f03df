"""A status says what was checked, whichever solver ran."""

import pickle
from dataclasses import replace

import pytest
from pytest import approx

from pypsa_ocd import Central, ConvergenceWarning, InfeasibleError, Newton, clear, examples
from pypsa_ocd.engine import method_runner
from tests.small_cases import east_and_west, two_buses

METHODS = ["central", "newton", "ocd"]


@pytest.fixture
def one_area(monkeypatch):
    """The two buses as one area, which "auto" gives to our own solver as if it were large."""
    monkeypatch.setattr(method_runner, "_WORTH_NEWTON", 0)
    n, wind = two_buses()
    n.buses["area"] = "all"
    return n, wind


def test_auto_on_one_area_is_optimal_once_it_has_passed_the_check(one_area, monkeypatch):
    result = clear(*one_area)
    assert (result.method, result.status, result.total_cost) == ("central", "optimal", approx(1090))
    assert result.iterations > 1  # Clarabel's solve counts as one

    monkeypatch.setattr(method_runner, "block_error", lambda *_: 1e-5)
    assert clear(*one_area).status == "converged"


def test_auto_on_one_area_turns_to_clarabel_if_our_solver_stops_far_off(one_area, monkeypatch):
    monkeypatch.setattr(method_runner, "Newton", lambda: Newton(tolerance=0.1))
    result = clear(*one_area)
    assert (result.status, result.total_cost) == ("optimal", approx(1090))


def test_solver_options_do_not_skip_the_check():
    loose = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 0.01)
    with pytest.warns(ConvergenceWarning, match="relative error"):
        assert clear(*two_buses(), method=Central(solver_options=loose)).status == "stalled"


def test_newtons_settings_are_equal_only_if_they_stop_alike():
    assert Newton(tolerance=1e-8) != Newton()
    assert len({Newton(), Newton(), Newton(tolerance=1e-8), Newton(max_iterations=9)}) == 3
    assert pickle.loads(pickle.dumps(Newton())) == Newton()
    assert replace(Newton(max_iterations=9), max_iterations=200) == Newton()


@pytest.mark.parametrize(
    "method", ["central", *(pytest.param(m, marks=pytest.mark.slow) for m in METHODS[1:])]
)
def test_shedders_of_any_size_and_price_change_nothing_while_they_are_idle(method):
    n, wind = examples.rts_two_area("HVAC", wind=5)
    n.generators["marginal_cost_quadratic"] = 0.0
    right = clear(n, wind, method=Central("highs")).total_cost
    buses = n.loads.bus.to_numpy()
    n.add("Generator", "unmet " + buses, bus=buses, p_nom=999999999, marginal_cost=999999999)
    with pytest.warns(UserWarning, match="more than voll"):
        result = clear(n, wind, method=method)
    assert result.total_cost == approx(right, rel=1e-3 if method == "ocd" else 1e-6)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("areas", [["A", "B"], pytest.param(["B", "A"], marks=pytest.mark.slow)])
def test_a_load_that_is_cut_off_is_infeasible(method, areas):
    n = east_and_west([60], backup=None, active=False)
    n.buses["area"] = areas
    n.add("Generator", "hydro", bus="west", p_nom=300, marginal_cost=10)
    with pytest.raises(InfeasibleError, match="east"):
        clear(n, method=method)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_areas_of_a_bare_bus_change_nothing(method):
    n = east_and_west([100, 120])
    n.add("Bus", ["first", "last"], area=["A", "Z"])
    result = clear(n, method=method)
    assert result.total_cost == approx(11000, rel=1e-3 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()
