import numpy as np
import pandas as pd
import pytest

from pypsa_ocd import InputError, Scenarios, add_reserve_bids, clear
from tests.small_cases import dc_triangle, two_buses


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"gust": [0.1, 0.2]}, "column 'gust'"),
        ({"load": [0.1, 0.2]}, r"Scenarios\(loads="),
        ({"wind": [0.1, np.nan]}, "missing value for 'wind' in scenario '1'"),
        ({"wind": [0.1, "calm"]}, "'calm', which is no finite number"),
        ({"wind": [20, 80]}, "'wind' in scenario '0' is 20.*in MW"),
        ({"wind": [0.1, 0.2], "probability": [-0.5, 1.5]}, "scenario '0' is -0.5"),
        ({"wind": [0.1, 0.2], "probability": [0.5, 0.4]}, "sum to 0.9"),
        ({"wind": {("a", "later"): 0.1}}, "no row for snapshot 'now'"),
        ({"wind": []}, "empty"),
    ],
)
def test_bad_scenarios_are_named(table, message):
    with pytest.raises(InputError, match=message):
        clear(two_buses()[0], pd.DataFrame(table))


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("component", "name", "values", "message"),
    [
        ("Bus", "east", {"area": np.nan}, "Bus 'east' has no area"),
        ("Line", "tie", {"bus1": "nowhere"}, "Line 'tie' has bus1 'nowhere'"),
        ("Line", "tie", {"x": 0}, "'tie' ties area 'W' to 'E' but has zero impedance"),
        ("Line", "tie", {"type": "rope"}, "rope"),
        ("Load", "load", {"p_set": np.nan}, "Load 'load' has a missing value"),
        ("Generator", "unit", {"reserve_up_max": -1}, "'unit' has reserve_up_max = -1"),
        ("Generator", "unit", {"activation_up_cost": -1}, "'unit' has activation_up_cost = -1"),
        ("Generator", "unit", {"activation_down_cost": np.inf}, "activation_down_cost = inf"),
        ("Generator", "unit", {"marginal_cost_quadratic": -1}, "'unit' is negative"),
        ("Generator", "unit", {"maintainable": True}, "'unit' sets maintainable"),
        ("Generator", "unit", {"p_nom_extendable": True, "p_nom_mod": 5}, "'unit' sets p_nom_mod"),
    ],
)
def test_bad_networks_are_named(component, name, values, message):
    n, scenarios = two_buses()
    for attr, value in values.items():
        n.c[component].static.loc[name, attr] = value
    with pytest.raises(InputError, match=message):
        clear(n, scenarios)


def test_a_negative_activation_cost_is_named_with_its_snapshot():
    n, _ = two_buses()
    n.set_snapshots(["night", "day"])
    n.add("Store", "tank", bus="east")
    n.stores_t["activation_up_cost"] = pd.DataFrame({"tank": [np.nan, -2]}, n.snapshots)
    with pytest.raises(InputError, match="'tank' has activation_up_cost = -2 at snapshot 'day'"):
        clear(n)


def test_a_dc_tie_needs_a_resistance_above_zero():
    with pytest.raises(InputError, match=r"Link 'ab' .* its resistance is 0"):
        clear(dc_triangle(0.0))


def test_a_concave_cost_curve_is_refused_by_name():
    n, _ = two_buses()
    n.add("Generator", "odd", bus="east", p_nom=10, marginal_cost={0: 0, 0.5: 20, 1: 5})
    with pytest.raises(InputError, match=r"Generator-marginal_cost_piecewise.* are integer"):
        clear(n, method="central")


def test_investment_periods_need_their_weightings():
    n, _ = two_buses()
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings.loc[2040, "years"] = np.nan
    with pytest.raises(InputError, match="in years for period '2040'"):
        clear(n)


def test_a_market_too_large_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("pypsa_ocd.engine.builder.build_market", None)
    n, _ = two_buses()
    n.set_snapshots(range(8760))
    n.add("Store", "store", bus="east", e_nom=1)
    with pytest.raises(InputError, match=r"too large .* GiB.* Reduce the scenarios"):
        clear(n, pd.DataFrame({"wind": np.linspace(0, 1, 100_000)}))


def test_probabilities_follow_their_labels():
    table = pd.DataFrame({"wind": [0.2, 0.8]}, ["low", "high"])
    assert Scenarios(table, probabilities={"high": 0.9, "low": 0.1}).probabilities.tolist() == [
        0.1,
        0.9,
    ]


def test_default_bids_go_to_dispatchable_units_without_one():
    n, _ = two_buses()
    n.set_snapshots([0, 1])
    n.generators_t["p_max_pu"] = pd.DataFrame({"wind": [0.5, 0.6]}, n.snapshots)
    n.add("Generator", "gas", bus="east", p_nom=100, marginal_cost=50)
    bids = add_reserve_bids(n).generators.filter(like="reserve").sort_index(axis=1).fillna(-1)
    assert bids.T.to_dict("list") == {
        "wind": [-1] * 4,
        "unit": [1, -1, 2, -1],
        "gas": [10, 30, 15, 30],
    }
    assert "reserve_up_max" not in n.generators
