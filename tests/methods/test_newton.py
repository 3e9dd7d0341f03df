import numpy as np
import pandas as pd
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import OCD, ConvergenceWarning, InfeasibleError, InputError, Newton, clear
from pypsa_ocd.methods.ocd.area import OcdArea
from pypsa_ocd.optim import backends
from pypsa_ocd.optim.ipm.block import IpmBlock
from tests.random_grids import COUPLINGS, coupled_market, random_market
from tests.small_cases import two_buses


def assert_matches_central(n, scenarios, areas=None, extras=None):
    result = clear(n, scenarios, areas=areas, method="newton", extra_functionality=extras)
    central = clear(n, scenarios, areas=areas, method="central", extra_functionality=extras)
    assert result.converged
    assert result.iterations <= 60
    assert result.ties.worst_mismatch.max() <= 1e-3
    assert result.total_cost == approx(central.total_cost, rel=1e-6, abs=1e-4)
    assert result.verify().passed.all()
    assert_same_prices(n, scenarios, areas, extras, result, central)


def assert_same_prices(n, scenarios, areas, extras, result, central):
    """Where two prices differ, the cost must have a kink there, with both between its slopes."""
    ours, theirs = result.day_ahead.prices, central.day_ahead.prices
    apart = (ours - theirs).abs().stack()
    if apart.max() <= 0.01:
        return
    snapshot, bus = apart.idxmax()

    def slope(step):
        probed = n.copy()
        load = pd.Series(step * (n.snapshots == snapshot), n.snapshots)
        probed.add("Generator", "probe", bus=bus, p_nom=1, p_min_pu=-load, p_max_pu=-load)
        options = {"areas": areas, "extra_functionality": extras, "method": "central"}
        try:
            cost = clear(probed, scenarios, **options).total_cost
        except InfeasibleError:
            return np.sign(step) * np.inf
        return (cost - central.total_cost) / step / n.snapshot_weightings.objective[snapshot]

    assert slope(-0.5) - 0.02 <= ours.at[snapshot, bus] <= slope(0.5) + 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=pytest.mark.slow if s > 3 else ()) for s in range(200)]
)
def test_random_networks(seed):
    assert_matches_central(
        *(random_market(seed, 3, coupled=True) if seed % 5 == 2 else random_market(seed))
    )


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore:The commitment")
@pytest.mark.parametrize(
    ("kinds", "seed"),
    [
        (["storage", "ramps", "delays", "energy limits"], 3),
        (["commitment", "capacities", "global constraints"], 1),
        (["own rows"], 2),
        *(
            pytest.param(kinds, seed, marks=pytest.mark.slow)
            for kinds in [*([kind] for kind in COUPLINGS), list(COUPLINGS)]
            for seed in range(10, 15)
        ),
    ],
    ids=str,
)
def test_each_kind_of_coupling(kinds, seed):
    n, scenarios, extras = coupled_market(seed, kinds)
    assert_matches_central(n, scenarios, extras=extras)


def test_parallel_circuits_share_their_quantities_and_keep_their_own_flows():
    n, scenarios = two_buses()
    n.add("Line", ["a twin", "weak"], bus0="west", bus1="east", x=[0.001, 0.002], s_nom=[500, 14])
    result = clear(n, scenarios)
    # 70 MW pass at most, so 10 are spilled in the windy scenario, and 20 of down-reserve do.
    assert result.total_cost == approx(1090 + 10 * 10 / 2 - 10)
    assert result.ties.flow.tolist() == approx([20, 20, 10])
    assert result.tie_prices["Line", "weak"].equals(result.tie_prices["Line", "tie"])
    assert result.verify().passed.all()


CUTS = [(2, "order"), (3, "sweep"), (4, "partition"), (8, "partition")]
QUICK = [("case73", 2), ("case300", 3)]


@pytest.mark.slow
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


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["newton", "ocd"])
def test_no_solver_ever_sees_more_than_its_area(method, monkeypatch):
    seen, side = [], IpmBlock if method == "newton" else OcdArea
    set_up = side.__init__

    def note(self, given):
        seen.append((given.pieces if method == "newton" else given.block).programme)
        set_up(self, given)

    monkeypatch.setattr(side, "__init__", note)
    if method == "newton":
        monkeypatch.setattr(backends.ClarabelSolver, "__init__", None)
    assert clear(*two_buses(), method=method).total_cost == approx(1090, rel=1e-4)
    # The unit's cost and the load are the east's alone, and the windy scenario is the west's.
    facts = [(10 in p.cost, 150 in p.rows.lower, 80 in p.columns.upper) for p in seen]
    assert sorted(facts[:2]) == [(False, False, True), (True, True, False)]
    # Each further run, which chooses the schedule, again has one programme for each area.
    assert len(facts) % 2 == 0
    for first, second in zip(facts[2::2], facts[3::2], strict=True):
        for found, own in zip((first, second), facts[:2], strict=True):
            assert all(is_own or not is_seen for is_seen, is_own in zip(found, own, strict=True))


@pytest.mark.slow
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


def test_the_last_digit_may_be_out_of_reach_unless_the_user_asks_for_it(rts):
    unreachable = type(Newton().tolerance)(1e-30)
    assert clear(*rts, method=Newton(tolerance=unreachable)).converged


def test_the_time_limit_returns_the_best_iterate_so_far():
    with pytest.warns(ConvergenceWarning, match="time_limit after 1"):
        result = clear(*two_buses(), method=Newton(time_limit=1e-9))
    assert (result.converged, result.status) == (False, "time_limit")
    assert np.isfinite(result.total_cost)
    with pytest.raises(InputError, match="time_limit must be positive"):
        Newton(time_limit=0)


def test_auto_says_at_once_that_it_goes_on_with_ocd(monkeypatch, recwarn):
    monkeypatch.setattr("pypsa_ocd.engine.method_runner.Newton", lambda: Newton(max_iterations=2))
    seen = []
    result = clear(*two_buses(), progress=lambda i: seen.append((i.method, len(recwarn))))
    assert "goes on with 'ocd'" in str(recwarn[-1].message)
    assert seen[2] == ("ocd", seen[1][1] + 1)
    assert (result.method, result.converged) == ("ocd", True)
    assert result.total_cost == approx(1090, rel=1e-4)


def test_auto_keeps_a_nearly_exact_iterate_rather_than_a_worse_one_of_ocd(
    rts, rts_result, monkeypatch
):
    monkeypatch.setattr("pypsa_ocd.engine.method_runner.Newton", lambda: Newton(tolerance=1e-30))
    with pytest.warns(ConvergenceWarning, match="'newton' did not converge"):
        result = clear(*rts)
    assert result.total_cost == approx(rts_result.total_cost, rel=1e-8)


@pytest.mark.filterwarnings("ignore:'newton' stopped")
def test_auto_returns_the_better_of_two_runs_that_fell_short(rts, monkeypatch):
    monkeypatch.setattr("pypsa_ocd.engine.method_runner.Newton", lambda: Newton(max_iterations=9))
    monkeypatch.setattr("pypsa_ocd.engine.method_runner.OCD", lambda: OCD(max_iterations=1))
    seen = set()
    with pytest.warns(ConvergenceWarning):
        result = clear(*rts, progress=lambda iteration: seen.add(iteration.method))
    assert (seen, result.method) == ({"newton", "ocd"}, "newton")
    assert result.total_cost == approx(result.history.total_cost.iloc[-1], rel=1e-4)


def test_a_border_system_that_does_not_fit_is_never_built(monkeypatch):
    monkeypatch.setattr("pypsa_ocd.optim.linalg.tree.EliminationTree.stored", 1e15)
    monkeypatch.setattr("pypsa_ocd.optim.ipm.rank.SchurSystem", None)
    with pytest.warns(UserWarning, match="'newton' does not fit .* goes on with 'ocd'"):
        assert clear(*two_buses()).method == "ocd"
    # A user's own rows are known only once the market is built.
    monkeypatch.setattr("pypsa_ocd.engine.sizing.ProblemSize.need", lambda *_: 0)
    with pytest.raises(InputError, match=r"border system .* Use method='ocd'"):
        clear(*two_buses(), method="newton")
