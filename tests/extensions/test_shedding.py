import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InfeasibleError, InputError, Scenarios, clear
from tests.small_cases import east_and_west, two_buses

slow = pytest.mark.slow


def scarce():
    """The forecast and the unit lack 10 MW. Low wind lacks 40, and high wind would lack none."""
    n, wind = two_buses()
    n.loads["p_set"] = 260.0
    return n, wind


# With low wind the unit runs at 200 MW, and with high wind at 170, for which it holds 30 MW down.
COST = (2000 + 40_000) / 2 + (1700 + 10_000) / 2 + 30


@pytest.mark.parametrize(
    "method", ["newton", *(pytest.param(name, marks=slow) for name in ("central", "ocd"))]
)
def test_load_that_the_schedule_leaves_unserved_stays_shed_and_costs_voll_once(method):
    result = clear(*scarce(), method=method, day_ahead_shedding=True)
    assert result.total_cost == approx(COST, rel=1e-5)
    assert result.day_ahead.shed.load.item() == approx(10, abs=1e-2)
    assert result.real_time.shed.load.tolist() == approx([40, 10], abs=1e-2)
    assert result.day_ahead.prices.east.item() == approx(1000, rel=1e-4)
    assert result.verify().passed.all()
    assert result.settlement().operator_surplus == approx(0, abs=5)
    served_again = replace(result.real_time, shed=result.real_time.shed.clip(upper=5))
    assert not replace(result, real_time=served_again).verify().passed.day_ahead_shedding


def test_the_error_of_a_scarce_hour_names_the_option():
    with pytest.raises(InfeasibleError, match=r"10 MW are missing.*day_ahead_shedding=True"):
        clear(*scarce(), method="central")
    with pytest.raises(InputError, match="finite voll"):
        clear(*scarce(), day_ahead_shedding=True, voll=np.inf)


@slow
def test_without_scenarios_load_is_shed_where_that_is_cheaper():
    n = east_and_west([100, 600], backup=50)
    n.add("Generator", "diesel", bus="west", p_nom=60, marginal_cost=2000)
    result = clear(n, day_ahead_shedding=True)
    assert result.costs.shedding.sum() == approx(100 * 1000)
    assert result.day_ahead.cost == approx(result.total_cost) == 600 * 50 + 100 * 1000
    assert result.to_network().loads_t.p.city.tolist() == approx([100, 500])
    assert result.verify().passed.all()


@slow
@pytest.mark.filterwarnings("ignore:Generator 'diesel' costs")
def test_a_price_above_voll_gives_way_to_shedding():
    """A unit without a bid would have to run in every scenario, at twice voll."""
    n, wind = scarce()
    n.add("Generator", "diesel", bus="east", p_nom=60, marginal_cost=2000)
    assert clear(n, wind).day_ahead.prices.east.item() > 1000
    assert clear(n, wind, day_ahead_shedding=True).total_cost == approx(COST)


@slow
def test_a_market_without_scarcity_is_cleared_once_and_as_before(tmp_path):
    plain = clear(*two_buses())
    result = clear(*two_buses(), day_ahead_shedding=True, record=tmp_path / "messages")
    assert (result.total_cost, result.iterations) == (approx(1090), plain.iterations)
    steps = {json.loads(line)["step"] for line in (tmp_path / "messages").read_text().splitlines()}
    assert "has_price_above_voll" in steps
    assert "allow_shedding" not in steps


@slow
def test_the_option_holds_in_area_files_saved_results_and_evaluations(tmp_path):
    n, wind = scarce()
    paths = pypsa_ocd.split(n, wind, tmp_path, day_ahead_shedding=True)
    pypsa_ocd.clear_areas(paths).collect().save(tmp_path / "result.nc")
    result = pypsa_ocd.load(tmp_path / "result.nc")
    assert pypsa_ocd.evaluate(result, None).total_cost == approx(COST, rel=1e-6)


def test_pypsas_own_model_cannot_take_the_option():
    with pytest.raises(pypsa_ocd.InputError, match="cannot take day_ahead_shedding"):
        pypsa_ocd.StochasticMarket(None, day_ahead_shedding=True)


@slow
def test_an_evaluation_sheds_no_more_than_a_new_scenario_demands():
    n, wind = scarce()
    n.add("Load", "works", bus="east", p_set=10.0)
    n.loads.loc["load", "p_set"] = 250.0
    result = clear(n, wind, day_ahead_shedding=True)
    idle = Scenarios(pd.DataFrame({"wind": [0.8]}), loads=pd.DataFrame({"works": [0.0]}))
    assert pypsa_ocd.evaluate(result, idle).real_time.shed.works.item() == approx(0, abs=1e-6)


@slow
@pytest.mark.parametrize("method", ["central", "newton"])
def test_shedding_may_spare_a_start(method):
    n = east_and_west([501])
    n.generators["reserve_up_cost"] = 1.0
    n.add("Generator", "wind", bus="west", p_nom=1, p_max_pu=0.0)
    costly = {"committable": True, "start_up_cost": 5000, "up_time_before": 0, "p_min_pu": 0.5}
    n.add("Generator", "block", bus="west", p_nom=100, marginal_cost=50, **costly)
    calm = pd.DataFrame({"wind": [0.0]})
    result = clear(n, calm, method=method, commitment="integer", day_ahead_shedding=True)
    assert result.total_cost == approx(500 * 50 + 1000)
