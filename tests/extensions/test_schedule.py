import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import pypsa_ocd
from pypsa_ocd import Newton, ReserveRequirement, Security, clear
from pypsa_ocd.data.case import prepare
from pypsa_ocd.model.building import build_market
from tests.random_grids import random_market
from tests.small_cases import east_and_west, shared, two_buses

slow = pytest.mark.slow
WIND = pd.DataFrame({"wind": [0.2, 0.8]}, ["low", "high"])


def two_units(**bid):
    """The cheap unit runs at 100 or 70 MW, and the other at 30 or 0. Any split holds 60 MW."""
    n, wind = two_buses(**bid)
    n.generators.loc["unit", "p_nom"] = 100
    bid = {"reserve_up_cost": 2.0, "reserve_down_cost": 1.0} | bid
    n.add("Generator", "second", bus="east", p_nom=200, marginal_cost=30, **bid)
    return n, wind


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    "method",
    ["central", "newton", "ocd", pytest.param(pypsa_ocd.Central("highs"), marks=slow)],
    ids=str,
)
def test_the_schedule_is_the_cheapest_of_the_optimal_ones(method):
    shown = []
    result = clear(*two_units(), method=method, progress=shown.append)
    tolerance = 1e-4 if method == "ocd" else 1e-7
    assert (result.total_cost, result.day_ahead.cost) == approx((1390, 1090), rel=tolerance)
    assert result.history.total_cost.iloc[-1] == approx(1390, rel=tolerance)
    assert len(shown) == result.iterations
    assert result.verify().passed.all()


@slow
@pytest.mark.filterwarnings("ignore:Scenarios are given", "ignore:.*for free")
def test_no_gas_is_shed_on_schedule():
    n = east_and_west([150], backup=None)
    n.add("Bus", "gas", carrier="gas", area="W")
    n.add("Load", "boilers", bus="gas", p_set=100)
    n.add("Generator", "wind", bus="west", p_nom=100, p_max_pu=0.5)
    n.add("Generator", ["import", "shedding"], bus="gas", p_nom=1000, marginal_cost=[20, 10000])
    n.add("Link", "turbine", bus0="gas", bus1="west", efficiency=0.5, p_nom=400)
    assert clear(n, WIND).day_ahead.cost == approx(20 * (100 + 2 * 100))


@slow
@pytest.mark.filterwarnings("ignore:Scenarios are given", "ignore:.*for free")
def test_a_cyclic_gas_store_is_scheduled_as_the_cheapest_schedule_needs():
    """The well gives 10 MW, so the full store must carry 10 MWh into the second hour."""
    n = east_and_west([150, 150])
    n.add("Generator", "wind", bus="west", p_nom=100, p_max_pu=0.0)
    n.add("Bus", "gas", carrier="gas", area="W")
    n.add("Load", "boilers", bus="gas", p_set=[0.0, 20.0])
    n.add("Generator", ["well", "shedding"], bus="gas", p_nom=[10, 100], marginal_cost=[20, 10000])
    n.add("Store", "cavern", bus="gas", e_nom=10, e_cyclic=True)
    assert clear(n, WIND).day_ahead.dispatch.shedding.sum() == approx(0, abs=1e-4)


@pytest.mark.parametrize("method", ["newton", pytest.param("central", marks=slow)])
def test_a_link_that_is_always_full_is_scheduled_full(method):
    n = east_and_west([300], tie=False)
    n.generators[["reserve_up_cost", "reserve_down_cost"]] = 2.0, 1.0
    n.add("Link", "cable", bus0="west", bus1="east", p_nom=100, p_min_pu=-1)
    n.add("Generator", ["west", "east"], bus=["west", "east"], p_nom=[300, 200], p_max_pu=0.7)
    wind = pd.DataFrame({"west": [0.6, 0.8], "east": [0.3, 0.5]})
    assert clear(n, wind, method=method).ties.flow.item() == approx(100, abs=1e-2)


@slow
def test_activation_costs_keep_the_schedule_within_their_flat_part():
    """With equal costs each way, any schedule between the two outputs pays for 30 MWh at 1.5."""
    n, wind = two_units(activation_up_cost=3.0, activation_down_cost=3.0)
    result = clear(n, wind)
    assert (result.total_cost, result.day_ahead.cost) == approx((1390 + 90, 1090))
    assert result.costs.activation.sum() == approx(90)


@slow
@pytest.mark.parametrize("method", ["central", "newton"])
def test_the_cheapest_schedule_is_secure_too(method):
    """Reserve is free, and wind never exceeds 40 MW. Its forecast of 100 would overload a tie."""
    n = east_and_west([100], s_nom=60)
    n.add("Line", "other", bus0="west", bus1="east", x=200.0, s_nom=60)
    n.generators[["reserve_up_cost", "reserve_down_cost"]] = 0.0
    n.add("Generator", "wind", bus="west", p_nom=100)
    result = clear(n, pd.DataFrame({"wind": [0.1, 0.4]}), method=method, security=Security())
    assert result.day_ahead.dispatch.wind.item() == approx(60, abs=1e-4)
    assert result.total_cost == approx(50 * 75)
    assert result.verify().passed.all()


@slow
def test_the_cheapest_schedule_still_meets_a_requirement():
    """Only the cheap unit's reserve counts, so it must keep 20 MW of headroom."""
    n, wind = two_units()
    n.generators.loc["unit", "carrier"] = "fast"
    result = clear(n, wind, requirements=[ReserveRequirement("up", 20, carriers=["fast"])])
    assert result.day_ahead.dispatch.unit.item() == approx(80, abs=1e-4)
    assert result.total_cost == approx(1390)


@slow
def test_the_first_schedule_stays_if_the_choice_fails(monkeypatch):
    monkeypatch.setattr(Newton, "for_further_run", lambda *_: Newton(max_iterations=1))
    with pytest.warns(UserWarning, match="may not be the cheapest.*iteration_limit"):
        result = clear(*two_units(), method="newton")
    assert (result.status, result.total_cost) == ("converged", approx(1390))
    assert result.day_ahead.cost > 1100
    assert result.verify().passed.all()


@slow
@pytest.mark.parametrize("seed", [0, 2, 4, 6, 10])
def test_the_schedule_costs_what_a_row_on_the_total_gives(seed):
    """A simplex solver can take "no costlier in total" as a row, with real time fixed."""
    n, scenarios = random_market(seed)
    n.generators["marginal_cost_quadratic"] = 0.0
    n.generators["marginal_cost"] += np.random.default_rng(seed).random(len(n.generators))
    market = build_market(prepare(n, scenarios))
    programme, flat = market.model.programme, market.model.programme.flat()
    rows = LinearConstraint(flat.matrix, flat.row_lower, flat.row_upper)
    first = milp(flat.cost, constraints=rows, bounds=Bounds(flat.lower, flat.upper))

    is_early = ~programme.columns.second_stage
    count, lower, upper = is_early.sum(), flat.lower.copy(), flat.upper.copy()
    lower[count:] = upper[count:] = first.x[count:]
    cost = np.where(programme.cost[:, 0] == 0, market.schedule_costs[0][:-1], programme.cost[:, 0])
    no_costlier = LinearConstraint(sparse.csr_array(flat.cost[None]), ub=first.fun + 1e-6)
    second = milp(
        np.pad(cost[is_early], (0, len(lower) - count)),
        constraints=[rows, no_costlier],
        bounds=Bounds(lower, upper),
    )
    assert clear(n, scenarios).day_ahead.cost == approx(second.fun, rel=1e-5)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["etrago-market.nc", "etrago-lopf"])
def test_a_sector_coupled_schedule_sheds_no_more_than_real_time(name):
    n = pypsa_ocd.add_reserve_bids(pypsa.Network(shared(f"outside/sector-coupled/{name}")))
    scenarios = pypsa_ocd.Scenarios.from_forecast(n, 3)
    ours, central = (
        clear(n, scenarios, method=method, voll=1e5, snapshots=n.snapshots[:2])
        for method in ("newton", "central")
    )
    assert (ours.status, central.status) == ("converged", "optimal")
    assert ours.day_ahead.cost == approx(central.day_ahead.cost, rel=1e-4)
    shedders = n.generators.index[n.generators.carrier.str.contains("shed")]
    needed = ours.real_time.dispatch[shedders].sum(axis=1).groupby("scenario").sum().max()
    assert ours.day_ahead.dispatch[shedders].sum(axis=None) <= needed + 1e-2
