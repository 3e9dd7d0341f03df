from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InfeasibleError, InputError, clear
from pypsa_ocd.cli import main
from tests.small_cases import east_and_west, everything

pytestmark = pytest.mark.filterwarnings("ignore:.*linearised")


def six_hours(cyclic=False):
    """Irregular costs make each window's optimum unique."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="h"))
    n.add("Bus", ["a", "b"], area=["A", "B"])
    n.add("Line", "tie", bus0="a", bus1="b", x=0.1, s_nom=150)
    bid = {"reserve_up_cost": 2.0, "reserve_down_cost": 1.0}
    n.add(
        "Generator",
        "slow",
        bus="a",
        p_nom=100,
        marginal_cost=[10.3, 31.7, 12.1, 33.9, 9.2, 36.4],
        ramp_limit_up=0.2,
        ramp_limit_down=0.3,
        **bid,
    )
    times = {"min_up_time": 3, "up_time_before": 0, "p_min_pu": 0.4, "start_up_cost": 90}
    n.add("Generator", "block", bus="a", p_nom=60, marginal_cost=27, committable=True, **times)
    n.add("Generator", "fast", bus="b", p_nom=200, marginal_cost=[50, 61, 42, 23, 74, 55], **bid)
    n.add("Generator", "wind", bus="a", p_nom=50, p_max_pu=0.5)
    n.add(
        "StorageUnit",
        "battery",
        bus="b",
        p_nom=20,
        max_hours=2,
        efficiency_store=0.9,
        standing_loss=0.02,
        state_of_charge_initial=0 if cyclic else 15,
        cyclic_state_of_charge=cyclic,
        **bid,
    )
    n.add("Load", "load", bus="b", p_set=[70, 170, 110, 90, 190, 120])
    return n, pd.DataFrame({"wind": [0.1, 0.9]})


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_rolling_is_pypsas(overlap):
    n, _ = six_hours()
    n.storage_units["standing_loss"] = 0.0  # PyPSA skips it at a window's edge
    result = clear(n, horizon=3, overlap=overlap)
    n.optimize.optimize_with_rolling_horizon(
        horizon=3, overlap=overlap, linearized_unit_commitment=True
    )
    assert result.day_ahead.dispatch.to_numpy() == approx(n.generators_t.p.to_numpy(), abs=1e-4)
    paid = n.generators_t.p * n.get_switchable_as_dense("Generator", "marginal_cost")
    assert result.costs.energy.sum() == approx(paid.sum(axis=None), rel=1e-6)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_no_energy_appears_at_an_edge(tmp_path):
    n, wind = six_hours(cyclic=True)
    apart = pypsa_ocd.clear_areas(pypsa_ocd.split(n, wind, tmp_path, horizon=3, overlap=1))
    result = apart.collect()
    assert result.verify().passed.all()
    details = result.day_ahead.details
    level, store, dispatch = (
        details[f"StorageUnit-{a}"].battery for a in ("state_of_charge", "p_store", "p_dispatch")
    )
    before = (level - 0.9 * store + dispatch) / 0.98
    assert before.iloc[1:].to_numpy() == approx(level.iloc[:-1].to_numpy(), abs=1e-5)
    assert level.iloc[-1] >= before.iloc[0] - 1e-5
    actual = result.real_time.details["StorageUnit-state_of_charge"].battery.unstack()
    assert (actual - level).iloc[:, 1::2].min(axis=None) > -1e-5
    assert result.day_ahead.dispatch.slow.diff().max() < 20 + 1e-5
    assert result.tie_prices.index.unique("snapshot").tolist() == n.snapshots.tolist()
    assert pypsa_ocd.evaluate(result, None).total_cost == approx(result.total_cost, rel=1e-6)

    unrolled = replace(
        result._context.case, options=result._context.case.options.with_keywords({"horizon": 4})
    )
    elsewhere = replace(result, _context=replace(result._context, case=unrolled))
    assert not elsewhere.verify().passed.all()


@pytest.mark.slow
def test_a_window_that_fails_is_named_and_those_before_it_are_kept(tmp_path, capsys):
    n, _ = six_hours(cyclic=True)
    n.loads_t.p_set.iloc[5] = 900
    words = "In the window from '2030-01-01 03:00:00' to '2030-01-01 05:00:00'.*MW are missing"
    with pytest.raises(InfeasibleError, match=words) as caught:
        clear(n, horizon=3)
    earlier = caught.value.result
    assert earlier.day_ahead.prices.index.equals(n.snapshots[:3])
    assert earlier.verify().passed.all()
    n.export_to_netcdf(tmp_path / "n.nc")
    assert (
        main(["clear", str(tmp_path / "n.nc"), "--horizon", "3", "--out", str(tmp_path / "r.nc")])
        == 3
    )
    assert pypsa_ocd.load(tmp_path / "r.nc").total_cost == approx(earlier.total_cost)
    assert "03:00" in capsys.readouterr().err


def test_what_cannot_be_rolled_is_refused_by_name():
    n, _ = six_hours()
    capped = n.copy()
    capped.generators.loc["slow", "e_sum_max"] = 5.0
    for network, options, words in [
        (everything(), {"horizon": 2}, "extendable capacities .'peaker'"),
        (capped, {"horizon": 2}, "e_sum_min or e_sum_max .'slow'"),
        (n, {"horizon": 2, "overlap": 2}, "needs a horizon that is longer"),
        (n, {"overlap": 1}, "needs a horizon"),
        (n, {"horizon": np.float64(1.5)}, "whole number"),
    ]:
        with pytest.raises(InputError, match=words):
            clear(network, **options)


def test_a_market_that_is_too_large_says_that_it_could_be_rolled(monkeypatch):
    monkeypatch.setattr("pypsa_ocd.runtime.host.available_bytes", lambda: 300_000)
    with pytest.raises(InputError, match=r"rolling in windows of \d \(horizon="):
        clear(*six_hours(), method="central")


def test_a_store_leaks_across_an_edge_too():
    """60 MWh of sun are stored for an hour, in which half is lost. The backup costs 50."""
    n = east_and_west([0, 0, 60, 0])
    n.add("Generator", "sun", bus="west", p_nom=60, p_max_pu=[0.0, 1, 0, 0])
    n.add("Store", "tank", bus="west", e_nom=100, standing_loss=0.5)
    result = clear(n, horizon=3, overlap=1)
    assert result.total_cost == approx(30 * 50)
    assert result.verify().passed.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Scenarios are given")
@pytest.mark.parametrize(
    ("method", "uncertain"),
    [
        ("newton", True),
        *(pytest.param(m, False, marks=pytest.mark.slow) for m in ("newton", "central", "ocd")),
    ],
)
def test_water_is_kept_where_that_is_free(method, uncertain):
    """The first window has no use for 80 MWh of the inflow, and the second needs them all."""
    n = east_and_west([20, 20, 40, 40], backup=100)
    lake = {"max_hours": 4, "p_min_pu": 0, "inflow": [60.0, 60, 0, 0], "marginal_cost": 1}
    n.add("StorageUnit", "lake", bus="west", p_nom=50, **lake)
    n.add("Generator", "wind", bus="west", p_nom=1, p_max_pu=0.0)
    calm = pd.DataFrame({"wind": [0.0, 0.0]}) if uncertain else None
    assert clear(n, calm, horizon=2, method=method).total_cost == approx(120, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "central"])
def test_wind_that_would_be_curtailed_is_stored_for_the_next_window(method):
    n = east_and_west([10, 40])
    bid = {"reserve_up_cost": 0.0, "reserve_down_cost": 0.0}
    n.add("Store", "tank", bus="west", e_nom=100, **bid)
    n.add("Generator", "wind", bus="west", p_nom=100, p_max_pu=[0.7, 0.0])
    wind = pd.concat({name: pd.DataFrame({"wind": [pu, 0]}) for name, pu in enumerate([0.4, 0.9])})
    result = clear(n, wind, horizon=1, method=method)
    assert result.day_ahead.details["Store-e"].tank[0] == approx(40 - 10, abs=1e-4)
    assert result.total_cost == approx(10 * 50, rel=1e-5)


@pytest.mark.slow
def test_an_evaluation_looks_as_far_ahead_as_the_clearing_did(tmp_path):
    """In a gust, coal stays high for the calm hour after it. Without looking ahead it would not."""
    n = east_and_west([100, 100], backup=100)
    bid = {"reserve_up_cost": 0.1, "reserve_down_cost": 0.1}
    n.generators[list(bid)] = 0.1
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}
    n.add("Generator", "coal", bus="west", p_nom=100, marginal_cost=10, **ramps, **bid)
    n.add("Generator", "wind", bus="west", p_nom=100, p_max_pu=0.0)
    days = {"calm": [0.0, 0], "gust": [1.0, 0], "windy": [1.0, 1]}
    wind = pd.concat({name: pd.DataFrame({"wind": pu}) for name, pu in days.items()})
    clear(n, wind, horizon=2, overlap=1).save(tmp_path / "result.nc")
    result = pypsa_ocd.load(tmp_path / "result.nc")
    assert (result.total_cost, pypsa_ocd.evaluate(result, wind).total_cost) == approx((1611, 1611))


@pytest.mark.slow
def test_a_trip_lifts_the_ramp_from_the_window_before():
    n = east_and_west([100, 120])
    n.generators[["reserve_up_cost", "reserve_down_cost"]] = 2.0, 1.0
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}
    n.add("Generator", "coal", bus="west", p_nom=100, marginal_cost=10, **ramps)
    trip = pypsa_ocd.Scenarios(
        probabilities={"calm": 0.99, "trip": 0.01}, outages={"trip": ["coal"]}
    )
    assert clear(n, trip, horizon=1, method="central").verify().passed.all()


@pytest.mark.slow
def test_a_relaxed_status_is_handed_on_as_it_is():
    """40 MW take a status of 0.4, whose start is paid once."""
    n = east_and_west([40] * 4)
    costs = {"marginal_cost": 10, "start_up_cost": 1000, "stand_by_cost": 10}
    off = {"up_time_before": 0, "down_time_before": 20}
    n.add(
        "Generator", "coal", bus="west", p_nom=100, committable=True, p_min_pu=0.9, **costs, **off
    )
    assert clear(n, horizon=2).total_cost == approx(400 + 4 * (400 + 4))


def test_a_run_that_is_cut_short_counts_all_its_windows():
    n = east_and_west([100] * 24)
    with pytest.warns(pypsa_ocd.ConvergenceWarning, match="1 of 12 windows"):
        clear(n, horizon=2, method=pypsa_ocd.Newton(time_limit=1e-3))
