"""Investment periods: on paper, against PyPSA, and through files, options and the report."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import OCD, InputError, Scenarios, clear, cli, optimize
from tests.random_grids import market_with_periods
from tests.small_cases import shared

PERIODS = [2030, 2040]
MORE = [("ocd", 2), *(("newton", seed) for seed in (0, 1, 2, 4, 5))]


def a_line_comes_late():
    """100 MW in the east, from oil at 80. From 2040 a line brings 60 MW of hydro at 10.

    Gas at 30 can be built for 2030 alone, at 20 a MW, or for both periods, at 45 a MW and period.
    """
    n = pypsa.Network(snapshots=["hour"])
    n.set_investment_periods(PERIODS)
    n.investment_period_weightings = pd.DataFrame({"objective": [4, 2], "years": 10}, n.periods)
    n.add("Bus", ["west", "east"], area=["W", "E"])
    n.add("Load", "town", bus="east", p_set=100)
    n.add("Generator", "hydro", bus="west", p_nom=200, marginal_cost=10)
    n.add("Generator", "oil", bus="east", p_nom=200, marginal_cost=80, reserve_up_cost=5)
    gas = {"bus": "east", "marginal_cost": 30, "p_nom_extendable": True, "build_year": 2030}
    n.add("Generator", ["short", "long"], lifetime=[10, 30], capital_cost=[20, 45], **gas)
    n.add("Line", "tie", bus0="west", bus1="east", x=0.1, s_nom=60, build_year=2040)
    return n


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton", "ocd", OCD(form="paper")])
def test_a_line_that_comes_late(method):
    result = clear(a_line_comes_late(), method=method)
    # A MW of "long" costs 6 · 45, and saves 4 · 20 of "short" and 2 · 50 of oil. So none is built.
    assert result.capacities["Generator"][["short", "long"]].tolist() == approx([100, 0], abs=0.01)
    assert result.total_cost == approx(4 * 100 * (20 + 30) + 2 * (60 * 10 + 40 * 80), rel=1e-5)
    assert result.day_ahead.flows["Line", "tie"].tolist() == approx([0, 60], abs=0.01)
    assert result.day_ahead.prices.east.tolist() == approx([50, 80], abs=0.01)
    assert result.day_ahead.prices.index.names == ["period", "timestep"]
    assert result.indicators().net_export["W"] == approx(60 * 10, abs=0.1)
    assert result.verify().passed.all()


def test_bids_and_lost_load_carry_the_weight_of_their_period():
    n = a_line_comes_late()
    n.remove("Generator", ["short", "long"])
    n.generators.loc["oil", "reserve_up_max"] = 10
    loads = pd.DataFrame({"town": [100, 100, 100, 130]})
    loads.index = pd.MultiIndex.from_product([["usual", "cold"], PERIODS, ["hour"]])
    result = clear(n, Scenarios(loads=loads), voll=500)
    # In a cold 2040, oil gives its 10 MW of reserve, and 20 MW are shed.
    in_2040 = 60 * 10 + 40 * 80 + 10 * 5 + 0.5 * (10 * 80 + 20 * 500)
    assert result.total_cost == approx(4 * 100 * 80 + 2 * in_2040)
    assert result.real_time.shed.town["cold", 2040, "hour"] == approx(20)
    assert result.real_time.prices.east["cold", 2040, "hour"] == approx(500)
    assert result.indicators().welfare["total"] == approx(-result.total_cost)


@pytest.mark.parametrize(("per_period", "shed"), [(False, [0, 0]), (True, [20, 0])])
def test_storage_returns_to_its_schedule_in_each_period_only_if_it_cycles_in_each(per_period, shed):
    n = a_line_comes_late()
    n.remove("Generator", ["short", "long"])
    n.generators.loc["oil", "reserve_up_cost"] = np.nan
    levels = {"e_cyclic": True, "e_cyclic_per_period": per_period}
    n.add("Store", "tank", bus="east", e_nom=50, reserve_up_cost=1, reserve_down_cost=1, **levels)
    loads = pd.DataFrame({"town": [120, 80]}, pd.MultiIndex.from_product([[0], PERIODS, ["hour"]]))
    n.generators.loc["oil", "reserve_down_cost"] = 2
    result = clear(n, Scenarios(loads=loads))
    assert result.real_time.shed.town.tolist() == approx(shed, abs=1e-4)
    assert result.verify().passed.all()


def test_pypsas_example():
    n = pypsa_ocd.read_network(shared("outside/pypsa-examples/multi-investment-optimisation.nc"))
    with pytest.raises(InputError, match="Pass multi_investment_periods=True"):
        optimize(n)
    assert optimize(n, multi_investment_periods=True) == ("ok", "optimal")
    assert (n.objective, n.objective_constant) == approx((17805374.42, 8379.81), abs=0.1)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
@pytest.mark.parametrize("seed", range(12))
def test_seeded_networks_cost_what_pypsa_finds(seed, method):
    n, _ = market_with_periods(seed)
    n.links["resistance"] = np.nan  # PyPSA knows no DC flow law on Links, and no voltage limits
    n.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0.0, np.inf
    n.generators["marginal_cost_quadratic"] = 0.0
    result = clear(n, method=method)
    # `n.optimize()` would go on to compute angles, which never ends on some of these grids.
    model = n.optimize.create_model(multi_investment_periods=True, include_objective_constant=False)
    model.solve(log_to_console=False)
    assert result.objective == approx(model.objective.value, rel=1e-6)
    assert result.verify().passed.all()


@pytest.mark.parametrize(
    ("method", "seed"),
    [("newton", 3), *(pytest.param(*case, marks=pytest.mark.slow) for case in MORE)],
)
def test_areas_with_scenarios_reach_the_central_cost(seed, method):
    market = market_with_periods(seed, snapshots=2)
    result = clear(*market, method=method)
    assert result.converged
    assert result.total_cost == approx(clear(*market, method="central").total_cost, rel=1e-4)
    assert result.verify().passed.all()
    assert result.indicators().welfare["total"] == approx(-result.total_cost, rel=1e-4)


def test_growth_is_limited_over_all_areas():
    n = a_line_comes_late()
    n.add("Carrier", "gas", max_growth=70)
    n.generators.loc[["short", "long"], "carrier"] = "gas"
    n.add("Load", "village", bus="west", p_set=50)
    n.generators.loc["hydro", "marginal_cost"] = 100
    n.add("Generator", "western", **n.generators.loc["short"].to_dict() | {"bus": "west"})
    result = clear(n, method="newton")
    # Gas saves most against the west's 100, which takes 50 of the 70 MW.
    built = result.capacities["Generator"]
    assert [built["western"], built["short"] + built["long"]] == approx([50, 20], abs=1e-3)
    assert result.verify().passed.all()
    result.capacities["Generator", "western"] = 60
    assert "max_growth of gas in 2030" in result.verify()["where"]["capacity"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"transmission_losses": 2},
        {"commitment": "integer"},
        {"day_ahead_shedding": True},
        {"risk": pypsa_ocd.CVaR(0.5, 0.5)},
        {"requirements": pypsa_ocd.ReserveRequirement("up", 1.0)},
        {"security": pypsa_ocd.Security(penalty=100), "snapshots": 2040},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options(options, tmp_path):
    n, wind = market_with_periods(1, snapshots=2)
    n.lines[["r", "s_nom_max"]] = n.lines[["x", "s_nom"]].to_numpy() * [0.1, 2]
    if "commitment" in options:
        unit = {"committable": True, "p_min_pu": 0.5, "min_up_time": 2, "start_up_cost": 50}
        size = n.loads_t.p_set.min(axis=None)
        n.add("Generator", "late", bus=n.loads.bus.iloc[0], p_nom=size, build_year=2040, **unit)
    result = clear(n, wind, **options)
    assert result.verify().passed.all()
    assert result.objective == approx(
        clear(n, wind, method="central", **options).objective, rel=1e-3
    )
    result.save(tmp_path / "result.nc")
    pypsa_ocd.load(tmp_path / "result.nc").to_html(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 1}, "horizon cannot be used with investment periods"),
        ({"design": pypsa_ocd.Sequential()}, "design cannot be used with investment periods"),
        ({"security": pypsa_ocd.Security()}, "Line 'tie' is in service in only some"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        clear(a_line_comes_late(), **options)


def with_wind():
    n = a_line_comes_late()
    n.add("Generator", "wind", bus="west", p_nom=50, p_max_pu=0.5, build_year=2040)
    n.generators[["reserve_up_cost", "reserve_down_cost"]] = 5.0
    return n, pd.DataFrame({"wind": [0.2, 0.8]})


def test_area_files_results_and_plots(tmp_path):
    n, wind = with_wind()
    result = pypsa_ocd.clear_areas(pypsa_ocd.split(n, wind, tmp_path)).collect()
    assert result.total_cost == approx(clear(n, wind, method="central").total_cost, rel=1e-6)
    result.save(tmp_path / "result.nc")
    loaded = pypsa_ocd.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.real_time.flows, result.real_time.flows)
    assert loaded.real_time.flows.index.names == ["scenario", "period", "timestep"]
    assert loaded.verify().passed.all()
    assert loaded.to_network(expected=True).investment_period_weightings.years.sum() == 20
    assert pypsa_ocd.evaluate(loaded, wind).total_cost == approx(result.total_cost, rel=1e-5)
    assert "2040, hour" in loaded.plot.grid((2040, "hour")).get_title(loc="left")
    for plot in (loaded.plot.tie_prices, loaded.plot.over_time, loaded.plot.balancing_prices):
        assert plot().has_data()


def test_the_command_line_with_a_folder_and_drawn_scenarios(tmp_path):
    n = with_wind()[0]
    n.loads_t.p_set["town"] = [90.0, 100.0]
    folder, wind, page = (str(tmp_path / name) for name in ("network", "wind.csv", "report.html"))
    n.export_to_csv_folder(folder)
    assert pypsa_ocd.read_network(folder).loads_t.p_set.to_numpy() == approx(
        n.loads_t.p_set.to_numpy()
    )
    assert cli.main(["scenarios", folder, "--draw", "3", "--out", wind]) == 0
    assert pypsa_ocd.read_scenarios(wind).generators.index.names == [
        "scenario",
        "period",
        "timestep",
    ]
    assert cli.main(["clear", folder, wind, "--reduce", "2", "--report", page]) == 0
    assert (
        "The period is the first in which an asset serves" in (tmp_path / "report.html").read_text()
    )


def test_users_rows_and_the_networks_own_scenarios():
    def at_most_80(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].loc[snapshots, "short"] <= 80, name="own")

    ours, theirs = a_line_comes_late(), a_line_comes_late()
    for n, solve in ((ours, optimize), (theirs, lambda n, **keywords: n.optimize(**keywords))):
        n.generators = n.generators.drop(columns="reserve_up_cost")
        solve(n, multi_investment_periods=True, extra_functionality=at_most_80)
    assert ours.objective == approx(theirs.objective)
    # In 2030 a MW more comes from "long", whose 6 · 45 save 2 · 50 of oil in 2040.
    assert ours.buses_t.marginal_price.east.tolist() == approx([30 + (270 - 100) / 4, 80])

    ours.set_scenarios({"cheap": 0.5, "dear": 0.5})
    ours.generators.loc[("dear", "oil"), "marginal_cost"] = 400
    optimize(ours, multi_investment_periods=True)
    # Against oil at 240 on average, "long" now covers the 40 MW of 2040.
    assert ours.generators.p_nom_opt["dear"][["short", "long"]].tolist() == approx([60, 40])
