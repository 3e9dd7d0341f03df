"""The numbers that real workflows write. The right costs are HiGHS's, or worked on paper."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import InfeasibleError, InputError, add_reserve_bids, clear, partition
from tests.random_grids import extreme_market, in_other_units
from tests.small_cases import by_highs, lopf, shared, two_buses

PROMISED = {"central": 1e-6, "newton": 1e-6, "ocd": 1e-3}


def two_areas(snapshots=1):
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    n.add("Bus", ["west", "east"], area=["W", "E"])
    return n


def loose_cap():
    n = two_areas(3)
    n.add("Carrier", ["gas", "oil"], co2_emissions=[0.2, 0.3])
    n.add("Line", "tie", bus0="west", bus1="east", x=0.01, s_nom=60)
    units = {"carrier": ["gas", "oil"], "marginal_cost": [10, 50], "efficiency": 0.4}
    n.add("Generator", ["gas", "oil"], bus=["west", "east"], p_nom=200, **units)
    n.add("Load", "city", bus="east", p_set=[100, 50, 150])
    n.add("GlobalConstraint", "cap", sense="<=", constant=1.5e9)
    return n, None, 8200


def huge_size():
    n, scenarios = two_buses()
    n.add("Generator", "import", bus="east", p_nom=1e12, marginal_cost=30, reserve_up_cost=3.0)
    return n, scenarios, 1090


def sector_coupling():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.snapshot_weightings.loc[:, :] = 4380.0
    n.add("Carrier", ["AC", "wind", "coal", "gas", "co2"], co2_emissions=[0, 0, 0, 0, -1.0])
    n.add("Bus", list("abcd"), v_nom=380, area=list("WWEE"))
    n.add("Bus", ["fuel", "air"], carrier=["gas", "co2"], area="EU")
    ring = {"bus0": list("abcd"), "bus1": list("bcda"), "x": [10, 20, 10, 30]}
    n.add("Line", ["ab", "bc", "cd", "da"], s_nom=[300, 90, 300, 70], **ring)
    units = {"p_nom": [200, 200, 400], "marginal_cost": [0, 20, 60], "p_max_pu": [0.5, 1, 1]}
    n.add("Generator", names := ["wind", "coal", "gas"], bus=list("abc"), carrier=names, **units)
    n.add("Load", "west", bus="b", p_set=60)
    n.add("Load", "east", bus="d", p_set=pd.Series([250, 120]))
    n.add("Store", "air", bus="air", carrier="co2", e_nom=np.inf, e_min_pu=-1)
    n.add("Generator", "fuel", bus="fuel", p_nom_extendable=True, marginal_cost=20)
    n.add("Store", "fuel", bus="fuel", e_nom_extendable=True, e_cyclic=True, capital_cost=1e-3)
    ports = {"bus0": "fuel", "bus1": "d", "bus2": "air", "efficiency": 0.4, "efficiency2": 0.2}
    n.add("Link", "turbine", p_nom_extendable=True, capital_cost=1e4, **ports)
    n.add("Generator", "shedder", bus="d", p_nom=1e9, marginal_cost=1e5)
    n.add("GlobalConstraint", "cap", sense="<=", constant=1e5)
    return add_reserve_bids(n), pd.DataFrame({"wind": [0.5, 0.1]}), 57162352.51


def no_circuits():
    n = pypsa.Network()
    n.add("Bus", list("abc"), v_nom=380, area=list("WWE"))
    kind = {"type": "Al/St 240/40 4-bundle 380.0", "length": 100, "num_parallel": [1, 1, 0]}
    n.add(
        "Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), s_nom=[500, 60, 9], **kind
    )
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=200, marginal_cost=[10, 50])
    n.add("Load", "city", bus="c", p_set=100)
    return n, None, 2600


def single_precision():
    """Limits cross by a float32's rounding: within one asset, and between a load and its unit."""
    n, rounded = two_areas(), float(np.float32(0.7))
    n.add("Link", "must run", bus0="west", bus1="east", p_nom=4, p_min_pu=0.7, p_max_pu=rounded)
    n.add("Bus", "island", area="E")
    sizes = {"p_nom": [200, 200, 1000 * rounded], "marginal_cost": [10, 50, 1]}
    n.add("Generator", ["cheap", "dear", "alone"], bus=["west", "east", "island"], **sizes)
    n.add("Load", ["city", "village"], bus=["east", "island"], p_set=[100, 700])
    return n, None, 4888 + 700


def thousands():
    n = two_areas()
    n.add("Line", "tie", bus0="west", bus1="east", x=0.001, s_nom=1000)
    costs = [0.020, 0.028]
    n.add("Generator", ["cheap", "dear"], bus=["west", "east"], p_nom=2000, marginal_cost=costs)
    n.add("Load", ["town", "city"], bus=["west", "east"], p_set=[100, 900])
    return n, None, 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Generator 'shedder' costs")
@pytest.mark.parametrize(
    "market", [loose_cap, huge_size, sector_coupling, no_circuits, single_precision, thousands]
)
def test_every_method_is_right(market):
    n, scenarios, cost = market()
    for method, promised in PROMISED.items():
        result = clear(n, scenarios, method=method)
        assert result.total_cost == approx(cost, rel=promised), method
        assert result.verify().passed.all(), method


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_huge_limit_still_holds_where_it_binds(method):
    n, _ = two_buses()
    n.add("Generator", "source", bus="east", p_nom=1e7, marginal_cost=1)
    n.add("Generator", "sink", bus="east", p_nom=np.inf, p_min_pu=-1, p_max_pu=0, marginal_cost=2)
    assert clear(n, method=method).total_cost == approx(1e7 - 2 * (1e7 - 100), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("power", "money"), [(1e3, 1), (1e-3, 1e-6)], ids=["kW", "GW and millions"]
)
def test_units_do_not_change_the_answer(power, money):
    n, scenarios = two_buses()
    in_other_units(n, power, money)
    for method, promised in PROMISED.items():
        result = clear(n, scenarios, method=method, voll=1000 * money / power)
        assert result.total_cost / money == approx(1090, rel=promised), method
        assert result.verify().passed.all(), method


def outcome(n, scenarios, voll, method):
    try:
        result = clear(n, scenarios, voll=voll, method=method)
    except (InfeasibleError, InputError) as error:
        return "infeasible" if isinstance(error, InfeasibleError) else str(error)[14:23]
    return result.total_cost if result.converged else None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seeds",
    [
        range(2),
        range(2, 4),
        *(pytest.param(range(s, s + 100), marks=pytest.mark.slow) for s in range(0, 1000, 100)),
    ],
    ids=str,
)
def test_random_networks_get_no_wrong_status(seeds):
    unconverged = []
    for seed in seeds:
        market = extreme_market(seed)
        right = by_highs(*market)
        for method in ("central", "newton"):
            if (found := outcome(*market, method)) is None:
                unconverged.append((seed, method))
            elif isinstance(right, str):
                assert found == right, (seed, method)
            else:
                assert found == approx(right, rel=1e-6, abs=1e-9 * market[2]), (seed, method)
    assert len(unconverged) <= len(seeds) // 100, unconverged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Generator .* more than voll")
@pytest.mark.parametrize(
    ("name", "uncertain", "compared"),
    [
        ("earth-18", "wind", 24),
        pytest.param("eur-6-expansion", "wind", 24, marks=pytest.mark.slow),
        pytest.param("eur-36", "ror", 24, marks=pytest.mark.slow),
        pytest.param("eur-229", "wind", 3, marks=pytest.mark.slow),  # HiGHS is too slow for more
    ],
)
def test_networks_from_pypsas_workflows(name, uncertain, compared):
    n = pypsa.Network(shared(f"outside/pypsa-workflows/{name}.nc"))
    n.set_snapshots(n.snapshots[:24])
    n.buses["area"] = n.buses.country if n.buses.country.nunique() > 1 else partition(n, 3)
    cost = lopf(n)[0]
    for method in ("central", "newton"):
        result = clear(n, method=method)
        assert result.total_cost == approx(cost, rel=1e-6)
        assert result.verify().passed.all()

    forecast = n.generators_t.p_max_pu
    varied = n.generators.carrier[forecast.columns].str.contains(uncertain)
    factors = np.random.default_rng(0).normal(1, 0.2, (5, varied.sum()))
    scenarios = pd.concat(
        {s: (forecast.loc[:, varied] * own).clip(0, 1) for s, own in enumerate(factors)}
    )
    n = add_reserve_bids(n)
    for count in sorted({24, compared}, reverse=True):
        n.set_snapshots(n.snapshots[:count])
        scenarios = scenarios.loc[:, n.snapshots, :]
        result = clear(n, scenarios, method="newton")
        assert result.converged
        assert result.verify().passed.all()
    assert result.total_cost == approx(by_highs(n, scenarios, method="highs-ipm"), rel=1e-6)


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("seed", "method"), [(526, "central"), (931, "newton")])
def test_a_market_that_costs_nothing_builds_nothing(seed, method):
    n, scenarios, voll = extreme_market(seed)
    assert clear(n, scenarios, voll=voll, method=method).total_cost == 0
