import os
import shutil
import subprocess

import matplotlib.pyplot as plt
import pytest
from pytest import approx

from pypsa_ocd import InputError, clear
from tests.small_cases import dc_triangle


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
    _, _, congested, inner, ties, *_ = clear(n, method="central").plot.grid().collections
    assert [segment.tolist() for segment in congested.get_segments()] == [[[0, 1], [9, 4]]]
    assert inner.get_linestyle()[0][1] is None
    assert ties.get_linestyle()[0][1] is not None


def test_the_notebook_summary_escapes_names(tie_result):
    assert "1,170.00" in tie_result._repr_html_()
    assert "Århus" in tie_result._repr_html_()


def test_the_report_opens_in_a_browser_with_names_as_text(tie_result, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    tie_result.to_html(tmp_path / "report.html")
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        f"--user-data-dir={tmp_path}/profile",
    ]
    command = [
        browser,
        *options,
        *offline,
        *as_root,
        "--dump-dom",
        (tmp_path / "report.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=90, check=True).stdout
    assert "<td>&lt;script&gt;alert(1)&lt;/script&gt;</td>" in page
    assert "<h1>&lt;b&gt;odd&lt;/b&gt;</h1>" in page
    assert "<script" not in page
    assert "All checks pass" in page
    assert page.count('src="data:image/png') == page.count("src=") == 7
