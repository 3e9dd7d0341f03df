import pandas as pd
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InputError, clear
from tests.small_cases import east_and_west, two_buses

slow = pytest.mark.slow
COSTS = {"activation_up_cost": 4.0, "activation_down_cost": 2.0}


@pytest.mark.parametrize(
    "method", ["newton", *(pytest.param(name, marks=slow) for name in ("central", "ocd"))]
)
def test_each_mwh_away_from_the_schedule_is_charged(method):
    """The unit runs 30 MW above or below its schedule, each half of the time."""
    result = clear(*two_buses(**COSTS), method=method)
    assert (result.total_cost, result.costs.activation.sum()) == approx((1180, 90), rel=1e-4)
    assert result.real_time.prices.east.tolist() == approx([10 + 4 + 4, 10 - 2 - 2], abs=0.05)
    assert result.settlement().participants.profit["Generator", "unit"] == approx(0, abs=1)


@slow
def test_an_evaluation_and_a_users_own_model_charge_the_same():
    n, wind = two_buses(**COSTS)
    calmer = pd.DataFrame({"wind": [0.4]})
    assert pypsa_ocd.evaluate(clear(n, wind), calmer).total_cost == approx(90 + 1100 + 40)
    n.optimize(extra_functionality=pypsa_ocd.StochasticMarket(wind))
    assert n.objective == approx(1180)


@slow
@pytest.mark.filterwarnings("ignore:Scenarios are given", "ignore:.*for free")
def test_a_link_is_charged_by_its_electric_output_in_each_snapshot():
    n = east_and_west([150, 150], backup=None)
    n.add("Generator", "wind", bus="west", p_nom=100, p_min_pu=0.5, p_max_pu=0.5)
    n.add("Bus", "gas", carrier="gas", area="E")
    n.add("Generator", "well", bus="gas", p_nom=1000, marginal_cost=20)
    n.add("Link", "plant", bus0="gas", bus1="east", p_nom=800, efficiency=0.5)
    n.links_t["activation_up_cost"] = pd.DataFrame({"plant": [4.0, 6.0]}, n.snapshots)
    result = clear(n, pd.DataFrame({"wind": [0.2, 0.8]}))
    assert result.costs.activation.sum() == approx(0.5 * 30 * (4 + 6))


def test_a_negative_activation_cost_is_refused():
    with pytest.raises(
        InputError, match=r"'unit'.*activation_down_cost|activation_down_cost.*'unit'"
    ):
        clear(*two_buses(activation_down_cost=-1.0))
