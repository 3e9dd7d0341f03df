import re
from dataclasses import replace
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
import shapely
from matplotlib.text import Text
from pytest import approx

from pypsa_ocd import InputError, Security, clear, examples, load
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.congestion import Congestion
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.charts import KINDS, Charts
from pypsa_ocd.viz.geography import Layout
from pypsa_ocd.viz.report import maps, tables
from pypsa_ocd.viz.style import area_colours, carrier_colours
from tests.small_cases import dc_triangle, fork
from tests.viz.browser import in_browser


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_plots_show_the_results_own_figures(tie_result):
    plot = tie_result.plot
    ours, central = plot.cost(1170.0).lines
    assert (ours.get_ydata()[-1], central.get_ydata()[0]) == approx((1170, 1170))
    assert len(plot.mismatch().lines[0].get_xdata()) == tie_result.iterations
    assert plot.tie_prices("NA").lines[0].get_ydata()[-1] == approx(14, abs=0.01)
    assert [bar.get_height() for bar in plot.reserves().patches] == approx(
        [0, 30, 0, -10], abs=1e-4
    )
    assert sum(bar.get_height() for bar in plot.dispatch().patches) == approx(150)
    assert plot.balancing_prices().lines[0].get_xdata()[-1] == approx(14)
    with pytest.raises(InputError, match="no scenario 'gale'"):
        plot.tie_prices("gale")


def test_the_map_dashes_ties_and_marks_congestion():
    n = dc_triangle(2.048)
    n.buses[["x", "y"]] = [[0, 0], [0, 1], [5, 0], [5, 1], [9, 5], [9, 4]]
    drawn = {part.get_gid(): part for part in clear(n, method="central").plot.grid().collections}
    (congested,) = drawn["congested day-ahead"].get_segments()
    assert congested.tolist() == [[0, 1], [9, 4]]
    assert drawn["DC"].get_linestyle()[0][1] is None
    assert drawn["DC tie"].get_linestyle()[0][1] is not None


def test_more_areas_than_tints_are_named_on_the_map_and_differ_from_their_neighbours():
    n, buses = pypsa.Network(), list("ABCDEFGHIJ")
    n.add("Bus", buses, x=range(10), y=[0, 1] * 5, area=buses)
    n.add("Line", buses[1:], bus0="A", bus1=buses[1:], x=0.01, s_nom=100)
    n.add("Generator", "hydro", bus="A", p_nom=100, marginal_cost=1)
    n.add("Load", "city", bus="J", p_set=10)
    ax = clear(n, method="central").plot.grid()
    assert {text.get_text(): text.xy[0] for text in ax.texts} == n.buses.x.to_dict()
    hub, *others = ax.collections[0].get_facecolors().tolist()
    assert hub not in others
    assert not any("area" in text.get_text() for text in ax.get_legend().get_texts())


@pytest.fixture(scope="module")
def crowded():
    """Twelve areas in and around Luxembourg, with one far away."""
    n, buses = pypsa.Network(), [f"operator {i}" for i in range(12)]
    n.add("Bus", buses, x=[*np.linspace(6, 6.2, 11), 20.5], y=[*[49.7] * 11, 52.5], area=buses)
    n.add("Line", buses[1:], bus0=buses[0], bus1=buses[1:], x=0.01, s_nom=100)
    n.add("Generator", "hydro", bus=buses[0], p_nom=100, marginal_cost=1)
    n.add("Load", "city", bus=buses[-1], p_set=10)
    return clear(n, method="central")


def test_names_on_a_map_keep_clear_of_each_other(crowded):
    ax = crowded.plot.grid()
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 12
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_map_has_coastlines_unless_the_network_has_shapes(crowded, tie_result, tmp_path):
    def outline(result):
        return [p.get_path() for p in result.plot.grid().patches if p.get_gid() == "outlines"]

    (countries,) = outline(crowded)
    assert countries.contains_point((13.4, 52.5))  # Berlin
    assert not countries.contains_point((3.0, 55.0))  # the North Sea
    assert outline(tie_result) == []
    n = crowded.network
    n.add("Shape", "own", geometry=shapely.box(5, 49, 21, 53), type="country")
    clear(n, method="central").save(tmp_path / "result.nc")
    (own,) = outline(load(tmp_path / "result.nc"))
    assert own.get_extents().extents.tolist() == [5, 49, 21, 53]


def test_a_map_shows_a_users_values_by_bus_or_by_area(tie_result):
    by_bus = tie_result.plot.grid(values=pd.Series({"007": 2.0, "NA": 6.0})).collections[-2]
    assert (by_bus.get_array().tolist(), by_bus.get_clim()) == ([2, 6], (2, 6))
    by_area = tie_result.plot.grid(values=tie_result.indicators().welfare).collections[-2]
    assert by_area.get_clim() == approx((-1380, 1380))
    with pytest.raises(InputError, match="but names 'Oslo'"):
        tie_result.plot.grid(values=pd.Series({"007": 2.0, "Oslo": 6.0}))


def test_the_convergence_chart_marks_windows_and_rounds():
    n = fork()
    n.set_snapshots(range(2))
    result = clear(n, security=Security(corrective=False), horizon=1)
    ax = result.plot.cost()
    marks = {
        part.get_label(): [line[0, 0] for line in part.get_segments()] for part in ax.collections
    }
    (window,), rounds = marks["next: window"], marks["next: security round"]
    assert 1 < rounds[0] < window < len(ax.lines[0].get_xdata())
    assert ax.lines[0].get_ydata()[int(window) - 1] == approx(result.total_cost / 2)


def test_no_two_areas_or_carriers_share_a_colour():
    assert len(set(area_colours(map(str, range(200))).values())) == 200
    n, carriers = pypsa.Network(), ["CCGT", "gas", "gas boiler", *map(str, range(60))]
    n.add("Bus", "a")
    n.add("Generator", carriers, bus="a", carrier=carriers)
    colours = carrier_colours(n, carriers)
    assert len(set(colours.values())) == len(carriers)
    assert carrier_colours(n, ["gas"]) == {"gas": colours["gas"]}


def test_a_list_of_areas_is_plotted_together(tie_result):
    ax = tie_result.plot.over_time(area=["NA", "Århus"])
    assert sum(bar.get_height() for bar in ax.patches) == approx(150)
    assert ax.get_title("left").endswith("areas NA, Århus")
    for kind in KINDS:
        tie_result.plot.over_time(kind, pd.Index(["Århus", "NA"]), ax=ax)


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        ("over_time", {"area": ["NA", "C"]}, "no area 'C'"),
        ("over_time", {"area": []}, "empty"),
        ("over_time", {"kind": np.array(["wind", "prices"])}, "no chart"),
        ("grid", {"snapshot": ["now", "later"]}, "one snapshot"),
        ("tie_prices", {"scenario": ["NA", "007"]}, "one scenario"),
    ],
)
def test_a_list_that_a_plot_cannot_show_is_refused(plot, arguments, message, tie_result):
    with pytest.raises(InputError, match=message):
        getattr(tie_result.plot, plot)(**arguments)


@pytest.mark.parametrize("gap", [0.25, pd.Series([0.001, 0.25])])
def test_the_notebook_shows_the_gap_beside_the_status(gap, tie_result):
    assert re.search(r"converged .*MIP gap of 25\.00 %", replace(tie_result, gap=gap)._repr_html_())


def test_the_report_shows_a_large_gap_and_any_kind_of_cost(tie_result, tmp_path):
    costs, no_pictures = tie_result.costs.assign(novel=[-12.5, 12.5]), tie_result.tie_prices[:0]
    replace(tie_result, gap=0.25, costs=costs, tie_prices=no_pictures).to_html(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.search(r'(?s)"verdict unsure">.*?MIP gap of 25\.00 %.*?<th>novel</th>', page)


def test_the_notebook_summary_escapes_names(tie_result):
    assert "1,170.00" in tie_result._repr_html_()
    assert "Århus" in tie_result._repr_html_()


@pytest.fixture(scope="module")
def day():
    n, scenarios = examples.rts_day(wind=2)
    n.carriers.loc["thermal", "color"] = "teal"
    return clear(n, scenarios, snapshots=n.snapshots[15:19])


def test_the_report_opens_in_a_browser_with_names_as_text(tie_result, tmp_path):
    hover = "Plotly.Fx.hover('map', [{curveNumber: 7, pointNumber: 0}]);"
    hover += "document.title = document.scripts.length"
    page = in_browser(tie_result, tmp_path, hover)
    assert "<td>&lt;script&gt;alert(1)&lt;/script&gt;</td>" in page
    assert "<h1>&lt;b&gt;odd&lt;/b&gt;</h1>" in page
    assert "<title>4</title>" in page  # the data, Plotly, the page's own script, and this test's
    assert "All checks pass" in page
    assert "Line =1+1: one more MW is worth 4.00" in page
    assert re.search(r"Line =1\+1.*50\.0 MW, 83 % of its rating", page)
    assert page.count('src="data:image/png') == page.count("src=") == 2


def test_the_slider_and_the_choice_of_area_redraw_the_page(day, tmp_path):
    script = """
        const colour = () => document.getElementById('map').data.at(-1).marker.color[0];
        const before = colour();
        for (const [id, value, event] of [['snapshot', 3, 'input'], ['area', 2, 'change']]) {
            document.getElementById(id).value = value;
            document.getElementById(id).dispatchEvent(new Event(event));
        }
        document.title = `${before} ${colour()}`;
    """
    page, prices = in_browser(day, tmp_path, script), day.day_ahead.prices
    before, after = map(float, re.search("<title>(.*?)</title>", page)[1].split())
    first = int(re.search(r'id="snapshot".*?value="(\d)"', page)[1])
    assert [before, after] == approx(prices.iloc[[first, 3], 0].tolist(), abs=0.01)
    assert abs(after - before) > 1
    assert 'id="when">2030-01-15 18:00:00<' in page
    assert float(re.search('id="mean-price">(.*?)<', page)[1]) == approx(
        prices.iloc[3].mean(), abs=0.02
    )
    assert ">to A<" in page
    assert not re.search(r"\de-\d|-0\.00\b", " ".join(re.findall("<td>(.*?)</td>", page)))
    assert "<th>investment</th>" not in page


def test_charts_over_time_add_up(day):
    charts = Charts(day)
    dispatch, exports = charts.chart("dispatch", "A"), charts.chart("exchanges", "A").stacked
    surplus = dispatch.stacked.sum(axis=1) - dispatch.lines.load
    assert surplus.to_numpy() == approx(exports["to B"].to_numpy(), abs=0.01)
    assert charts.chart("exchanges").stacked.sum(axis=1).to_numpy() == approx(0, abs=0.01)
    held = charts.chart("reserves").stacked.clip(lower=0).sum(axis=1)
    assert held.to_numpy() == approx(day.reserves.up.sum(axis=1).to_numpy(), abs=0.02)
    assert (dispatch.colours["thermal"], dispatch.colours["wind"]) == ("#008080", "#2a62b8")
    for kind in KINDS:
        assert day.plot.over_time(kind, "B").has_data()
    with pytest.raises(InputError, match="no area 'C'"):
        day.plot.over_time("prices", "C")


def test_the_reports_tables_on_paper(tie_result):
    views = [StageView(tie_result, stage) for stage in Stage]
    money = tie_result.settlement()
    # The windy scenario fills the 60 MW tie, and spills 20 MW. That happens half of the time.
    layout = Layout.of(views[0].n, views[0].electric)
    found = Congestion.of(tie_result, layout.branches.index)
    (tie,) = tables.congestion(views[0], layout, found, money).to_dict("records")
    assert [tie["hours day-ahead"], tie["expected hours in real time"]] == [0, 0.5]
    assert tables.uncertainty(views[1]).loc["NA"].tolist() == approx([50, 50, 40, 10, 0], abs=1e-4)
    paid = tables.payments(money).sum()
    assert paid["loads pay"] == approx(1500)
    assert paid["loads pay"] == approx(paid["producers and storage earn"] + paid["congestion rent"])


def test_a_colour_scale_that_clips_says_so():
    assert maps._colour_scale(np.linspace(10, 50, 999))["extremes"] is None
    clipped = maps._colour_scale(np.r_[np.linspace(10, 50, 999), 3000])
    assert (clipped["extremes"], clipped["scale"][1] < 51) == ([10, 3000], True)
