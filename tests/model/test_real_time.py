"""The real-time stage, on variants of the two buses that can be solved on paper."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import InputError, Scenarios, clear
from tests.small_cases import stochastic_two_buses, two_buses


def cost(n, scenarios, **options):
    result = clear(n, scenarios, **{"method": "central"} | options)
    assert result.verify().passed.all()
    return result.total_cost


@pytest.mark.slow
def test_day_ahead_prices_are_the_slope_of_the_cost(rts, rts_result):
    n, scenarios = rts
    for bus in ("214", "dc3"):
        costs = []
        for extra in (-0.1, 0.1):
            m = n.copy()
            m.add("Generator", "probe", bus=bus, p_nom=1, p_min_pu=-extra, p_max_pu=-extra)
            costs.append(clear(m, scenarios, method="central").total_cost)
        assert rts_result.day_ahead.prices[bus].item() == approx(
            np.diff(costs).item() / 0.2, abs=0.01
        )


def test_without_bids_the_schedule_stands_and_a_warning_says_so():
    n, scenarios = two_buses(reserve_up_cost=np.nan, reserve_down_cost=np.nan)
    with pytest.warns(UserWarning, match="nobody bids"):
        assert cost(n, scenarios) == approx(1000 + 0.5 * 30 * 1000)


def test_free_reserve_is_reported_as_far_as_it_is_used():
    result = clear(*two_buses(reserve_up_cost=0, reserve_down_cost=0), method="central")
    assert (result.reserves.up["unit"].item(), result.reserves.down["unit"].item()) == approx(
        (30, 30)
    )


def test_reserve_needs_headroom():
    n, scenarios = two_buses()
    n.generators.loc["unit", "p_nom"] = 120
    assert cost(n, scenarios) == approx(6020)


def test_a_unit_dearer_than_voll_is_warned_about():
    with pytest.warns(UserWarning, match="'unit' costs up to 10 per MWh, more than voll = 5"):
        assert cost(*two_buses(), voll=5) == approx(100 * 1 + 100 * 5)


def test_uncertain_load_is_met_like_uncertain_wind():
    n, _ = two_buses()
    assert cost(n, Scenarios(loads=pd.DataFrame({"load": [180, 120]})), method="newton") == approx(
        1090
    )


def test_a_scenario_without_probability_costs_nothing_and_has_no_price():
    n, scenarios = two_buses()
    scenarios.loc["calm"] = 0.0
    result = clear(n, scenarios.assign(probability=[0.5, 0.5, 0]))
    assert result.total_cost == approx(1090)
    assert result.real_time.prices.loc["calm"].isna().all(axis=None)


def test_weights_scale_costs_and_leave_prices():
    n, scenarios = two_buses()
    n.snapshot_weightings.loc[:, :] = 3.0
    result = clear(n, scenarios)
    assert result.total_cost == approx(3270)
    assert result.real_time.prices["west"].tolist() == approx([14, 8])


def test_a_plant_written_as_a_link_is_bound_by_its_bid_and_its_fuel_is_free():
    n, scenarios = two_buses()
    n.remove("Generator", "unit")
    n.add("Bus", "gas", carrier="gas", area="W")
    n.add("Store", "tank", bus="gas", e_nom=1000, e_initial=1000, marginal_cost=5)
    bid = {"reserve_up_cost": 1.0, "reserve_down_cost": 0.5, "reserve_up_max": 40.0}
    n.add("Link", "plant", bus0="gas", bus1="east", p_nom=400, efficiency=0.5, **bid)
    assert cost(n, scenarios, method="newton") == approx(6020)


@pytest.mark.slow
@pytest.mark.parametrize("cyclic", [False, True])
def test_storage_may_shift_energy_within_a_scenario_but_not_spend_it(cyclic):
    n, _ = two_buses(reserve_up_cost=100, reserve_down_cost=100)
    n.set_snapshots([0, 1])
    bid = {"reserve_up_cost": 1.0, "reserve_down_cost": 1.0, "cyclic_state_of_charge": cyclic}
    n.add(
        "StorageUnit",
        "battery",
        bus="east",
        p_nom=100,
        max_hours=2,
        state_of_charge_initial=0 if cyclic else 100,
        **bid,
    )
    index = pd.MultiIndex.from_product([["only"], n.snapshots])
    energy = 2000 if cyclic else 1000
    assert cost(n, pd.DataFrame({"wind": [0.4, 0.6]}, index)) == approx(energy + 20 * 1)
    # A lasting lack must come from the unit, whose reserve costs 100.
    assert cost(n, pd.DataFrame({"wind": [0.4, 0.4]}, index)) == approx(energy + 20 * (10 + 100))


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_pypsas_own_scenarios_may_differ_in_fuel_price(method):
    n = stochastic_two_buses()
    n.generators.loc[("low", "unit"), "marginal_cost"] = 20
    assert cost(n, None, method=method) == approx(90 + 0.5 * (130 * 20 + 70 * 10))


def test_a_size_that_differs_between_scenarios_makes_a_generator_uncertain():
    n, _ = two_buses()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.generators.loc[[("low", "wind"), ("high", "wind")], "p_nom"] = [40.0, 160.0]
    assert cost(n, None) == approx(1090)


def test_a_tie_rating_may_differ_between_scenarios():
    n = stochastic_two_buses()
    n.lines.loc[("high", "tie"), "s_nom"] = 60
    assert cost(n, None, method="newton") == approx(60 + 10 + 0.5 * 10 * (130 + 90))


def test_an_impedance_that_differs_between_scenarios_is_refused():
    n = stochastic_two_buses()
    n.lines.loc[("high", "tie"), "x"] = 1
    with pytest.raises(InputError, match="x of Line 'tie' differs"):
        clear(n)
