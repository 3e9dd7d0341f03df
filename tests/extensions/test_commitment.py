from dataclasses import replace

import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InfeasibleError, InputError, Newton, Security, clear
from tests.extensions.test_horizon import six_hours
from tests.random_grids import committed_market
from tests.small_cases import everything, lopf

WHOLE = {"commitment": "integer"}


def one_block(load=(100, 100), backup=200, **unit):
    n = pypsa.Network()
    n.set_snapshots(range(len(load)))
    n.add("Bus", ["a", "b"], area=["A", "B"])
    n.add("Line", "tie", bus0="a", bus1="b", x=0.001, s_nom=500)
    n.add("Generator", "block", bus="a", p_nom=100, marginal_cost=10, committable=True, **unit)
    n.add("Generator", "backup", bus="b", p_nom=backup, marginal_cost=50)
    n.add("Load", "load", bus="b", p_set=list(load))
    return n


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
def test_the_bound_is_one_where_pypsas_linearised_form_is_none(method):
    n = one_block(p_max_pu=[1, 0.5], start_up_cost=500, shut_down_cost=500)
    result = clear(n, method=method, **WHOLE)
    assert (result.total_cost, result.bound) == approx(
        (4000, 4000), rel=1e-3 if method == "ocd" else 1e-6
    )
    assert result.status == ("optimal" if method == "central" else "converged")
    with pytest.warns(UserWarning, match="commitment='integer'"):
        assert clear(n).total_cost == approx(4500)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_unit_that_loses_money_is_made_whole(method, tmp_path):
    n = one_block([60, 20], p_min_pu=0.5, start_up_cost=700, up_time_before=0)
    clear(n, method=method, **WHOLE).save(tmp_path / "r.nc")
    result = pypsa_ocd.load(tmp_path / "r.nc")
    assert result.day_ahead.details["Generator-status"].block.tolist() == [1, 0]
    assert result.day_ahead.prices.b.tolist() == approx([10, 50], rel=1e-5)
    assert result.total_cost == approx(2300)
    relaxed = 2300 if method == "central" else 800 + 0.6 * 700
    assert (result.bound, result.gap) == approx((relaxed, 1 - relaxed / 2300), rel=1e-5, abs=1e-6)
    money = result.settlement()
    assert money.participants.make_whole["Generator", "block"] == approx(700, rel=1e-5)
    assert money.participants.profit["Generator"].min() > -1e-3
    assert money.operator_surplus == approx(money.congestion_rent.rent.sum(), abs=1e-3)


def test_central_is_pypsas_optimum():
    n = everything()
    result = clear(n, method="central", **WHOLE)
    assert result.total_cost == approx(lopf(n)[0], rel=1e-4)
    assert result.verify().passed.all()


def outcome(n, scenarios, method):
    try:
        return clear(n, scenarios, method=method, **WHOLE)
    except InfeasibleError:
        return None


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 50))]
)
def test_a_whole_commitment_is_found_wherever_highs_finds_one(seed):
    best, found = (outcome(*committed_market(seed), method) for method in ("central", "newton"))
    assert (best is None) == (found is None)
    if best:
        assert found.verify().passed.all()
        assert found.bound <= best.total_cost * (1 + 1e-6)
        assert found.total_cost >= best.bound * (1 - 1e-6)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_where_no_commitment_is_whole_it_says_so(method):
    with pytest.raises(InfeasibleError, match="whole commitment"):
        clear(one_block([30, 30], backup=0, p_min_pu=0.5), method=method, **WHOLE)


def test_a_run_that_is_cut_short_returns_no_fractions():
    with pytest.raises(RuntimeError, match="No whole commitment was found"):
        clear(one_block([60, 20], p_min_pu=0.5), method=Newton(max_iterations=2), **WHOLE)
    with pytest.raises(InputError, match="'linear' or 'integer'"):
        clear(one_block(), commitment="binary")


def test_quadratic_costs_leave_central_without_a_proof():
    n = one_block([60, 20], p_min_pu=0.5, marginal_cost_quadratic=0.01)
    result = clear(n, method="central", **WHOLE)
    assert (result.status, result.total_cost) == ("converged", approx(1636))


@pytest.mark.slow
def test_every_option_at_once_from_files(tmp_path):
    n, wind = six_hours(cyclic=True)
    n.add("Line", "second", bus0="a", bus1="b", x=0.1, r=1e-4, s_nom=100)
    options = {"horizon": 3, "transmission_losses": True, "security": Security(penalty=30), **WHOLE}
    apart = pypsa_ocd.clear_areas(pypsa_ocd.split(n, wind, tmp_path, **options))
    apart.collect().save(tmp_path / "r.nc")
    result = pypsa_ocd.load(tmp_path / "r.nc")
    assert result.verify().passed.all()
    assert len(result.bound) == len(result.gap) == 2
    assert result.total_cost >= result.bound.sum()
    assert pypsa_ocd.evaluate(result, None).total_cost == approx(result.total_cost, rel=1e-5)
    result.to_html(tmp_path / "r.html")
    assert "Units are on or off" in (tmp_path / "r.html").read_text()


@pytest.mark.one_quick_case
@pytest.mark.parametrize(("status", "where"), [([1, 0.6], "Status"), ([1, 0], "Minimum time")])
def test_verify_sees_fractions_and_broken_minimum_times(status, where):
    result = clear(one_block(min_up_time=2, up_time_before=0), **WHOLE)
    details = result.day_ahead.details | {
        "Generator-status": pd.DataFrame({"block": status}, result.day_ahead.prices.index),
        "Generator-shut_down": result.day_ahead.details["Generator-shut_down"] + 1,
    }
    found = replace(result, day_ahead=replace(result.day_ahead, details=details)).verify()
    assert not found.passed["commitment"]
    assert found["where"]["commitment"].startswith(where)
