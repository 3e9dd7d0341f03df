"""Sequential markets whose results are worked out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import (
    NTC,
    Central,
    CVaR,
    FlowBased,
    InfeasibleError,
    InputError,
    ReserveRequirement,
    Security,
    Sequential,
    StochasticMarket,
    clear,
    compare,
    difference,
    evaluate,
    load,
    split,
)
from pypsa_ocd.cli import main
from tests.designs.cases import loop
from tests.small_cases import east_and_west, two_buses

RULE = [ReserveRequirement("up", 20), ReserveRequirement("down", 10)]


@pytest.mark.one_quick_case
@pytest.mark.parametrize("cross_zonal", [True, False])
@pytest.mark.parametrize(
    ("coupling", "cost", "prices", "exports", "moved", "moved_within_zones"),
    [
        (None, 4500, [10, 20, 30], 250, (0, 4500), (0, 4500)),
        (NTC(1.0), 2500, [10, 10], 250, (400, 5300), (400, 5300)),
        (NTC(0.5), 6500, [10, 50], 150, (400, 5300), (0, 6500)),
        (NTC(0.5, {("N", "S"): 200}), 4500, [10, 50], 200, (400, 5300), (200, 5900)),
        (FlowBased(), 3300, [10, 50], 230, (400, 5300), (320, 5540)),
        (FlowBased(frm=0.6), 6900, [10, 50], 140, (400, 5300), (0, 6900)),
    ],
)
def test_the_loop(coupling, cost, prices, exports, moved, moved_within_zones, cross_zonal):
    result = clear(loop(), design=Sequential(None, coupling, 2, cross_zonal))
    auction, (volume, total) = result.auction, moved if cross_zonal else moved_within_zones
    assert auction.cost == approx(cost)
    assert auction.prices.iloc[0].tolist() == approx(prices)
    assert auction.net_positions.iloc[0].tolist() == approx([exports, -exports])
    assert result.redispatch.volume == approx(volume, abs=1e-3)
    assert (result.total_cost, result.redispatch.cost) == approx((total, total - cost), abs=1e-3)
    assert result.verify().passed.all()


@pytest.fixture(scope="module")
def flow_based():
    return clear(loop(), design=Sequential(coupling=FlowBased(), redispatch_cost=2))


def test_the_loops_domain(flow_based):
    row = flow_based.auction.domain.loc["now", "Line", "n1-s", "", "forward"]
    assert [row["ptdf N"] - row["ptdf S"], row.f0, row.ram, row.used] == approx(
        [0.5, -25, 115, 115]
    )
    assert row.shadow_price == approx(40 / 0.5)
    drawn = {one.get_gid(): one for one in flow_based.plot.domain("N", "S").get_children()}
    assert drawn["cleared"].get_xydata() == approx(np.array([[230, -230]]))
    assert drawn["domain"].get_xy()[:, 0].max() == approx(230, abs=0.01)
    assert drawn["domain"].get_xy()[:, 0].min() == approx(-70 / 0.5, abs=0.01)


def test_the_loops_settlement(flow_based):
    """n1 falls from 230 to 50 MW, n2 rises to 200, and s falls from 20 to 0."""
    assert flow_based.redispatch.moves.iloc[0].tolist() == approx([-180, 200, -20])
    money = flow_based.settlement()
    assert money.participants.day_ahead.tolist() == approx([2300, 0, 1000, -12500], abs=1e-3)
    assert money.participants.redispatch.tolist() == approx([-1440, 4400, -960, -2000])
    assert money.participants.profit["Generator"].tolist() == approx([0] * 3, abs=1e-3)
    assert money.operator_surplus == approx(40 * 230)
    assert money.congestion_rent.rent.tolist() == approx([40 * 90, 40 * 140, 0], abs=1e-3)
    assert flow_based.day_ahead.prices.iloc[0].tolist() == approx([10, 10, 50])


def test_a_result_keeps_its_design_in_its_file_and_its_report(flow_based, tmp_path):
    flow_based.save(tmp_path / "result.nc")
    loaded = load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.auction.domain, flow_based.auction.domain)
    assert loaded.redispatch.cost == flow_based.redispatch.cost
    assert repr(loaded) == repr(flow_based)
    loaded.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("All checks pass", "A map of redispatch", "<td>n1-s</td>"))
    loaded.to_csv(tmp_path / "tables")
    assert (tmp_path / "tables" / "auction.net_positions.csv").exists()


@pytest.mark.parametrize(
    ("subject", "change", "where"),
    [
        ("auction.dispatch", [0, 0, 5], "Zone 'S'"),
        ("auction.base_injections", [5, 0, 0], "Shift key"),
        ("auction.flows", [1, -1, 0], "Margin of"),
    ],
)
def test_verify_finds_a_wrong_auction(subject, change, where, flow_based):
    records = flow_based._context.records
    records = records | {subject: records[subject] + change}
    found = replace(flow_based, _context=replace(flow_based._context, records=records)).verify()
    assert found.index[~found.passed].tolist() == ["auction"]
    assert found["where"]["auction"].startswith(where)


def test_verify_finds_an_auction_beyond_its_coupling(flow_based):
    def with_design(**changes):
        case = flow_based._context.case
        design = replace(case.options.keywords()["design"], **changes)
        case = replace(case, options=case.options.with_keywords({"design": design}))
        found = replace(flow_based, _context=replace(flow_based._context, case=case)).verify()
        return found.violation[~found.passed].to_dict()

    assert with_design(coupling=FlowBased(frm=0.2)) == approx({"auction": 10})
    assert with_design(coupling=NTC(0.5)) == approx({"auction": 80})
    assert with_design(cross_zonal=False) == approx({"redispatch": 20})


def test_the_two_buses_with_reserves_by_rule():
    result = clear(*two_buses(), requirements=RULE, design=Sequential())
    assert (result.auction.cost, result.total_cost) == approx((1050, 6100))
    assert result.reserves.prices.iloc[0].tolist() == approx([2, 1])
    assert result.verify().passed.all()
    assert result.indicators().welfare["total"] == approx(-6100)
    assert evaluate(result, pd.DataFrame({"wind": [0.4]})).total_cost == approx(1150)
    assert difference(clear(*two_buses()), result).indicators.welfare["total"] == approx(5010)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("battery", ["StorageUnit", "Store"])
def test_storage_takes_part_in_redispatch(battery):
    """The tie carries 60 MW, so 40 of the second hour's 100 MW must come from the east.

    The battery there loses a fifth, and sold nothing at equal prices. It now takes 37.5 MWh in the
    first hour and gives 30, at 12.5 each plus charges, which beats the plant at 50. That gives 10.
    """
    n = east_and_west([20, 100], backup=50, s_nom=60)
    n.add("Generator", "hydro", bus="west", p_nom=500, marginal_cost=10)
    if battery == "StorageUnit":
        n.add(battery, "battery", bus="east", p_nom=40, max_hours=0.75, efficiency_store=0.8)
    else:
        n.add("Bus", "cell", carrier="battery", area="E")
        n.add(battery, "battery", bus="cell", e_nom=30)
        ends = {"bus0": ["east", "cell"], "bus1": ["cell", "east"], "efficiency": [0.8, 1]}
        n.add("Link", ["charger", "discharger"], p_nom=40, **ends)
    result = clear(n, design=Sequential(coupling=NTC(limits={("W", "E"): 100}), redispatch_cost=1))
    assert result.auction.cost == approx(1200)
    assert result.redispatch.moves["Generator", "hydro"].tolist() == approx([37.5, -40])
    assert result.redispatch.volume == approx(37.5 + 40 + 37.5 + 30 + 10)
    assert result.total_cost == approx(10 * 117.5 + 50 * 10 + 155)
    assert result.verify().passed.all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["auto", Central("highs")])
def test_flow_based_coupling_with_security(method):
    """Without n1-s, all exports take n2-s, and without n2-s they take n1-s, with 90 MW of RAM.

    F0 is then 0, since both are radial. Redispatch may use the full 100 MW.
    """
    design = Sequential(coupling=FlowBased(), redispatch_cost=2)
    result = clear(loop(), design=design, security=Security(), method=method)
    assert result.auction.net_positions.N.tolist() == approx([90])
    assert result.auction.cost == approx(10 * 90 + 50 * 160)
    binding = result.auction.domain.query("shadow_price > 1e-3")
    assert binding.index.tolist() == [("now", "Line", "n1-s", "Line n2-s", "forward")]
    assert binding.shadow_price.tolist() == approx([40])
    assert result.total_cost == approx(10 * 100 + 50 * 150 + 2 * 20)
    assert result.verify().passed.all()


def test_redispatch_takes_the_least_volume_among_equal_costs():
    """The line carries 60 MW. Two plants in the east cost the same, and neither must fall."""
    n = east_and_west([250], backup=50, s_nom=60)
    n.generators["p_nom"] = 100.0
    units = {"bus": ["west", "east"], "p_nom": [100, 500], "marginal_cost": [10, 50]}
    n.add("Generator", ["hydro", "twin"], **units)
    result = clear(n, design=Sequential(pd.Series("all", n.buses.index), NTC()))
    assert result.redispatch.volume == approx(80, abs=1e-4)
    assert result.total_cost == approx(600 + 50 * 190)


def test_load_that_redispatch_sheds_is_served_if_the_wind_allows():
    """Only 60 MW pass the tie, so 20 MW are shed at the forecast. Half of the time, none are."""
    n = east_and_west([100], backup=None, s_nom=60)
    n.add("Generator", "hydro", bus="west", p_nom=500, marginal_cost=10)
    n.add("Generator", "wind", bus="east", p_nom=40, p_min_pu=0.5, p_max_pu=0.5)
    design = Sequential(coupling=NTC(limits={("W", "E"): 100}))
    with pytest.warns(UserWarning, match="none is"):
        result = clear(n, pd.DataFrame({"wind": [0.5, 1.0]}), design=design)
    assert result.redispatch.shed.to_numpy() == approx(20)
    assert result.real_time.shed.city.tolist() == approx([20, 0], abs=1e-4)
    assert result.total_cost == approx(600 + 1000 * 10)
    assert result.verify().passed.all()


def test_an_infeasible_step_is_named():
    n = loop()
    n.generators.loc["n1", "p_min_pu"] = 0.5
    with pytest.raises(InfeasibleError, match=r"^In redispatch: "):
        clear(n, design=Sequential(coupling=NTC(1.0)), voll=np.inf)
    with pytest.raises(InfeasibleError, match=r"^In the auction: .* surplus"):
        clear(n, design=Sequential(coupling=NTC(0.5)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NTC(1.2), "between 0 and 1"),
        (lambda: FlowBased(min_ram=-0.1), "between 0 and 1"),
        (lambda: NTC(limits={"N": 5}), r"as \(from, to\)"),
        (lambda: NTC(limits={("N", "S"): np.nan}), "at least 0 MW"),
        (lambda: Sequential(coupling="ntc"), "coupling must be"),
        (lambda: Sequential(redispatch_cost=-1), "not negative"),
        (lambda: Sequential(redispatch_cost="fee"), "'fee', which no generator"),
        (lambda: Sequential(zones={"n1": "N", "s": "S"}), "'n2' has no zone"),
        (lambda: Sequential(zones="country"), "'country' is no column"),
        (lambda: Sequential(coupling=NTC(limits={("N", "X"): 5})), "'X', which does not exist"),
        (lambda: "ntc", "must be a Sequential"),
    ],
)
def test_a_bad_design_is_refused_before_solving(make, message):
    with pytest.raises(InputError, match=message):
        clear(loop(), design=make(), progress=pytest.fail)


def test_what_a_design_cannot_do_is_refused(tmp_path):
    n, scenarios = two_buses()
    with pytest.raises(InputError, match="risk cannot be used with a design"):
        clear(n, scenarios, design=Sequential(), risk=CVaR(0.5, 0.5))
    with pytest.raises(InputError, match=r"split.* cannot take a design"):
        split(n, scenarios, tmp_path, design=Sequential())
    with pytest.raises(InputError, match="StochasticMarket cannot take a design"):
        StochasticMarket(scenarios, design=Sequential())
    n.lines["s_nom_extendable"] = True
    with pytest.raises(InputError, match=r"extendable capacities \('tie'\)"):
        clear(n, scenarios, design=Sequential())


@pytest.mark.slow
def test_compare_runs_todays_markets_when_they_are_named():
    names = ["full_coordination", "ntc", "flow_based", "nodal_sequential"]
    design = Sequential(coupling=NTC(0.5), redispatch_cost=2, cross_zonal=False)
    assert compare(loop(), designs=names, design=design).total_cost.tolist() == approx(
        [4500, 6500, 5540, 4500]
    )
    table = compare(*two_buses(), requirements=RULE, designs=["nodal_sequential"])
    assert table.iloc[0, 1:].tolist() == approx([6100, 20, 10, 10, 5])


def test_the_command_line_takes_a_design(tmp_path, capsys):
    n = loop()
    n.buses["zone"], n.generators["fee"] = n.buses.pop("area"), 2.0
    n.export_to_netcdf(grid := tmp_path / "loop.nc")
    flags = ["--zones", "zone", "--redispatch-cost", "fee"]
    assert main(["clear", str(grid), "--design", "flow-based", *flags]) == 0
    assert "total cost 5,300.00" in capsys.readouterr().out
    assert main(["clear", str(grid), *flags]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coupling", "cost", "prices", "exports", "total"),
    [
        (None, 79751.67, None, None, 112160),
        (NTC(0.5), 76738.33, [33.395, 33.987], 637.5, 113940),
        (FlowBased(), 76732.57, [33.728, 33.728], 656.94, 113970),
    ],
)
def test_the_papers_case(coupling, cost, prices, exports, total, danish_wind):
    n, scenarios = cases.paper("HVDC", danish_wind)
    n.generators_t.p_min_pu.loc[:, :] = n.generators["p_min_pu"] = 0.0
    n.generators.loc[n.generators.index.str.startswith("B"), "marginal_cost"] *= 2
    rule = [ReserveRequirement(way, mw, zones="area") for way, mw in (("up", 300), ("down", 100))]
    design = Sequential(coupling=coupling, redispatch_cost=2)
    result = clear(n, scenarios.iloc[:20], requirements=rule, design=design)
    assert result.auction.cost == approx(cost, rel=1e-6)
    assert result.total_cost == approx(total, rel=3e-3)
    assert result.verify().passed.all()
    if coupling:
        assert result.auction.prices.iloc[0].tolist() == approx(prices, abs=1e-3)
        assert result.auction.net_positions.A.tolist() == approx([exports], abs=0.01)
