import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import ConvergenceWarning, InputError, Newton, clear
from pypsa_ocd.solvers import backends
from tests.random_grids import random_market
from tests.small_cases import two_buses


def assert_matches_central(n, scenarios, areas=None):
    result = clear(n, scenarios, areas=areas, method="newton")
    assert result.converged
    assert result.iterations <= 60
    assert result.ties.worst_mismatch.max() <= 1e-3
    assert result.total_cost == approx(
        clear(n, scenarios, method="central").total_cost, rel=1e-6, abs=1e-4
    )
    assert result.verify().passed.all()


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=pytest.mark.slow if s > 3 else ()) for s in range(200)]
)
def test_random_networks(seed):
    assert_matches_central(
        *(random_market(seed, 3, coupled=True) if seed % 5 == 2 else random_market(seed))
    )


CUTS = [(2, "order"), (3, "sweep"), (4, "partition"), (8, "partition")]
QUICK = [("case73", 2), ("case300", 3)]


@pytest.mark.parametrize(
    ("name", "areas", "way"),
    [
        pytest.param(name, areas, way, marks=() if (name, areas) in QUICK else pytest.mark.slow)
        for name in ("case73", "case118", "case300", "case1354")
        for areas, way in CUTS
    ],
)
def test_pglib_with_wind(name, areas, way):
    n, scenarios = cases.with_wind(cases.pglib(name), 5)
    assert_matches_central(n, scenarios, cases.cut(n, areas, way))


def test_prices_may_be_negative_or_beyond_voll():
    n, scenarios = two_buses(reserve_up_cost=3000, reserve_down_cost=2000)
    n.set_snapshots(["dear", "surplus"])
    n.generators_t["marginal_cost"] = n.snapshots.to_frame(name="unit").assign(unit=[1500.0, -20.0])
    with pytest.warns(UserWarning, match="more than voll"):
        prices = clear(n, scenarios).day_ahead.prices["west"]
    assert prices.tolist() == approx([1500, -20], abs=0.01)


def test_no_solver_ever_sees_more_than_its_area(monkeypatch):
    monkeypatch.setattr(backends.Clarabel, "__init__", None)
    assert clear(*two_buses()).total_cost == approx(1090)


def test_traffic_grows_linearly_with_the_scenarios(rts_result):
    few, many = rts_result.history, clear(*cases.paper("HVDC", 40)).history
    assert many["bytes"].min() / few["bytes"].min() == approx(41 / 11, rel=0.1)


def test_the_iteration_limit_gives_an_honest_status():
    with pytest.warns(ConvergenceWarning, match="iteration_limit after 2") as caught:
        result = clear(*two_buses(), method=Newton(max_iterations=2))
    assert (result.converged, result.status, result.iterations) == (False, "iteration_limit", 2)
    assert caught[0].filename == __file__


def test_a_stall_returns_the_best_iterate(rts, rts_result):
    with pytest.warns(ConvergenceWarning, match="stalled"):
        result = clear(*rts, method=Newton(tolerance=1e-30))
    assert not result.converged
    assert result.iterations < 100
    assert result.total_cost == approx(rts_result.total_cost, rel=1e-8)


def test_auto_goes_on_with_ocd_when_newton_falls_short(monkeypatch):
    monkeypatch.setattr("pypsa_ocd.execution.session.Newton", lambda: Newton(max_iterations=2))
    with pytest.warns(UserWarning, match="goes on with 'ocd'"):
        result = clear(*two_buses())
    assert (result.method, result.converged) == ("ocd", True)
    assert result.total_cost == approx(1090, rel=1e-4)


def test_a_border_system_that_does_not_fit_is_never_built(monkeypatch):
    monkeypatch.setattr("pypsa_ocd.methods.choice.available_bytes", lambda: 100)
    monkeypatch.setattr("pypsa_ocd.methods.choice.run_newton", None)
    with pytest.warns(UserWarning, match="border system .* goes on with 'ocd'"):
        assert clear(*two_buses()).method == "ocd"
    with pytest.raises(InputError, match="Use method='ocd'"):
        clear(*two_buses(), method="newton")
