from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InputError, clear
from tests.random_grids import random_market
from tests.small_cases import dc_triangle, lopf, two_buses

TANGENTS = {"mode": "tangents", "segments": 4}


@pytest.mark.filterwarnings("ignore:Losses lie above")
@pytest.mark.parametrize("losses", [TANGENTS, {"atol": 0.05}], ids=["tangents", "secants"])
@pytest.mark.parametrize(
    "seed", [4, *(pytest.param(s, marks=pytest.mark.slow) for s in range(5, 25))]
)
def test_losses_are_pypsas_on_ties_too(seed, losses):
    n, _ = random_market(seed, snapshots=2, coupled=True)
    n.generators["marginal_cost_quadratic"] = 0.0
    n.links["resistance"], n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = np.nan, 0.0, np.inf
    n.lines["r"] = n.lines.r.where(n.lines.r > 0, n.lines.x / 3)
    n.lines["s_nom_max"], n.transformers["r"] = 2 * n.lines.s_nom, 0.01
    cost, _ = lopf(n, transmission_losses=losses)
    for method in ("central", "newton"):
        result = clear(n, method=method, transmission_losses=losses)
        assert result.total_cost == approx(cost, rel=1e-6)
        assert result.verify().passed.all()
    lines = result.to_network().lines_t

    def lose_as_much(own, _):
        """Where power is free, many losses are optimal. Ours must be among PyPSA's."""
        loss = own.model["Line-loss"]
        ours = (lines.p0 + lines.p1).rename_axis(index="snapshot", columns="name")
        own.model.add_constraints(loss >= xr.DataArray(ours - 1e-5))
        own.model.add_constraints(loss <= xr.DataArray(ours + 1e-5))

    held, _ = lopf(n, transmission_losses=losses, extra_functionality=lose_as_much)
    assert held == approx(cost, rel=1e-6)


@pytest.mark.parametrize("as_lines", [False, True])
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_dc_line_worked_on_paper(as_lines, method):
    """r = 10.24 / 320² = 1e-4. The tangent at 200 MW is 0.04 T − 4, so 210 MW deliver 207.8."""
    n = dc_triangle(10.24, as_lines)
    n.remove("Line" if as_lines else "Link", ["bc", "ac"])
    n.loads.loc["load", ["bus", "p_set"]] = "b", 207.8
    result = clear(n, method=method, transmission_losses=3)
    component = "Line" if as_lines else "Link"
    assert result.day_ahead.flows[component, "ab"].item() == approx(210)
    assert result.total_cost == approx(10 * (207.8 + 4.4))
    price = 10 * 1.02 / 0.98
    assert result.day_ahead.prices.b.item() == approx(price, rel=1e-5)
    money, middle = result.settlement(), (10 + price) / 2
    assert money.losses.loc[component, "ab"].tolist() == approx(
        [4.4, 4.4 * middle, 4 * middle], rel=1e-4
    )
    assert money.operator_surplus == approx(money.losses.surplus.sum(), abs=0.01)


def lossy_two_buses():
    n, wind = two_buses()
    n.lines["r"] = 1e-4
    return n, wind


@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
def test_the_schedule_invents_no_losses(method):
    result = clear(*lossy_two_buses(), transmission_losses=20, method=method)
    assert 1090 < result.total_cost < 1095
    scheduled, actual = (
        own.details["Line-loss"].tie for own in (result.day_ahead, result.real_time)
    )
    assert scheduled.item() == approx(actual.mean(), abs=0.01)
    assert result.verify().passed.all()


def test_pypsas_own_optimize_does_and_is_warned():
    n, wind = lossy_two_buses()
    with pytest.warns(UserWarning, match="invent losses"):
        n.optimize(
            transmission_losses=TANGENTS | {"segments": 20},
            extra_functionality=pypsa_ocd.StochasticMarket(wind),
        )
    assert n.objective == approx(1067.79, abs=0.01)


def test_burnt_power_is_named(tmp_path):
    n, _ = lossy_two_buses()
    n.generators.loc["unit", "marginal_cost"] = -10.0
    with pytest.warns(UserWarning, match="above their curve on branch 'tie'"):
        clear(n, transmission_losses=True)
    with pytest.warns(UserWarning, match="above their curve in area 'W'"):
        pypsa_ocd.clear_areas(pypsa_ocd.split(n, None, tmp_path, transmission_losses=True))


def test_verify_sees_losses_that_are_left_out():
    result = clear(lossy_two_buses()[0], transmission_losses=20)
    details = {"Line-loss": 0 * result.day_ahead.details["Line-loss"]}
    passed = replace(result, day_ahead=replace(result.day_ahead, details=details)).verify().passed
    assert passed.index[~passed].tolist() == ["balance", "loss"]


@pytest.mark.parametrize(
    ("losses", "words"),
    [
        ("yes", "must be True"),
        ({"mode": "chords"}, "not 'chords'"),
        ({"mode": "tangents"}, "segments must be"),
        ({"segments": 3}, "Losses by secants take"),
        ({"atol": 1e-9, "rtol": 0}, "more secants"),
        (3, "'tie' has none"),
    ],
)
def test_bad_losses_are_refused(losses, words):
    n, _ = lossy_two_buses()
    n.lines["s_nom_extendable"] = losses == 3
    with pytest.raises(InputError, match=words):
        clear(n, transmission_losses=losses)
