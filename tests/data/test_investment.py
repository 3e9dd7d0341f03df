import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import clear, fix_capacities
from pypsa_ocd.data.components import notes, series

slow = pytest.mark.slow


def town():
    """Two snapshots of 100 MW, with dear gas at 50 that is never short."""
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "town")
    n.add("Load", "demand", bus="town", p_set=100)
    n.add("Carrier", ["coal", "gas", "co2"], co2_emissions=[1.0, 0.4, 0.0])
    n.add("Generator", "gas", bus="town", carrier="gas", p_nom=150, marginal_cost=50)
    return n


def coal(n, **attrs):
    attrs = {"p_nom": 150, "marginal_cost": 20} | attrs
    n.add("Generator", "coal", bus="town", carrier="coal", **attrs)


def cap(n, constant=100, **attrs):
    n.add("GlobalConstraint", "cap", **{"sense": "<=", "constant": constant} | attrs)


def coal_as_a_link(n, **store):
    n.add("Bus", ["mine", "air"], carrier=["coal", "co2"])
    n.add("Generator", "mine", bus="mine", p_nom=999, marginal_cost=20)
    n.add("Link", "coal", bus0="mine", bus1="town", bus2="air", efficiency2=1.0, p_nom=150)
    n.add("Store", "air", bus="air", carrier="co2", **store)


def co2_cap(n):
    coal(n)
    cap(n)


def varying_efficiency_and_weights(n):
    n.snapshot_weightings.loc[:, ["objective", "generators"]] = [[3, 2], [1, 2]]
    coal(n, efficiency=[0.8, 0.5])
    cap(n, 200)


def piecewise_cost(n):
    coal(n, marginal_cost={0: 0, 0.05: 10, 1: 20})
    cap(n)


def operational_limit(n):
    coal(n)
    cap(n, type="operational_limit", carrier_attribute="coal", constant=50)


def quota(n):
    coal(n)
    cap(n, type="operational_limit", carrier_attribute="gas", sense=">=", constant=50)


def energy_limit(n):
    coal(n, e_sum_max=50)


def energy_limit_and_co2_cap(n):
    co2_cap(n)
    n.add("Generator", "wood", bus="town", p_nom=150, marginal_cost=5, e_sum_max=20)


def leaking_stock(n):
    stock = {"e_nom": 999, "e_initial": 999, "standing_loss": 0.01, "marginal_cost": 20}
    n.snapshot_weightings["stores"] = 2.0
    n.add("Store", "stock", bus="town", carrier="coal", **stock)
    cap(n, 200)


def reservoir(n):
    stock = {"p_nom": 150, "max_hours": 9, "state_of_charge_initial": 999, "p_min_pu": 0}
    n.add("StorageUnit", "stock", bus="town", carrier="coal", efficiency_dispatch=0.8, **stock)
    cap(n)


def atmosphere(n):
    coal_as_a_link(n, e_nom=1e4)
    n.carriers.loc["co2", "co2_emissions"] = -1.0
    cap(n)


def store_as_a_cap(n):
    coal_as_a_link(n, e_nom=150)


def solved(n):
    assert n.optimize(log_to_console=False, include_objective_constant=False)[0] == "ok"
    return n


def test_a_co2_cap_becomes_a_co2_price():
    n = town()
    co2_cap(n)
    fixed = fix_capacities(solved(n))
    # Both units run, so 20 + 1.0 · price = 50 + 0.4 · price.
    assert fixed.generators.marginal_cost.tolist() == approx([70, 70])
    assert (len(fixed.global_constraints), n.generators.marginal_cost.tolist()) == (0, [50, 20])
    assert "'cap', 50 per unit of co2_emissions" in notes(fixed)[-1]
    assert fix_capacities(fixed).generators.equals(fixed.generators)


@slow
@pytest.mark.parametrize(
    "limit",
    [
        co2_cap,
        varying_efficiency_and_weights,
        piecewise_cost,
        operational_limit,
        quota,
        energy_limit,
        energy_limit_and_co2_cap,
        leaking_stock,
        reservoir,
        atmosphere,
        store_as_a_cap,
    ],
)
def test_prices_stay_those_of_the_solved_network(limit):
    n = town()
    limit(n)
    prices = solved(n).buses_t.marginal_price.town
    fixed = fix_capacities(n)
    assert len(notes(fixed)) > 1
    # A stock's losses are paid in the snapshot before, so its first snapshot alone differs.
    snapshots = n.snapshots if limit is leaking_stock else n.snapshots[:1]
    result = clear(fixed, snapshots=snapshots, method="central")
    assert result.day_ahead.prices.town.tolist() == approx(prices[snapshots].tolist(), rel=1e-5)


def test_the_surcharge_follows_efficiency_and_weightings():
    n = town()
    varying_efficiency_and_weights(n)
    n.global_constraints["mu"] = -30.0
    n.buses_t["marginal_price"] = pd.DataFrame({"town": 60.0}, n.snapshots)
    cost = series(fix_capacities(n), "Generator", "marginal_cost").coal
    assert cost.tolist() == approx(20 + 30 / np.array([0.8, 0.5]) * [2 / 3, 2 / 1])


def test_a_cap_without_a_known_price_is_named():
    n = town()
    co2_cap(n)
    with pytest.warns(UserWarning, match="'cap' is dropped without a price"):
        fix_capacities(n)
