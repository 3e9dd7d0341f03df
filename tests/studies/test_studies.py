import numpy as np
import pandas as pd
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import InputError, Scenarios, clear, compare, evaluate
from tests.random_grids import random_market
from tests.small_cases import cap_unit, two_buses


def test_unseen_scenarios_meet_the_reserves_that_were_bought():
    result = clear(*two_buses(), method="central")
    unseen = evaluate(result, pd.DataFrame({"wind": [0.1, 0.5, 0.9]}))
    assert unseen.costs.tolist() == approx([90 + 1300 + 10_000, 90 + 1000, 90 + 700], abs=1e-3)
    assert (unseen.shed, unseen.spill) == approx((10 / 3, 10 / 3))
    margin = (
        4.302653 * np.std(unseen.costs, ddof=1) / np.sqrt(3)
    )  # Student's t, 2 degrees of freedom
    assert unseen.confidence_interval == approx(
        (unseen.total_cost - margin, unseen.total_cost + margin)
    )


def test_the_scenarios_that_were_cleared_cost_what_was_cleared(rts, rts_result):
    assert evaluate(rts_result, rts[1]).total_cost == approx(rts_result.total_cost, rel=1e-6)


@pytest.mark.slow
def test_so_they_do_with_storage_commitment_and_investment(everything_cleared):
    *_, result = everything_cleared
    assert evaluate(result, None).total_cost == approx(result.total_cost, rel=1e-6)


def test_a_users_constraints_must_be_given_again():
    result = clear(*two_buses(), method="central", extra_functionality=cap_unit)
    with pytest.raises(InputError, match="Pass it here too"):
        evaluate(result, None)
    assert evaluate(result, None, extra_functionality=cap_unit).total_cost == approx(6020)


@pytest.mark.slow
def test_twenty_danish_scenarios_decide_nearly_as_well_as_a_hundred(danish_wind):
    n, scenarios = cases.paper("HVDC", danish_wind)
    result = clear(n, Scenarios(scenarios).reduce(20), method="central")
    assert 1 - 1e-6 <= evaluate(result, scenarios).total_cost / 79019.42 <= 1.01


@pytest.mark.slow
def test_designs_on_paper():
    table = compare(*two_buses(), method="central")
    assert table.status["isolated"] == "infeasible"
    # A frozen tie must carry its 50 MW, which the low scenario lacks.
    assert table.status["frozen_ties"] == "infeasible"
    assert table.total_cost.iloc[2:].tolist() == approx([1090, 1090, 1000])


def assert_ordered(costs):
    noise = 1e-6 * abs(costs.full_coordination)
    assert costs.perfect_foresight <= costs.full_coordination + noise
    assert costs.full_coordination <= min(costs.frozen_ties, costs.frozen_converters) + noise


@pytest.mark.slow
def test_coordination_pays_in_the_papers_case(danish_wind):
    costs = compare(*cases.paper("HVDC", danish_wind)).total_cost
    assert (costs.isolated, costs.full_coordination) == approx((79898.70, 79019.42), rel=1e-6)
    assert_ordered(costs)


@pytest.mark.slow
def test_the_designs_keep_their_order_with_storage():
    assert_ordered(compare(*random_market(5, 3, coupled=True), method="central").total_cost)


@pytest.mark.slow
def test_compare_sets_a_reserve_rule_beside_the_market_and_judges_both_on_unseen_scenarios():
    n, wind = two_buses()
    table = compare(n, wind, reserve_share=0.8, unseen=pd.DataFrame({"wind": [0.1, 0.5]}))
    # The market saw 30 MW of shortfall, and sheds 10 of the 40 that the rule covers.
    assert table.total_cost["full_coordination"] == approx(90 + 1150 + 5000)
    assert table.loc["reserve_rule", ["total_cost", "reserve_up"]].tolist() == approx([1280, 40])
    assert table.total_cost["perfect_foresight"] == approx(1200)
