"""Without uncertainty the market is PyPSA's own LOPF, by every method and on ties too."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import StochasticMarket, add_reserve_bids, clear, partition, read_network
from tests.random_grids import random_market
from tests.small_cases import everything, lopf, shared, two_buses


def curtailable_ac_grid():
    n, _ = cases.paper("HVAC", 5, quadratic=False)
    n.generators["p_min_pu"] = 0.0
    return n


def random_grid(seed):
    n, _ = random_market(seed)
    n.generators["marginal_cost_quadratic"] = 0.0
    n.generators["marginal_cost"] += np.random.default_rng(seed).random(len(n.generators))
    n.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0.0, np.inf
    n.links["resistance"] = np.nan
    return n


GRIDS = {
    "reference": curtailable_ac_grid,
    "case118": lambda: cases.pglib("case118"),
    "case300": lambda: cases.pglib("case300"),
    "random 3": lambda: random_grid(3),
    "random 4": lambda: random_grid(4),
}


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore:Scenarios are given")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.slow if n in ("case300", "random 4") else ())
        for n in GRIDS
    ],
)
def test_cost_and_prices_are_pypsas_without_scenarios_and_with_the_forecast_as_the_only_one(name):
    n = GRIDS[name]()
    cost, solved = lopf(n)
    wind = n.generators.p_max_pu.filter(like="wind").to_frame("forecast").T
    loaded = n.loads.bus.unique()
    for scenarios in (None, wind):
        result = clear(n, scenarios, method="central")
        assert result.total_cost == approx(cost, rel=1e-6)
        prices = result.day_ahead.prices[loaded].to_numpy()
        assert prices == approx(solved.buses_t.marginal_price[loaded].to_numpy(), abs=0.01)


@pytest.fixture(scope="module")
def cost():
    return lopf(everything(), linearized_unit_commitment=True)[0]


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    "method", ["central", "newton", pytest.param("ocd", marks=pytest.mark.slow)]
)
def test_every_attribute_has_pypsas_effect(method, cost):
    n = everything()
    with pytest.warns(UserWarning, match="'coal'.* is linearised"):
        result = clear(n, method=method)
    assert result.converged
    assert result.total_cost == approx(cost, rel=1e-4 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The commitment")
def test_every_attribute_holds_in_real_time_whatever_the_method(everything_cleared):
    n, scenarios, central = everything_cleared
    n, newton = n.copy(), clear(n, scenarios)
    assert newton.total_cost == approx(central.total_cost, rel=1e-6)
    assert newton.verify().passed.all()
    for factor in (0.3, 1.4):
        output = newton.to_network(factor).generators_t.p
        assert 2 * (0.2 * output.well + 0.35 / 0.4 * output.coal).sum() <= 520 + 1e-4
        assert 2 * output.well.sum() <= 500 + 1e-4
    money = newton.settlement()
    assert money.operator_surplus == approx(money.congestion_rent.rent.sum(), abs=1e-3)
    n.optimize(extra_functionality=StochasticMarket(scenarios), linearized_unit_commitment=True)
    assert n.objective + n.objective_constant == approx(central.total_cost, rel=1e-6)


def test_a_later_window_starts_from_the_solved_snapshots_before_it():
    n, _ = two_buses()
    n.set_snapshots(range(3))
    n.loads_t["p_set"] = pd.DataFrame({"load": [100, 200, 200]}, n.snapshots)
    n.generators.loc["unit", "ramp_limit_up"] = 0.1
    n.add("Generator", "peaker", bus="east", p_nom=200, marginal_cost=50)
    n.optimize(n.snapshots[:1])
    # The unit climbs from 50 MW to 70 and 90, and the peaker fills up to 150.
    assert clear(n, snapshots=n.snapshots[1:], method="central").total_cost == approx(1600 + 7000)


def test_the_plugin_gives_the_cost_and_the_day_ahead_price():
    n, scenarios = two_buses(reserve_up_max=20)
    n.optimize(extra_functionality=StochasticMarket(scenarios))
    assert n.objective == approx(6020)
    assert n.buses_t.marginal_price.to_numpy() == approx(10)
    assert n.generators_t.reserve_up["unit"].item() == approx(20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cost"),
    [("ac-dc-meshed", 18441021.478), ("storage-hvdc", 15881838.606)],
)
def test_pypsas_examples(name, cost):
    n = read_network(shared(f"outside/pypsa-examples/{name}.nc"))
    assert clear(n).total_cost == approx(cost, rel=1e-6)
    forecast = n.generators_t.p_max_pu
    market = add_reserve_bids(n), pd.concat({f: (forecast * f).clip(0, 1) for f in (0.7, 1.0, 1.2)})
    result = clear(*market, areas=partition(n, 2))
    assert result.method == "newton"
    assert result.total_cost == approx(clear(*market).total_cost, rel=1e-6)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_the_german_grid():
    n = read_network(shared("outside/pypsa-examples/scigrid-de.nc"))
    assert clear(n).total_cost == approx(lopf(n)[0], rel=1e-6)
    n, scenarios = cases.scigrid(snapshots=4, scenarios=3)
    result = clear(n, scenarios, areas=partition(n, 3))
    assert result.converged
    assert result.total_cost == approx(clear(n, scenarios).total_cost, rel=1e-6)


def test_free_reserves_give_pypsas_stochastic_optimum():
    n = read_network(shared("outside/pypsa-examples/stochastic-network.nc"))
    n.generators[["reserve_up_cost", "reserve_down_cost"]] = 0.0
    snapshots = n.snapshots[1000:1024]
    cost, _ = lopf(n, snapshots=snapshots)
    assert clear(n, snapshots=snapshots, voll=1e6).total_cost == approx(cost, rel=1e-6)
