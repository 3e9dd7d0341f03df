"""The expected values come from paper-and-pencil work and from an independent angle-form QP."""

import pandas as pd
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import Central, clear
from tests.small_cases import dc_triangle, two_buses


@pytest.mark.parametrize("method", ["central", "newton", "ocd", Central("highs")])
@pytest.mark.parametrize(
    ("bid", "cost", "up", "shed", "prices"),
    [({}, 1090, 30, 0, [14, 8]), ({"reserve_up_max": 20}, 6020, 20, 5, [1000, 8])],
)
def test_two_buses(method, bid, cost, up, shed, prices):
    result = clear(*two_buses(**bid), method=method)
    assert result.converged
    close = 1e-4 if method == "ocd" else 1e-6
    assert result.total_cost == approx(cost, rel=close)
    assert result.reserves.up["unit"].item() == approx(up, abs=0.1)
    assert result.reserves.down["unit"].item() == approx(30, abs=0.1)
    assert result.real_time.shed["load"].mean() == approx(shed, abs=0.1)
    assert result.day_ahead.prices.to_numpy() == approx(10, abs=0.01)
    assert result.real_time.prices["east"].tolist() == approx(prices, abs=0.01)


@pytest.mark.parametrize("method", ["central", "newton"])
@pytest.mark.parametrize(
    ("grid", "flow", "cost", "price"),
    [
        ((), None, 3000, 10),
        ((2.048,), 100, 9000, 30),
        ((256,), 80, 10200, 30),
        ((256, True), 80, 10200, 30),
    ],
)
def test_dc_triangle(method, grid, flow, cost, price):
    result = clear(dc_triangle(*grid), method=method)
    assert result.total_cost == approx(cost, rel=1e-6)
    assert result.day_ahead.prices["b"].item() == approx(price, abs=0.01)
    assert flow is None or result.day_ahead.flows.xs(
        "ac", level="name", axis=1
    ).squeeze() == approx(flow)
    assert result.verify().passed.all()


PAPER = {
    "HVDC": (79019.42, 39197.88, 74460.2, 1100, 213.89, 28.79, 4.29, 28.04, 32.98),
    "HVAC": (79137.14, 39932.69, 74607.6, 1100, 212.40, 29.45, 4.29, 26.92, 38.63),
    "three areas": (118443.46, 58948.54, 111555.8, 1650, 322.55, 42.68, 6.44, 28.34, 32.55),
}


@pytest.mark.parametrize("quadratic", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_cases_centrally_and_by_newton(name, quadratic, danish_wind):
    market = cases.paper(name, danish_wind, quadratic)
    central, newton = clear(*market, method="central"), clear(*market)
    total, linear_total, day_ahead, *figures = PAPER[name]
    assert central.total_cost == approx(total if quadratic else linear_total, rel=1e-6)
    if quadratic:
        real_time, prices = central.real_time, central.day_ahead.prices.to_numpy()
        tables = central.reserves.up, central.reserves.down, real_time.spill, real_time.shed
        assert central.day_ahead.cost == approx(day_ahead, abs=0.1)
        assert [*(t.sum(axis=1).mean() for t in tables), prices.min(), prices.max()] == approx(
            figures, abs=0.01
        )
    assert (newton.method, newton.converged) == ("newton", True)
    assert newton.iterations <= 50
    assert newton.total_cost == approx(central.total_cost, rel=1e-6)
    assert newton.ties.worst_mismatch.max() <= 1e-3
    pd.testing.assert_frame_equal(
        newton.day_ahead.prices, central.day_ahead.prices, atol=0.01, rtol=0
    )
    assert newton.verify().passed.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_cases_by_ocd(name, danish_wind):
    result = clear(*cases.paper(name, danish_wind), method="ocd")
    gap = (result.history.total_cost / PAPER[name][0] - 1).abs()
    assert result.converged
    assert result.total_cost == approx(PAPER[name][0], rel=1e-4)
    assert result.ties.worst_mismatch.max() <= 0.1
    # The paper asks 2 MW of the expected mismatch only; this asks 1 MW of every scenario's.
    assert ((gap <= 4e-4) & (result.history.flow_mismatch <= 1)).loc[:60].any()
    assert result.verify().passed.all()
