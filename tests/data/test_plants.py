"""Plants that are Links or Processes. Fuel costs and bids are worked out on paper."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import InputError, add_reserve_bids, clear
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.components import BID_ATTRS
from tests.small_cases import east_and_west

WIND = pd.DataFrame({"wind": [0.2, 0.8]})
# Up and down, the MW and the price: 30 % of 800 MW of gas, at 30 % and 20 % of 20 per MWh.
GAS_BID = [240, 6, 240, 4]
LINK = {"bus0": "gas", "bus1": "east", "efficiency": 0.5}
PLANTS = {
    "link": ("Link", LINK, GAS_BID),
    "with heat": ("Link", LINK | {"bus2": "heat", "efficiency2": 0.3}, GAS_BID),
    "heat first": ("Link", LINK | {"bus1": "heat", "bus2": "east", "efficiency2": 0.5}, GAS_BID),
    "own cost": ("Link", LINK | {"marginal_cost": 10}, [240, 9, 240, 6]),
    "extendable": ("Link", LINK | {"p_nom_extendable": True}, [np.nan, 6, np.nan, 4]),
    "process": ("Process", {"bus0": "gas", "bus1": "east", "rate1": 0.5}, GAS_BID),
    "process in electric MW": (
        "Process",
        {"bus0": "gas", "bus1": "east", "rate0": -2, "rate1": 1, "p_nom": 400},
        [120, 12, 120, 8],
    ),
    "backwards": (
        "Link",
        {
            "bus0": "east",
            "bus1": "gas",
            "efficiency": 2,
            "p_nom": 400,
            "p_min_pu": -1,
            "p_max_pu": 0,
        },
        [120, 8, 120, 12],
    ),
}


def gas_market(component="Link", **plant):
    """Wind of 20 or 80 MW and a plant that burns gas at 20 per MWh serve 150 MW."""
    n = east_and_west([150], backup=None)
    n.add("Generator", "wind", bus="west", p_nom=100)
    n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"], area="E")
    n.add("Generator", "well", bus="gas", p_nom=1000, marginal_cost=20)
    n.add(component, "plant", **{"p_nom": 800} | (plant or LINK))
    return n


def bid(n, component="Link", name="plant", **options):
    static = add_reserve_bids(n, **options).c[component].static
    return static.reindex(columns=list(BID_ATTRS)).loc[name].to_numpy(float)


def advice(n, scenarios=WIND):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        advise(prepare(n, scenarios))
    return [str(one.message) for one in caught if "for free" in str(one.message)]


@pytest.mark.one_quick_case
@pytest.mark.parametrize(("component", "plant", "expected"), PLANTS.values(), ids=PLANTS)
def test_a_plant_bids_in_its_own_mw_at_a_share_of_its_fuel_cost(component, plant, expected):
    assert bid(gas_market(component, **plant), component) == approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    "form",
    [
        "link",
        *(
            pytest.param(form, marks=pytest.mark.slow)
            for form in ("process", "process in electric MW", "backwards")
        ),
    ],
)
def test_a_plant_costs_what_it_would_as_a_generator(form):
    # 100 MW at 40, and 60 MW of down-reserve at 8.
    component, plant, _ = PLANTS[form]
    result = clear(add_reserve_bids(gas_market(component, **plant), exclude="wind"), WIND)
    assert result.total_cost == approx(4480)
    assert result.verify().passed.all()


def test_the_cheapest_fuel_counts_even_from_afar_but_not_shedding_or_what_cannot_run():
    n = gas_market()
    n.add("Generator", "lng", bus="gas", p_nom=1000, marginal_cost=35)
    idle = {"p_nom": [0, 9, 9], "active": [True, False, True], "p_max_pu": [1, 1, 0]}
    n.add("Generator", ["no size", "closed", "vent"], bus="gas", p_min_pu=[0, 0, -1], **idle)
    assert bid(n) == approx(GAS_BID)

    n.add("Bus", "field", carrier="gas", area="W")
    n.add("Store", "field", bus="field", e_nom=1e6, e_initial=1e6, marginal_cost=7)
    n.add("Link", "pipe", bus0="field", bus1="gas", p_nom=500, efficiency=0.8, marginal_cost=1)
    assert bid(n) == approx([240, 3, 240, 2])

    n.remove("Generator", ["well", "lng"])
    n.remove("Link", "pipe")
    n.add("Generator", "gas shedding", bus="gas", p_nom=1e6, marginal_cost=1e4)
    assert bid(n) == approx([240, 0.5, 240, 0.5])  # the minimum of 1 per electric MW


def test_only_what_makes_electricity_from_a_fuel_bids():
    n = gas_market()
    n.add("Bus", ["h2", "dc"], carrier=["H2", "HVDC"], area="E")
    n.add("Store", "tank", bus="h2", e_nom=100)
    names = ["cable", "converter", "boiler", "heat pump", "electrolysis", "fuel cell"]
    ends = {"bus0": ["west", "dc", "gas", "east", "east", "h2"]}
    ends["bus1"] = ["east", "east", "heat", "heat", "h2", "east"]
    n.add("Link", names, p_nom=10, p_min_pu=[-1, -1, 0, 0, 0, 0], **ends)
    n.add("Link", "closed", p_nom=10, active=False, **LINK)
    assert add_reserve_bids(n).links.reserve_up_cost.dropna().to_dict() == approx(
        {"plant": 6, "fuel cell": 1}
    )
    assert np.isnan(bid(n, name="fuel cell", electric_carriers="H2")).all()


def test_a_plant_keeps_its_own_bid_and_may_be_excluded():
    assert bid(gas_market(**LINK, reserve_up_cost=1.0)) == approx(
        [np.nan, 1, np.nan, np.nan], nan_ok=True
    )
    assert np.isnan(bid(gas_market(), exclude="plant")).all()
    with pytest.raises(InputError, match="'plnat', which is no"):
        add_reserve_bids(gas_market(), exclude="plnat")


def test_a_plant_bids_in_every_scenario_of_a_stochastic_network():
    n = gas_market()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.generators.loc[[("low", "wind"), ("high", "wind")], "p_max_pu"] = [0.2, 0.8]
    for scenario in ("low", "high"):
        assert bid(n, name=(scenario, "plant")) == approx(GAS_BID)


def test_a_clearing_names_the_plants_that_balance_for_free():
    n = gas_market()
    n.add("Process", "engine", bus0="gas", bus1="west", rate1=0.4, p_nom=10)
    n.add("Link", "held", p_nom=10, reserve_up_max=0.0, reserve_down_max=0.0, **LINK)
    (message,) = advice(n)
    assert "Link 'plant'; Process 'engine'." in message
    assert not advice(n, None)
    assert not advice(add_reserve_bids(n))
