import math
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd import CVaR, InfeasibleError, InputError, Scenarios, Security, clear, evaluate
from tests.random_grids import random_market
from tests.small_cases import shared, two_buses


def rare_lull(**bid):
    n, _ = two_buses(reserve_up_cost=20.0, reserve_down_cost=np.nan, **bid)
    return n, Scenarios(pd.DataFrame({"wind": [0.2, 0.5]}), probabilities=[0.01, 0.99])


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
@pytest.mark.parametrize(
    ("risk", "objective", "cost", "reserve"),
    [
        (None, 1300, 1300, 0),
        (CVaR(0.9, 0.1), 1570, 1300, 0),
        (CVaR(0.9, 0.5), 1616.5, 1603, 30),
        (CVaR(0.99, 0.5), 1751.5, 1603, 30),
    ],
)
def test_the_rare_lull(risk, objective, cost, reserve, method):
    result, close = clear(*rare_lull(), risk=risk, method=method), 2e-3 if method == "ocd" else 1e-6
    assert (result.objective, result.total_cost) == approx((objective, cost), rel=close)
    assert result.reserves.up.unit.item() == approx(reserve, abs=100 * close)
    assert result.scenario_costs.tolist() == approx(
        [1300 if reserve else 31000, 1000], rel=10 * close
    )
    assert result.verify().passed.all()


def test_prices_and_money_use_the_risk_adjusted_probabilities():
    result = clear(*rare_lull(), risk=CVaR(0.9, 0.1))
    assert result.real_time.prices.east[0].item() == approx(1000, rel=1e-5)
    money = result.settlement()
    assert money.participants.cost.sum() == approx(result.objective, rel=1e-6)
    assert money.operator_surplus == approx(0, abs=1e-3)


def test_outside_the_tail_nothing_has_a_price_but_dispatch_is_still_cheapest():
    n, wind = two_buses(reserve_down_cost=0.0)
    result = clear(n, wind, risk=CVaR(0.6, 1.0))
    assert (result.objective, result.total_cost) == approx((1360, 1060), rel=1e-4)
    assert result.real_time.prices.east.isna().tolist() == [False, True]


@pytest.mark.slow
def test_pypsas_own_risk_preference_gives_pypsas_optimum():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["a", "b"], area=["A", "B"])
    n.add("Line", "tie", bus0="a", bus1="b", x=0.1, s_nom=80)
    free = {"reserve_up_cost": 0.0, "reserve_down_cost": 0.0}
    n.add("Generator", "wind", bus="a", p_nom_extendable=True, capital_cost=45)
    n.add(
        "Generator",
        "base",
        bus="a",
        p_nom_extendable=True,
        capital_cost=70,
        marginal_cost=10,
        **free,
    )
    n.add("Generator", "peak", bus="b", p_nom=500, marginal_cost=90, **free)
    n.add("Load", "load", bus="b", p_set=[100, 60])
    n.set_scenarios({"low": 0.2, "mid": 0.5, "high": 0.3})
    n.generators.loc[pd.IndexSlice[:, "wind"], "p_max_pu"] = [0.1, 0.6, 0.9]
    n.set_risk_preference(alpha=0.7, omega=0.4)
    ours = [clear(n, method=method).objective for method in ("central", "newton")]
    n.optimize()
    assert ours == approx([n.objective] * 2, rel=1e-6)
    with pytest.raises(InputError, match="its own risk preference"):
        clear(n, risk=CVaR(0.5, 0.5))


def test_the_papers_case():
    shared("rts96/wind_scenarios_dk_west.csv")
    result = clear(*cases.paper("HVDC", cases.danish_wind(), quadratic=False), risk=CVaR(0.9, 0.5))
    assert (result.method, result.objective) == ("newton", approx(64352.68, abs=0.05))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 40))
def test_risk_over_a_day_with_security_from_files(seed, tmp_path):
    n, scenarios = random_market(seed, 3, coupled=True)
    n.generators["marginal_cost_quadratic"] = 0.0
    options = {"risk": CVaR(0.8, 0.6), "security": Security(penalty=20) if seed % 2 else None}
    central = clear(n, scenarios, method="central", **options)
    apart = pypsa_ocd.clear_areas(pypsa_ocd.split(n, scenarios, tmp_path, **options))
    assert apart.objective == approx(central.objective, rel=1e-6)
    assert apart.objective == approx(apart.history.total_cost.iloc[-1], rel=1e-5)
    assert apart.collect().verify().passed.all()


def test_risk_in_pypsas_own_optimize():
    n, scenarios = rare_lull()
    n.optimize(extra_functionality=pypsa_ocd.StochasticMarket(scenarios, risk=CVaR(0.9, 0.5)))
    assert n.objective == approx(1616.5)
    with pytest.raises(InputError, match="cannot take horizon"):
        pypsa_ocd.StochasticMarket(scenarios, horizon=3)


@pytest.mark.slow
def test_an_infinite_voll_forbids_shedding_and_evaluate_says_what_that_achieves(tmp_path):
    n, scenarios = rare_lull()
    clear(n, scenarios, voll=math.inf).save(tmp_path / "r.nc")
    result = pypsa_ocd.load(tmp_path / "r.nc")
    assert result.total_cost == approx(1603)
    assert result.verify().passed.all()
    found = evaluate(result, pd.DataFrame({"wind": [0.1] + [0.5] * 19}))
    assert found.costs.iloc[0] == approx(600 + 1300 + 10 * 1000)
    assert found.shedding.probability.to_dict() == approx({"E": 0.05, "W": 0})
    assert found.shedding.bound["W"] == approx(1 - 0.05 ** (1 / 20))
    assert (found.shed_probability, found.shed_probability_bound) == approx(
        (0.05, 0.2161), abs=1e-4
    )
    with pytest.raises(InfeasibleError, match="10 MW are missing"):
        clear(*rare_lull(reserve_up_max=20), voll=math.inf)


def test_a_result_of_the_first_format_gets_its_scenario_costs():
    result = pypsa_ocd.load(Path(__file__).parents[1] / "data" / "result_v1.nc")
    again = evaluate(result, None).costs
    assert np.ptp(again - result.scenario_costs) == approx(0, abs=1e-3)
    assert result.objective == result.total_cost


def test_risk_is_refused_where_it_cannot_work():
    n, wind = two_buses()
    for words, call in {
        "alpha must": lambda: CVaR(1, 0.5),
        "omega must": lambda: CVaR(0.5, 2),
        "has none": lambda: clear(n, risk=CVaR(0.5, 0.5)),
        "with a horizon": lambda: clear(n, wind, risk=CVaR(0.5, 0.5), horizon=1),
        "quadratic": lambda: clear(*two_buses(marginal_cost_quadratic=1), risk=CVaR(0.5, 0.5)),
    }.items():
        with pytest.raises(InputError, match=words):
            call()
