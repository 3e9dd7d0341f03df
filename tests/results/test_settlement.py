import pytest
from pytest import approx

from pypsa_ocd import clear
from tests.random_grids import random_market


def test_payments_on_paper(tie_result):
    # With high wind the tie is full: 20 MW spill, and the wind's bus prices at 0 against 8.
    money = tie_result.settlement()
    wind, unit, load = money.participants.to_dict("records")
    assert (wind["day_ahead"], wind["real_time"]) == approx((50 * 6, -30 * 14 / 2))
    assert (unit["payment"], unit["profit"]) == approx((1000 + (30 * 14 - 10 * 8) / 2, 0), abs=1e-4)
    assert load["payment"] == approx(-1500)
    assert money.congestion_rent.loc[("Line", "=1+1"), "rent"] == approx(60 * 8 / 2)
    assert money.areas.congestion_rent.tolist() == approx([120, 120])
    shared = money.reserves.loc["Århus"]
    assert shared.filter(like="for_others").tolist() == approx([30, 15, 10, 5])


def assert_laws_of_settlement(n, result):
    money = result.settlement()
    noise = 1e-6 * money.participants.payment.abs().sum()
    assert money.areas.payment.sum() + money.areas.congestion_rent.sum() == approx(0, abs=noise)
    assert money.operator_surplus == approx(money.congestion_rent.rent.sum(), abs=noise)
    assert money.participants.cost.sum() + money.congestion_rent.cost.sum() == approx(
        result.total_cost
    )
    assert n.transformers.phase_shift.any() or money.operator_surplus >= -noise
    free = n.generators.index[n.generators.p_min_pu <= 0]
    assert money.participants.loc["Generator"].profit[free].min() >= -noise


def test_the_reference_case_obeys_the_laws_of_settlement(rts, rts_result):
    assert_laws_of_settlement(rts[0], rts_result)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("seed", range(10, 13))
def test_random_networks_obey_the_laws_of_settlement(seed):
    n, scenarios = random_market(seed, 2, coupled=seed % 3 == 0)
    assert_laws_of_settlement(n, clear(n, scenarios, method="central"))
