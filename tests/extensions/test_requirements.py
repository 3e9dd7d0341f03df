"""Reserve requirements, against values worked out on paper and a model written in linopy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import (
    CVaR,
    InfeasibleError,
    InputError,
    ReserveRequirement,
    Security,
    StochasticMarket,
    clear,
    clear_areas,
    compare,
    evaluate,
    load,
    split,
)
from pypsa_ocd.cli import main
from tests.random_grids import random_market
from tests.small_cases import lopf, stochastic_two_buses, two_buses

ACCURACY = {"central": 1e-6, "newton": 1e-6, "ocd": 1e-3}


def up(mw, **how):
    return {"requirements": [ReserveRequirement("up", mw, **how)]}


def three_areas():
    """Zone "north" spans A and B. Each area has a unit at 10 per MWh, and bids 1, 2 or 5."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="3h"))
    n.snapshot_weightings.loc[:, :] = 3.0
    n.add("Bus", list("abc"), area=list("ABC"), region=["north", "north", "south"])
    n.add("Line", ["ab", "bc"], bus0=list("ab"), bus1=list("bc"), x=0.001, s_nom=500)
    bids = {"reserve_up_cost": [1.0, 2.0, 5.0], "reserve_up_max": 30.0}
    n.add("Generator", list("abc"), bus=list("abc"), p_nom=200, marginal_cost=10, **bids)
    n.add("Load", list("abc"), bus=list("abc"), p_set=[10, 30, 60])
    return n


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ACCURACY)
def test_forty_megawatts_on_the_two_buses_cost_1110_at_a_price_of_2(method):
    result = clear(*two_buses(), method=method, **up(40))
    assert result.total_cost == approx(1110, rel=ACCURACY[method])
    assert result.reserves.prices["up", "system"].item() == approx(2, abs=20 * ACCURACY[method])
    assert result.verify().passed["requirement"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ACCURACY)
def test_the_papers_case_with_requirements_in_each_area(method, danish_wind):
    n, wind = cases.paper("HVDC", danish_wind)
    n.generators.loc[wind.columns, "p_min_pu"] = 0.0
    n.generators.loc[n.generators.bus.map(n.buses.area) == "B", "marginal_cost"] *= 2
    both = [ReserveRequirement(way, mw, zones="area") for way, mw in (("up", 500), ("down", 100))]
    result = clear(n, wind.iloc[:20], method=method, requirements=both)
    assert result.total_cost == approx(88859.31, rel=ACCURACY[method])
    assert result.verify().passed.all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "ocd"])
def test_a_zone_spans_areas_that_keep_their_own_files(method, tmp_path):
    n = three_areas()
    mw = pd.DataFrame({"north": [20, 50], "south": [0, 10]}, n.snapshots)
    paths = split(n, None, tmp_path, **up(mw, zones="region"))
    result = clear_areas(paths, method=method, record=tmp_path / "record").collect()
    assert result.total_cost == approx(6000 + 3 * (20 + 30 + 40 + 50), rel=ACCURACY[method])
    assert result.reserves.prices["up"].to_numpy() == approx(np.array([[1, 0], [2, 5]]), abs=0.03)
    assert result.verify().passed.all()
    assert "south" not in (tmp_path / "A" / "area.json").read_text()


@pytest.mark.slow
def test_areas_that_ask_for_different_amounts_in_one_zone_are_refused(tmp_path):
    paths = split(three_areas(), None, tmp_path, **up(20, zones="region"))
    split(three_areas(), None, tmp_path, only="B", **up(25, zones="region"))
    with pytest.raises(InputError, match=r"requirement 'up' in zone 'north': mw .* 20.0 .* 25.0"):
        clear_areas(paths)


@pytest.mark.slow
def test_each_zones_loads_pay_for_its_reserve_by_their_energy(tmp_path):
    n = three_areas()
    n.remove("Load", "c")
    result = clear(n, **up(pd.Series({"north": 40, "south": 10}), zones="region"))
    result.save(tmp_path / "result.nc")
    for copy in (result, load(tmp_path / "result.nc")):
        money = copy.settlement()
        # Six hours of 30 and 10 MW at 2, and of 10 MW at 5. The south has no load, so all pay.
        assert money.participants.reserve["Generator"].tolist() == approx([360, 120, 300])
        assert money.participants.reserve["Load"].tolist() == approx([-195, -585])
        assert money.operator_surplus == approx(money.congestion_rent.rent.sum(), abs=1e-4)
        assert "only the reserves that are required" in repr(copy)


def test_fast_and_slow_products_nest():
    n = three_areas()
    n.generators["carrier"] = ["coal", "coal", "gas"]
    fast = ReserveRequirement("up", 10, carriers="gas", name="fast")
    result = clear(n, requirements=[fast, ReserveRequirement("up", 50)])
    assert result.reserves.up.iloc[0].tolist() == approx([30, 10, 10], abs=1e-5)
    assert result.reserves.prices.iloc[0].to_dict() == approx(
        {("fast", "system"): 3, ("up", "system"): 2}
    )


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("component", "attrs", "held", "counted"),
    [
        (
            "Generator",
            {"bus": "a", "sign": -1, "p_nom": 8, "p_set": 8, "reserve_down_cost": 0.1},
            8,
            8,
        ),
        (
            "Generator",
            {"bus": "a", "sign": 1e-3, "p_nom": 5e3, "marginal_cost": 1, "reserve_up_cost": 1e-4},
            5e3,
            5,
        ),
        (
            "Link",
            {"bus0": "gas", "bus1": "a", "efficiency": 0.4, "p_nom": 20, "reserve_up_cost": 0.1},
            20,
            8,
        ),
        (
            "Process",
            {"bus0": "a", "bus1": "gas", "p_nom": 6, "p_set": 6, "reserve_down_cost": 0.1},
            6,
            6,
        ),
        ("Link", {"bus0": "gas", "bus1": "heat", "p_nom": 20, "reserve_up_cost": 0.1}, 0, 0),
    ],
    ids=["consumer", "kilowatts", "turbine", "electrolyser", "boiler"],
)
def test_a_unit_counts_and_is_paid_by_what_it_injects(component, attrs, held, counted):
    n = three_areas()
    n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"], area="A")
    n.add("Generator", "well", bus="gas", p_nom=100, marginal_cost=50)
    n.add("Load", "gas", bus="gas", p_set=10)
    n.add(component, "unit", **attrs)
    result = clear(n, **up(pd.Series({"north": 20}), zones="region"))
    assert (result.reserves.up + result.reserves.down).unit.tolist() == approx(
        [held] * 2, rel=1e-5, abs=1e-5
    )
    assert result.reserves.up.a.tolist() == approx([20 - counted] * 2)
    assert result.settlement().participants.reserve[component, "unit"] == approx(
        6 * counted, abs=1e-4
    )
    assert result.verify().passed.all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("component", "way", "attrs", "counted"),
    [
        ("StorageUnit", "up", {"efficiency_dispatch": 0.8}, 30 * 0.8 / 3),
        ("StorageUnit", "down", {"efficiency_store": 0.5}, (42 - 30) / 0.5 / 3),
        ("Store", "up", {"e_min_pu": 0.5}, (30 - 21) / 3),
        ("Store", "down", {}, (42 - 30) / 3),
    ],
)
def test_storage_counts_only_what_its_level_can_deliver(component, way, attrs, counted):
    n = three_areas()
    n.generators["reserve_down_cost"] = 1.0
    size = {
        "p_nom": 21,
        "max_hours": 2,
        "state_of_charge_initial": 30,
        "p_dispatch_set": 0,
        "p_store_set": 0,
    }
    size = size if component == "StorageUnit" else {"e_nom": 42, "e_initial": 30, "p_set": 0}
    n.add(component, "battery", bus="b", **{f"reserve_{way}_cost": 0.0}, **size, **attrs)
    result = clear(n, requirements=ReserveRequirement(way, 20))
    assert result.total_cost == approx(6000 + 6 * (20 - counted))
    assert result.settlement().participants.reserve[component, "battery"] == approx(6 * counted)
    assert result.verify().passed.all()


def test_an_uncertain_generator_does_not_count():
    n, scenarios = two_buses()
    n.generators.loc["wind", ["p_min_pu", "reserve_up_cost"]] = 0.0
    assert clear(n, scenarios, **up(40)).reserves.up.iloc[0].tolist() == approx([0, 40])


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
@pytest.mark.parametrize(("mw", "reported"), [(10, 30), (40, 40)])
def test_free_reserve_is_reported_at_what_scenarios_or_the_requirement_need(method, mw, reported):
    result = clear(*two_buses(reserve_up_cost=0.0), method=method, **up(mw))
    assert result.reserves.up.unit.item() == approx(reported, abs=1e-3)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ACCURACY)
def test_free_reserve_in_several_areas_is_reported_at_what_the_requirement_needs(method):
    n = three_areas()
    n.generators["reserve_up_cost"] = 0.0
    result = clear(n, method=method, **up(40))
    assert result.reserves.up.sum(axis=1).tolist() == approx([40, 40], rel=5 * ACCURACY[method])


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ACCURACY)
def test_a_requirement_that_the_bids_cannot_meet_is_named(method):
    n = three_areas()
    mw = pd.DataFrame({"north": [20, 75], "south": 10}, n.snapshots)
    missing = (
        r"'up' in zone 'north': (15|14\.9\d*|15\.0\d*) MW are missing at snapshot '2030-01-01 03"
    )
    with pytest.raises(InfeasibleError, match=missing):
        clear(n, method=method, **up(mw, zones="region"))


@pytest.mark.slow
def test_headroom_that_the_load_needs_is_missing_from_the_requirement():
    with pytest.raises(InfeasibleError, match="zone 'system': 20 MW are missing"):
        clear(*two_buses(), **up(120))
    n, scenarios = two_buses()
    n.loads["p_set"] = 280.0
    with pytest.raises(InfeasibleError, match="30 MW are missing in area 'E'"):
        clear(n, scenarios, **up(pd.Series({"W": 0}), zones="area"))


def test_a_zone_without_bids_is_named():
    for method in ("central", "newton"):
        with pytest.raises(InfeasibleError, match="zone 'W': 5 MW are missing"):
            clear(*two_buses(), method=method, **up(5, zones="area"))


def test_verify_sees_reserve_that_is_missing():
    result = clear(*two_buses(), **up(40))
    short = replace(result, reserves=replace(result.reserves, up=result.reserves.up * 0.9)).verify()
    assert short.violation["requirement"] == approx(4)
    assert "'up' in zone 'system'" in short["where"]["requirement"]


def by_linopy(n, mw):
    """Return the cost of a market without scenarios, with the requirement written by hand."""

    def require(n, snapshots):
        units, m = (
            n.generators.dropna(subset=["reserve_up_cost", "reserve_up_max"], how="all"),
            n.model,
        )
        most = n.get_switchable_as_dense("Generator", "p_max_pu")[units.index] * units.p_nom
        reserve = m.add_variables(0, 0 * most + units.reserve_up_max.fillna(np.inf), name="r")
        m.add_constraints(m["Generator-p"].sel(name=units.index) + reserve <= most, name="room")
        m.add_constraints(reserve.sum("name") >= mw, name="required")
        weights = n.snapshot_weightings.objective.to_xarray()
        m.objective += (reserve * units.reserve_up_cost.fillna(0).to_xarray() * weights).sum()

    return lopf(n, extra_functionality=require)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in range(3, 12))]
)
def test_the_cost_is_that_of_pypsa_with_rows_by_hand(seed):
    n = random_market(seed, 2)[0]
    n.generators["marginal_cost_quadratic"], n.links["resistance"] = 0.0, np.nan
    n.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0.0, np.inf
    mw = 0.05 * n.generators.p_nom[n.generators.reserve_up_cost.notna()].sum()
    n.generators["carrier"] = "unit"
    assert clear(n, **up(mw, carriers="unit")).total_cost == approx(by_linopy(n, mw), rel=1e-6)


OPTIONS = [
    {"security": Security(penalty=500), "risk": CVaR(0.5, 0.5)},
    {"horizon": 2, "overlap": 1},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(options))
def test_the_price_is_what_one_more_megawatt_costs_beside_other_options(options):
    n = three_areas()
    n.add("Generator", "wind", bus="c", p_nom=20, p_min_pu=0.5, p_max_pu=0.5)
    wind = pd.DataFrame({"wind": [0.2, 0.8]})
    less, more = (clear(n, wind, **up(mw, zones="region"), **options) for mw in (20, 21))
    assert more.objective - less.objective == approx(
        3 * less.reserves.prices.sum(axis=None), rel=1e-3
    )
    assert less.reserves.prices.iloc[0].tolist() == approx([1, 5], rel=1e-4)
    assert less.verify().passed.all()
    assert evaluate(less, None).total_cost == approx(less.total_cost, rel=1e-6)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_unit_is_started_to_hold_reserve_and_made_whole(method):
    n = three_areas()
    unit = {"committable": True, "up_time_before": 0, "p_min_pu": 0.1, "start_up_cost": 900.0}
    n.generators.loc["c", list(unit)] = list(unit.values())
    result = clear(
        n, method=method, commitment="integer", **up(pd.Series({"south": 10}), zones="region")
    )
    assert result.total_cost == approx(6000 + 300 + 900)
    paid = result.settlement().participants.loc["Generator", "c"]
    assert (paid.reserve, paid.make_whole, paid.profit) == approx((300, 900, 0), abs=1e-3)


@pytest.mark.slow
def test_losses_take_the_headroom_that_a_requirement_leaves():
    n = two_buses()[0]
    n.lines["r"] = 1e-4
    plain, required = (clear(n, transmission_losses=30, **how) for how in ({}, up(40)))
    assert plain.total_cost > 1000
    assert required.total_cost == approx(plain.total_cost + 80)
    with pytest.raises(InfeasibleError, match=r"'up' in zone 'system': 0\.0*[1-9]"):
        clear(n, transmission_losses=30, **up(100))


@pytest.mark.slow
def test_pypsas_own_optimize_takes_requirements():
    n, scenarios = two_buses()
    cost, solved = lopf(n, extra_functionality=StochasticMarket(scenarios, **up(40)))
    assert (cost, solved.generators_t.reserve_up.unit.item()) == approx((1110, 40))
    assert lopf(n, extra_functionality=StochasticMarket(None, **up(40)))[0] == approx(1080)


def at_least_40(n, snapshots):
    n.model.add_constraints(n.model["Generator-reserve_up"].sum("name") >= 40, name="at least")


def half_the_output(n, snapshots):
    power, reserve = (n.model[f"Generator-{attr}"].sel(name="unit") for attr in ("p", "reserve_up"))
    n.model.add_constraints(reserve >= 0.5 * power, name="half")


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("market", "rows", "cost", "reserve"),
    [
        (two_buses, at_least_40, 1110, 40),
        (lambda: two_buses()[:1], at_least_40, 1080, 40),
        (lambda: two_buses(reserve_up_cost=0.0), at_least_40, 1030, 40),
        (lambda: [stochastic_two_buses()], at_least_40, 1110, 40),
        (two_buses, half_the_output, 1130, 50),  # of the schedule, not of the 130 MW in real time
    ],
)
def test_a_users_rows_hold_the_reserves_day_ahead(market, rows, cost, reserve):
    result = clear(*market(), extra_functionality={"E": rows})
    assert (result.total_cost, result.reserves.up.unit.item()) == approx((cost, reserve))


@pytest.mark.slow
def test_the_rule_of_compare_holds_up_reserve_as_far_as_the_bids_reach():
    n, wind = two_buses(reserve_up_max=35.0)
    n.generators.loc["wind", ["p_min_pu", "reserve_up_cost"]] = 0.0
    rule = compare(n, wind, reserve_share=0.8, **up(5)).loc["reserve_rule"]
    # It holds no down-reserve, so it spills 30 MW in the windy scenario.
    assert (rule.reserve_up, rule.reserve_down, rule.total_cost) == approx((35, 0, 1220), abs=1e-4)


@pytest.mark.slow
def test_the_rule_of_compare_covers_wind_that_is_built_in_a_network_with_its_own_risk():
    n = stochastic_two_buses()
    n.set_risk_preference(0.5, 0.5)
    wind = n.generators.index.get_level_values("name") == "wind"
    n.generators.loc[wind, ["p_nom_extendable", "p_nom_max", "p_min_pu"]] = True, 60, 0.0
    assert compare(n, reserve_share=0.5).reserve_up["reserve_rule"] == approx(15)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ReserveRequirement("left", 5), "'up' or 'down'"),
        (lambda: ReserveRequirement("up", -5), "not negative"),
        (lambda: ReserveRequirement("up", pd.Series({"A": np.nan})), "holds nan"),
        (lambda: ReserveRequirement("up", "much"), "holds 'much'"),
        (lambda: ReserveRequirement("up", 5, zones="state"), "'state', which is no column"),
        (lambda: ReserveRequirement("up", 5, zones={"a": "x"}), "bus 'b', 'c' no zone"),
        (lambda: ReserveRequirement("up", {"west": 5}, zones="region"), "zone 'west', but"),
        (lambda: ReserveRequirement("up", pd.DataFrame({"system": [5]})), "no MW for snapshot"),
        (lambda: [ReserveRequirement("up", 5, name="x")] * 2, "Two requirements are named 'x'"),
        (lambda: [5], "a list of ReserveRequirement"),
    ],
)
def test_a_faulty_requirement_is_refused_by_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        clear(three_areas(), requirements=make())


def test_a_carrier_that_no_unit_has_is_pointed_out():
    with pytest.warns(UserWarning, match="No unit has the carrier 'gaz'"):
        clear(three_areas(), **up(0, carriers=["gaz"]))


@pytest.mark.slow
def test_the_report_and_the_workbook_show_the_prices_with_names_as_text(tmp_path):
    result = clear(three_areas(), **up(40, name="<i>fast</i>"))
    result.to_html(tmp_path / "report.html")
    result.to_excel(tmp_path / "result.xlsx")
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Reserve requirements</h2>" in page
    assert "<td>&lt;i&gt;fast&lt;/i&gt;</td>" in page
    assert "<td>480.00</td>" in page
    assert pd.read_excel(tmp_path / "result.xlsx", "reserves.prices").iloc[0, 1] == approx(2)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("text", "held"),
    [
        ("area,MW\nA,20\nC,12.5\n", [20, 0, 12.5]),
        ("Reserve in MW\n\na;20\nC;12,5\n", [20, 0, 12.5]),
        ("A,B,C\n20,0,12.5\n", [20, 0, 12.5]),
        ("time;A;C\n01.01.2030 03:00;20;12,5\n01.01.2030 00:00;1;2\n", [20, 0, 12.5]),
        ("snapshot,B\n2030-01-01 00:00,1\n2030-01-01 03:00,7\n", [0, 7, 0]),
        ("MW,Area,Remarks\n20,A,checked\n12.5,C,\n", [20, 0, 12.5]),
        (None, [9, 9, 9]),
    ],
)
def test_the_command_line_takes_a_number_or_a_file(text, held, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    three_areas().export_to_netcdf("grid.nc")
    Path("up.csv").write_text(text or "")
    given = "up.csv" if text else "9"
    assert main(["clear", "grid.nc", "--reserve-up", given, "--out", "result.nc", "--quiet"]) == 0
    assert load("result.nc").reserves.up.iloc[1].tolist() == approx(held, abs=1e-4)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("area,MW\nA,20\nD,5\n", "zone 'D'"),
        ("area,MW\nA,20\nB,\n", "line 3, for 'MW': a value is missing"),
        ("area;MW\nA;1,200\n", "may or may not be in thousands"),
        ("area,MW\nA,20\nA,5\n", "zone 'A' twice"),
        ("x,y\n1,2\n", "names none of the areas"),
    ],
)
def test_a_faulty_file_is_refused_by_its_cause(text, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    three_areas().export_to_netcdf("grid.nc")
    Path("down.csv").write_text(text)
    assert main(["clear", "grid.nc", "--reserve-down", "down.csv"]) == 2
    assert message in capsys.readouterr().err
