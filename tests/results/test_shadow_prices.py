"""The shadow prices of limits: on paper, by duality, and against PyPSA's."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import CVaR, Security, clear, clear_areas, load, split
from pypsa_ocd.results.congestion import Congestion
from tests.random_grids import coupled_market, random_market
from tests.small_cases import dc_triangle, east_and_west, fork, lopf, wind_across_a_tie


def test_a_tie_that_is_full_in_one_scenario(tie_result, tmp_path):
    """One more MW saves 10 of fuel, and costs 1 of down-reserve, in half of the outcomes."""
    tie_result.save(tmp_path / "result.nc")
    for result in (tie_result, load(tmp_path / "result.nc")):
        upper = result.real_time.shadow_prices["Line", "mu_upper", "=1+1"]
        assert upper.tolist() == approx([0, -8], abs=1e-4)
    assert tie_result.to_network().lines_t.mu_upper.to_numpy() == approx(-4, abs=1e-4)
    assert tie_result.to_network(expected=True).lines_t.mu_lower.to_numpy() == approx(0)
    found = Congestion.of(tie_result, tie_result.ties.index)
    assert (found.day_ahead, found.real_time, found.value) == (False, 0.5, approx(4, abs=1e-4))


@pytest.mark.one_quick_case
@pytest.mark.parametrize("way", ["ocd", "central", "files"])
def test_a_ties_shadow_price_is_whole_however_the_areas_split_it(way, tmp_path):
    market = wind_across_a_tie()
    if way == "files":
        result = clear_areas(split(*market, tmp_path)).collect()
    else:
        extras = dict.fromkeys(["NA", "Århus"], lambda *_: None)  # so that central has areas too
        result = clear(*market, method=way, extra_functionality=extras)
    assert result.to_network("007").lines_t.mu_upper.to_numpy() == approx(-8, abs=0.05)
    assert set(result.day_ahead.shadow_prices["Line"].columns) == {("mu_upper", "=1+1")}


def test_a_full_line_without_a_price_is_not_congested():
    n = east_and_west([200], backup=50, s_nom=100)
    n.add("Generator", "must run", bus="west", p_nom=200, marginal_cost=10)
    n.add("Line", "spur", bus0="east", bus1="west", x=100.0, s_nom=300)
    n.add("Link", "idle", bus0="east", bus1="west", p_nom=50, marginal_cost=1)
    n.lines.loc["tie", "s_nom"] = 100.05
    result = clear(n, method="central")
    assert result.day_ahead.flows["Line", "tie"].iloc[0] / 100.05 > 0.999
    assert not Congestion.of(result, result.day_ahead.flows.columns).anywhere.any()


def test_a_voltage_limit_has_a_shadow_price():
    """0.2 p.u. carry 120 MW in all, and each MW saves 40."""
    duals = clear(dc_triangle(256)).day_ahead.shadow_prices["Bus"].iloc[0]
    expected = {("mu_v_mag_pu_max", "dc a"): -24000, ("mu_v_mag_pu_min", "dc c"): 24000}
    assert duals.to_dict() == approx(expected, rel=1e-5)


def test_an_outage_that_binds_is_marked():
    result = clear(fork(), security=Security(corrective=False))
    found = Congestion.of(result, lines := result.day_ahead.flows.columns[:4])
    assert lines.get_level_values("name").tolist() == ["ab1", "ab2", "ac1", "ac2"]
    assert found.outages.all()
    assert not found.day_ahead.any()
    assert found.value.sum() == approx(2 * 40, rel=1e-4)
    marks = {mark.get_gid(): mark for mark in result.plot.grid().collections}
    assert len(marks["outage that binds"].get_offsets()) == 4


def test_shadow_prices_are_pypsas():
    n = east_and_west([120, 330, 260, 90], backup=50, s_nom=100)
    n.snapshot_weightings.loc[:, :] = [[2] * 3, [1] * 3, [3] * 3, [1] * 3]
    costs = {"marginal_cost": [10, 21, 70], "p_nom": [300, 100, 30], "p_set": [np.nan, np.nan, 7]}
    n.add("Generator", ["hydro", "coal", "must"], bus=["west", "east", "east"], **costs)
    n.generators.loc["coal", "ramp_limit_up"] = 0.3
    n.add("Link", "cable", bus0="east", bus1="west", p_nom=11, p_min_pu=-1)
    n.add("Store", "tank", bus="east", e_nom=13, standing_loss=0.01)
    _, theirs = lopf(n, assign_all_duals=True)
    ours, compared = clear(n).to_network(), 0
    for c in theirs.components:
        for attr in (attr for attr, table in c.dynamic.items() if attr[:3] == "mu_" and table.size):
            found = ours.c[c.name].dynamic[attr][c.dynamic[attr].columns]
            assert found.to_numpy() == approx(c.dynamic[attr].to_numpy(), abs=1e-3), (c.name, attr)
            compared += c.dynamic[attr].any(axis=None)
    assert compared >= 8


def test_a_users_own_rows_keep_their_shadow_prices():
    def extra(n, _):
        p = n.model["Generator-p"].sel(name=["hydro"])
        n.model.add_constraints(p <= 40, name="Generator-permit")
        n.model.add_constraints(p.sum() <= 70, name="GlobalConstraint-water")

    n = east_and_west([100, 100], backup=50)
    n.add("Generator", "hydro", bus="west", p_nom=300, marginal_cost=pd.Series([10.0, 20.0]))
    solved = clear(n, method="central", extra_functionality=extra).to_network()
    assert solved.global_constraints.mu["water"] == approx(-30)
    assert solved.generators_t.mu_permit.hydro.tolist() == approx([-10, 0], abs=1e-4)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("seed", range(8))
def test_the_rent_is_the_value_of_the_ratings(seed):
    """Duality: without shifts, voltage limits or losses, rent = Σ rating · shadow price."""
    n, scenarios = random_market(seed, 2) if seed % 2 else coupled_market(seed, ["storage"])[:2]
    n.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0.0, np.inf
    n.transformers["phase_shift"] = n.generators["marginal_cost_quadratic"] = 0.0
    result = clear(n, scenarios, risk=CVaR(0.5, 0.5) if seed % 4 == 3 else None)
    solved, value = result.to_network(), 0.0
    for c in (solved.c[name] for name in ("Line", "Transformer", "Link") if len(n.c[name].static)):
        rating, least = c.static.get("s_nom", c.static.get("p_nom")), c.static.get("p_min_pu", -1)
        value -= (c.dynamic.mu_upper * rating + c.dynamic.mu_lower * rating * least).sum(axis=None)
    assert value == approx(result.settlement().congestion_rent.rent.sum(), rel=1e-4, abs=1e-2)
