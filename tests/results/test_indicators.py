"""Expected values, indicators and differences: on paper, by laws, and against PyPSA."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import (
    CVaR,
    InputError,
    ReserveRequirement,
    Scenarios,
    Security,
    clear,
    compare,
    difference,
    evaluate,
    load,
)
from pypsa_ocd.cli import main
from tests.random_grids import committed_market, coupled_market, random_market
from tests.small_cases import east_and_west, lopf, two_buses, wind_across_a_tie

DATA = Path(__file__).parents[1] / "data"


def test_expected_tables_weigh_the_scenarios(tie_result):
    """The wind gives 20 MW, or 60 MW over the full tie with 20 MW curtailed."""
    expected = tie_result.expected
    assert expected.dispatch.to_numpy() == approx(np.array([[40, 110]]))
    assert expected.spill.to_numpy() == approx(10)
    assert expected.prices.to_numpy() == approx(np.array([[7, 11]]), abs=1e-4)
    assert tie_result.probabilities.to_dict() == {"NA": 0.5, "007": 0.5}
    tie_result.network.loads["p_set"] = 0.0
    assert tie_result.network.loads.p_set.tolist() == [150]


def test_indicators_on_paper(tie_result):
    """Day-ahead prices are 6 and 10, and balancing prices 14 and 14, or 0 and 8."""
    found = tie_result.indicators()
    assert found.index.tolist() == ["NA", "Århus", "total"]
    assert found.price.tolist() == approx([np.nan, 10, 10], nan_ok=True)
    assert found.consumer_payment.tolist() == approx([0, 1500, 1500])
    assert found.congestion_rent.tolist() == approx([120, 120, 240], abs=1e-3)
    assert found.producer_surplus.tolist() == approx([90, 0, 90], abs=1e-3)
    assert found.welfare.tolist() == approx([210, -1380, -1170], abs=1e-3)
    assert found.net_export.tolist() == approx([40, -40, 0], abs=1e-5)
    total = found.loc["total", ["curtailment", "shed", "losses", "reserve_up", "reserve_down"]]
    assert total.tolist() == approx([10, 0, 0, 30, 10], abs=1e-4)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("country", "'country' is no column"),
        (pd.Series({"007": "a"}), "bus 'NA' no group"),
        (pd.Series({"007": "a", "NA": "total"}), "named 'total'"),
        (3, "by must be a column"),
    ],
)
def test_a_grouping_that_cannot_work_is_named(by, message, tie_result):
    with pytest.raises(InputError, match=message):
        tie_result.indicators(by)


OPTIONS = {
    "plain": {},
    "security": {"security": Security(penalty=200)},
    "risk": {"risk": CVaR(0.5, 0.7)},
    "requirements": {"requirements": [ReserveRequirement("up", 2)]},
    "losses": {"transmission_losses": 2},
    "horizon": {"horizon": 3, "overlap": 1},
    "shedding": {"day_ahead_shedding": True},
    "commitment": {"commitment": "integer"},
}


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("option", OPTIONS)
def test_welfare_adds_up_to_minus_the_cost_by_any_grouping(option, seed):
    kinds = ["storage", "commitment"] if option in ("horizon", "commitment") else ["storage"]
    kinds += ["capacities", "global constraints", "own rows"] * (option in ("plain", "risk"))
    n, scenarios, extra = coupled_market(seed, kinds)
    n.generators["marginal_cost_quadratic"] *= option != "risk"
    n.lines["r"] = n.lines.r.where(n.lines.r > 0, n.lines.x / 10)
    result = clear(n, scenarios, extra_functionality=extra, **OPTIONS[option])
    labels = np.random.default_rng(seed).choice(list("xyz"), len(n.buses))
    totals = []
    for by in (None, "carrier", pd.Series(labels, n.buses.index)):
        found = result.indicators(by)
        assert found.welfare.drop("total").sum() == approx(-result.total_cost, rel=1e-6)
        assert found.net_export["total"] == approx(0, abs=1e-6)
        totals.append(found.loc["total"].to_numpy())
    assert np.array(totals) == approx(np.array(totals[:1] * 3), abs=1e-6)


@pytest.mark.slow
def test_make_whole_payments_move_welfare_but_add_none():
    result = clear(*committed_market(1), commitment="integer")
    found, paid = result.indicators().loc["total"], result.settlement().participants
    assert found.consumer_payment == approx(-paid.payment["Load"].sum())
    assert found.welfare == approx(-result.total_cost, rel=1e-6)


def test_without_scenarios_indicators_are_pypsas_statistics():
    n = east_and_west([150, 300, 40], backup=50, s_nom=100)
    n.snapshot_weightings.loc[:, :] = [[2] * 3, [1] * 3, [3] * 3]
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators[["carrier", "efficiency"]] = "gas", 0.5
    n.add("Generator", "sun", bus="west", carrier="sun", p_nom=200, p_max_pu=[0.9, 0.2, 0.5])
    found, (cost, solved) = clear(n).indicators().loc["total"], lopf(n)
    revenue, supply = solved.statistics.revenue(), solved.statistics.supply()
    assert found.welfare == approx(-cost)
    assert found.consumer_payment == approx(-revenue["Load"].sum())
    assert found.congestion_rent == approx(revenue["Line"].sum())
    assert found.curtailment == approx(solved.statistics.curtailment()["Generator", "sun"])
    assert found.co2 == approx(supply["Generator", "gas"] * 0.2 / 0.5)
    assert found.price == approx(-revenue["Load"].sum() / (2 * 150 + 300 + 3 * 40))


def test_plants_and_batteries_count_where_they_meet_the_grid():
    """A turbine in the east burns gas from the west, and a battery there moves 10 MWh."""
    n = east_and_west([20, 100], backup=100, tie=False)
    n.add("Carrier", "co2", co2_emissions=-1)
    n.add("Bus", ["gas", "air", "cell"], carrier=["gas", "co2", "battery"], area=list("WWE"))
    n.add("Generator", "well", bus="gas", p_nom=500, marginal_cost=10)
    ports = {"bus0": "gas", "bus1": "east", "bus2": "air"}
    n.add("Link", "turbine", p_nom=100, efficiency=0.5, efficiency2=0.2, **ports)
    n.add("Link", "inverter", bus0="east", bus1="cell", p_nom=10, p_min_pu=-1)
    n.add("Store", ["sky", "cell"], bus=["air", "cell"], carrier=["co2", ""], e_nom=1e4)
    result = clear(n, method="central")
    found = result.indicators(pd.Series({"west": "W", "east": "E", "cell": "E"}))
    assert found.index.tolist() == ["E", "W", "other", "total"]
    assert found.price["E"] == approx((20 * 20 + 100 * 100) / 120)
    assert found.producer_surplus.tolist() == approx([60 * 80, 0, 0, 60 * 80], abs=1e-3)
    assert found.congestion_rent.tolist() == approx([0] * 4, abs=1e-3)
    assert found.co2.tolist() == approx([0.2 * 160, 0, 0, 0.2 * 160], abs=1e-4)
    assert sum(bar.get_height() for bar in result.plot.dispatch().patches) == approx(60)
    assert result.plot.over_time("prices", "E").lines[0].get_ydata() == approx([20, 100], abs=1e-4)
    assert result.plot.over_time("prices", carrier="gas").lines[0].get_ydata() == approx([10, 10])


def test_the_expected_network_gives_expected_curtailment_and_cost():
    n, _ = two_buses()
    n.generators["carrier"] = ["wind", "gas"]
    n.lines["s_nom"] = 60
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.generators.loc[[("low", "wind"), ("high", "wind")], "p_max_pu"] = [0.2, 0.8]
    n.generators["p_min_pu"] = 0.0
    n.generators.loc[("low", "unit"), "marginal_cost"] = 30.0
    result = clear(n)
    statistics = result.to_network(expected=True).statistics
    assert statistics.curtailment()["Generator", "wind"] == approx(0.75 * 20)
    assert statistics.opex().sum() == approx(0.25 * 130 * 30 + 0.75 * 90 * 10)
    with pytest.raises(InputError, match="not both"):
        result.to_network("low", expected=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_expected_network_of_a_random_market_agrees_with_its_result(seed):
    n, scenarios = random_market(seed, 3, coupled=True)
    n.generators["marginal_cost_quadratic"] = 0.0
    result = clear(n, scenarios)
    statistics = result.to_network(expected=True).statistics
    unused = statistics.curtailment(components="Generator", groupby=False, drop_zero=False)
    hours, spill = n.snapshot_weightings.generators, result.expected.spill
    assert unused[spill.columns].to_numpy() == approx((hours @ spill).to_numpy(), abs=1e-3)
    assert statistics.opex().sum() == approx(result.costs.energy.sum(), rel=1e-6, abs=1e-3)


@pytest.fixture(scope="module")
def wide_tie():
    n, scenarios = wind_across_a_tie()
    n.lines["s_nom"] = 500.0
    return clear(n, scenarios)


def test_a_difference_on_paper(wide_tie, tie_result):
    """The wider tie saves 80. The wind's profit rises from 90 to 410, and all rent is gone."""
    gain = difference(wide_tie, tie_result)
    assert gain.indicators.welfare.tolist() == approx([200, -120, 80], abs=1e-3)
    assert gain.indicators.curtailment["total"] == approx(-10, abs=1e-4)
    assert "saves 80.00" in repr(gain)
    assert "costs an extra 80.00" in difference(tie_result, wide_tie)._repr_html_()
    assert gain.plot.welfare().lines[0].get_xdata() == approx([-120, 200], abs=1e-3)
    regions = {patch.get_gid(): patch.get_facecolor() for patch in gain.plot().patches}
    assert regions["NA"][2] > regions["NA"][0]
    assert regions["Århus"][0] > regions["Århus"][2]


def test_a_difference_needs_results_on_the_same_snapshots(tie_result):
    with pytest.raises(InputError, match="must be what clear"):
        difference(tie_result, pypsa.Network())
    with pytest.raises(InputError, match="same snapshots"):
        difference(tie_result, load(DATA / "result_v2_horizon.nc"))


def test_the_command_line_takes_a_difference(wide_tie, tie_result, tmp_path, capsys):
    wide_tie.save(new := tmp_path / "new.nc")
    tie_result.save(old := tmp_path / "old.nc")
    assert main(["diff", str(new), str(old), "--report", str(tmp_path / "gain.html")]) == 0
    assert "saves 80.00" in capsys.readouterr().out
    assert "The result saves 80.00" in (tmp_path / "gain.html").read_text(encoding="utf-8")
    assert main(["diff", str(new), str(old), "--report", str(old)]) == 2


def test_an_evaluation_pays_the_schedule_at_the_results_prices():
    """With no wind, 10 MW are shed beyond the 40 MW of reserve, which loads pay at 2."""
    result = clear(*two_buses(), requirements=[ReserveRequirement("up", 40)])
    calm = evaluate(result, Scenarios(pd.DataFrame({"wind": [0.0]})))
    found = calm.indicators().loc["total"]
    assert found.shed == approx(10)
    assert found.consumer_payment == approx(150 * 10 + 40 * 2 - 10 * 1000, rel=1e-6)
    assert found.welfare == approx(-calm.total_cost)
    assert difference(calm, result).indicators.welfare["total"] == approx(1110 - calm.total_cost)
    assert "options: requirements=['up']" in repr(result)


def test_compare_runs_the_named_designs_and_returns_their_results():
    n, scenarios = two_buses()
    table, results = compare(n, scenarios, designs="perfect_foresight", return_results=True)
    assert table.total_cost.to_dict() == approx({"perfect_foresight": 1000})
    assert results["perfect_foresight"].indicators().welfare["total"] == approx(-1000)
    assert results["perfect_foresight"].verify().passed.all()
    with pytest.raises(InputError, match="no design 'reserve_rule' here"):
        compare(n, scenarios, designs=["reserve_rule"])


@pytest.mark.one_quick_case
@pytest.mark.parametrize("file", sorted(path.name for path in DATA.glob("result_v[12]*.nc")))
def test_a_result_of_an_earlier_release_offers_what_its_data_allows(file, tmp_path):
    result = load(DATA / file)
    assert result.indicators().welfare["total"] == approx(-result.total_cost, rel=1e-6)
    assert result.expected.shadow_prices is None
    with pytest.warns(UserWarning, match="kept no shadow prices"):
        assert result.to_network(expected=True).lines_t.mu_upper.empty
    result.to_html(tmp_path / "report.html")
    assert "without shadow prices" in (tmp_path / "report.html").read_text(encoding="utf-8")
