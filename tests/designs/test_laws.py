"""Laws that hold on seeded networks, with each option."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import (
    NTC,
    FlowBased,
    ReserveRequirement,
    Scenarios,
    Security,
    Sequential,
    clear,
    evaluate,
)
from tests.random_grids import coupled_market

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS = {
    "plain": {},
    "corrective": {"security": Security(penalty=300)},
    "preventive": {"security": Security(corrective=False, overload=1.5, penalty=300)},
    "losses": {"transmission_losses": 2},
    "horizon": {"horizon": 2},
    "overlap": {"horizon": 3, "overlap": 1},
    "shedding": {"day_ahead_shedding": True},
    "commitment": {"commitment": "integer", "method": "central"},
}
SEEDS = range(3)


def market(seed, option):
    """Return a market with storage, ramps, a battery that is a Store, and plants that are Links."""
    kinds = ["storage", "ramps"] + ["commitment"] * (option in ("commitment", "overlap"))
    n, wide, _ = coupled_market(seed, kinds)
    # With wider errors, storage that was scheduled on the forecast cannot always be refilled.
    forecast = n.get_switchable_as_dense("Generator", "p_max_pu")[wide.generators.columns]
    near = wide.generators.add(2 * forecast, level="snapshot") / 3
    scenarios = Scenarios(near, probabilities=wide.probabilities)
    size, (here, there) = n.loads_t.p_set.mean(axis=None), n.loads.bus.iloc[[0, -1]]
    carriers, areas = ["battery", "gas", "H2"], n.buses.area[[here, there, here]].tolist()
    n.add("Bus", carriers, carrier=carriers, area=areas)
    n.add("Store", ["battery", "H2"], bus=["battery", "H2"], e_nom=size, e_cyclic=True)
    n.add("Generator", "well", bus="gas", p_nom=10 * size, marginal_cost=15)
    n.add("Load", "industry", bus="H2", p_set=0.05 * size)
    n.add("Generator", "imported H2", bus="H2", p_nom=size, marginal_cost=200)
    ends = {"bus0": [here, "battery", "gas", here], "bus1": ["battery", here, there, "H2"]}
    bids = {"reserve_up_cost": [np.nan, np.nan, 1, 2], "reserve_down_cost": [np.nan, np.nan, 1, 2]}
    names = ["charger", "discharger", "turbine", "electrolyser"]
    n.add("Link", names, p_nom=size, efficiency=[0.9, 0.9, 0.5, 0.7], **ends, **bids)
    n.generators_t["p_min_pu"] = n.generators_t.p_min_pu.drop(
        columns=n.generators_t.p_min_pu.filter(like="wind")
    )
    n.generators.loc[n.generators.index.str.startswith("wind"), "p_min_pu"] = 0.0
    n.generators["marginal_cost_quadratic"] *= option != "commitment"
    if "horizon" in OPTIONS[option]:  # a tie in one window would change the cost of the next
        for units in (n.generators, n.storage_units, n.stores, n.links):
            units["marginal_cost_quadratic"] += 1 / size
    n.lines["r"] = n.lines.r.where(n.lines.r > 0, n.lines.x / 10)
    rule = [ReserveRequirement(way, 0.2 * size) for way in ("up", "down")]
    return n, scenarios, {"requirements": rule, **OPTIONS[option]}


def assert_consistent(result):
    checks, money = result.verify(), result.settlement()
    assert checks.passed.all(), checks[~checks.passed].T
    size = money.participants.payment.abs().sum()
    assert money.operator_surplus == approx(money.congestion_rent.rent.sum(), abs=1e-6 * size)
    assert result.indicators().welfare["total"] == approx(-result.total_cost, abs=1e-6 * size)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("option", OPTIONS)
def test_a_nodal_auction_needs_no_redispatch_and_is_flow_based_coupling_by_bus(option, seed):
    n, _, options = market(seed, option)
    nodal = clear(n, design=Sequential(), **options)
    assert nodal.redispatch.moves.abs().max(axis=None) < 1e-3
    assert_consistent(nodal)
    if option != "losses":  # a zonal auction has none
        by_bus = Sequential(n.buses.index.to_series(), FlowBased(0, 0, 0))
        zonal = clear(n, design=by_bus, **options)
        assert zonal.auction.cost == approx(nodal.auction.cost, rel=1e-5)
        assert_consistent(zonal)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("option", OPTIONS)
def test_payments_add_up_and_the_stochastic_market_is_never_costlier(option, seed):
    n, scenarios, options = market(seed, option)
    design = Sequential(None, (NTC(), FlowBased())[seed % 2], 3, cross_zonal=seed != 2)
    result = clear(n, scenarios, design=design, **options)
    assert_consistent(result)
    assert evaluate(result, None).total_cost == approx(result.total_cost, rel=1e-5)
    if (
        not options.keys() & {"horizon", "transmission_losses"}
        and result.redispatch.shed.max(axis=None) < 1e-4
    ):
        ideal = clear(n, scenarios, **options | {"requirements": []})
        assert ideal.total_cost <= result.total_cost + 1e-6 * abs(result.total_cost)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "ocd"])
def test_areas_that_differ_from_the_zones_reach_the_central_cost(method):
    n, scenarios, options = market(1, "plain")
    zones = pd.Series(np.arange(len(n.buses)) % 2, n.buses.index)
    design = Sequential(zones, NTC(0.2), 3, cross_zonal=False)
    central = clear(n, None, design=design, method="central", **options)
    found = clear(n, None, design=design, method=method, **options)
    assert found.method == method
    assert found.total_cost == approx(central.total_cost, rel=1e-3)
    assert clear(n, scenarios, design=design, method=method, **options).verify().passed.all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_schedule_that_misses_by_rounding_is_balanced_at_prices_within_the_value_of_lost_load():
    n, scenarios, options = market(1, "losses")  # its schedule leaves real time 2e-5 MW short
    result = clear(n, scenarios, design=Sequential(None, FlowBased(), 3), voll=1000, **options)
    assert result.status == "converged"
    assert result.real_time.prices.max(axis=None) == approx(1000)
