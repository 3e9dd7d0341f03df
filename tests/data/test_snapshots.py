from datetime import date, datetime

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InputError, Scenarios, clear
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.snapshots import select_snapshots

HOURS = pd.date_range("2030-01-30", periods=96, freq="h")
SLOW_METHODS = [pytest.param(name, marks=pytest.mark.slow) for name in ("newton", "ocd")]


@pytest.fixture(scope="module")
def days():
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    n.add("Bus", "bus")
    n.add("Generator", "wind", bus="bus", p_nom=1)
    return n


@pytest.mark.parametrize(
    ("wanted", "positions"),
    [
        ("2030-01-31", range(24, 48)),
        (date(2030, 1, 31), range(24, 48)),
        (np.datetime64("2030-01-31"), range(24, 48)),
        (pd.Period("2030-01-31"), range(24, 48)),
        ("2030-02", range(48, 96)),
        ("2030", range(96)),
        ("2030-01-31..2030-02-01", range(24, 72)),
        (slice("2030-01-31", date(2030, 2, 1)), range(24, 72)),
        (slice("2030-02-02", None, 12), [72, 84]),
        (slice(None, HOURS[2]), range(3)),
        (slice(24, 48), range(24, 48)),
        (["2030-02-02", date(2030, 1, 30)], [*range(24), *range(72, 96)]),
        ("2030-01-31 00:00", [24]),
        (datetime(2030, 1, 31), [24]),
        (HOURS[[24, 0]], [0, 24]),
        (HOURS[[0, 24]].to_numpy(), [0, 24]),
        ("2030-01-31T01:00+01:00", [24]),
        (HOURS[:2].tz_localize("UTC").tz_convert("Asia/Tokyo"), [0, 1]),
    ],
)
def test_a_date_means_its_whole_period_and_a_time_one_snapshot(days, wanted, positions):
    assert select_snapshots(days, wanted).equals(HOURS[list(positions)])


@pytest.mark.parametrize(
    "wanted",
    [
        *("2031-01-01", "soon", "", "01/02/2030", 5, [None], [pd.NaT], [["2030-01-31"]]),
        *(["2030-01-31", "2030-03"], slice(90, 100), slice("2030-02", "2030-01"), slice(1, "x")),
    ],
)
def test_what_names_no_snapshot_is_refused(days, wanted):
    with pytest.raises(InputError, match="has no snapshot"):
        select_snapshots(days, wanted)


def test_snapshots_that_are_no_dates_are_named_as_they_are():
    n = pypsa.Network()
    n.set_snapshots(["2030", "dry", "wet"])
    assert select_snapshots(n, "2030").tolist() == ["2030"]
    assert select_snapshots(n, slice("dry", None)).tolist() == ["dry", "wet"]


@pytest.mark.parametrize("spell", [lambda times: times, lambda times: times.map(str)])
def test_scenarios_with_a_time_zone_are_taken_in_utc(days, spell):
    local = spell(HOURS.tz_localize("UTC").tz_convert("Europe/Berlin"))
    wind = pd.DataFrame({"wind": np.arange(96) / 100}, pd.MultiIndex.from_product([["a"], local]))
    aligned = prepare(days, wind, snapshots="2030-01-31").uncertainty.data["Generator", "p_max_pu"]
    assert aligned.to_numpy().ravel() == approx(np.arange(24, 48) / 100)


def test_past_errors_keep_their_time_of_day_across_zones():
    past = pd.date_range("2029-01-01", periods=24 * 40, freq="h")
    expected = pd.DataFrame({"wind": 0.5}, past)
    actual = expected.add(past.hour / 100, axis=0).tz_localize("UTC").tz_convert("Asia/Tokyo")
    drawn = Scenarios.from_errors(pd.DataFrame({"wind": 0.2}, HOURS[:3]), expected, actual, 2)
    assert drawn.generators.wind.tolist() == approx([0.2, 0.21, 0.22] * 2)


def partly_started(snapshots, loads=40.0, **times):
    """PyPSA has solved two hours, in which 0.4 of the coal plant was started."""
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    n.add("Bus", ["west", "east"], area=["W", "E"])
    n.add("Line", "tie", bus0="west", bus1="east", x=0.1, s_nom=200)
    n.add("Load", "city", bus="east", p_set=pd.Series(loads, n.snapshots))
    n.add("Generator", "gas", bus="east", p_nom=500, marginal_cost=50)
    costs = {"marginal_cost": 10, "start_up_cost": 1000, "stand_by_cost": 10}
    unit = {"p_nom": 100, "p_min_pu": 0.9, "up_time_before": 0, "down_time_before": 20}
    n.add("Generator", "coal", bus="west", committable=True, **costs, **unit, **times)
    n.optimize(n.snapshots[:2], linearized_unit_commitment=True)
    return n


@pytest.mark.filterwarnings("ignore:The commitment")
@pytest.mark.parametrize("method", ["central", *SLOW_METHODS])
def test_a_relaxed_start_is_not_paid_again(method):
    n = partly_started(range(4))
    result = clear(n, snapshots=slice(2, None), method=method)
    assert result.total_cost == approx(2 * (400 + 4), rel=1e-3 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The commitment")
def test_ramps_start_from_a_relaxed_status_and_its_output(tmp_path):
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_start_up": 0.9, "ramp_limit_down": 0.1}
    n = partly_started(range(4), [40, 40, 95, 100.0], **ramps)
    result = clear(n, snapshots=slice(2, None))
    result.save(tmp_path / "result.nc")
    n.optimize(n.snapshots[2:], linearized_unit_commitment=True)
    assert result.total_cost == approx(n.objective, rel=1e-6)
    assert pypsa_ocd.load(tmp_path / "result.nc").verify().passed.all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
def test_a_day_is_cleared_with_scenarios_in_local_time(method):
    """On the second day, wind makes 20 or 60 of the 100 MW, and gas the rest at 50."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="12h"))
    n.add("Bus", ["west", "east"], area=["W", "E"])
    n.add("Line", "tie", bus0="west", bus1="east", x=0.1, s_nom=200)
    n.add("Load", "city", bus="east", p_set=100)
    n.add("Generator", "wind", bus="west", p_nom=100)
    bids = {"reserve_up_cost": 0.0, "reserve_down_cost": 0.0}
    n.add("Generator", "gas", bus="east", p_nom=500, marginal_cost=50, **bids)
    local = n.snapshots.tz_localize("UTC").tz_convert("Pacific/Auckland")
    index = pd.MultiIndex.from_product([["low", "high"], local])
    wind = pd.DataFrame({"wind": [0, 0, 0.2, 0.2, 0, 0, 0.6, 0.6]}, index)
    result = clear(n, wind, snapshots="2030-01-02", method=method)
    assert result.total_cost == approx(2 * 60 * 50, rel=1e-3 if method == "ocd" else 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The commitment")
@pytest.mark.parametrize("snapshots", [range(6), HOURS[:6], list("abcdef")])
def test_a_relaxed_history_counts_as_in_pypsa(snapshots, tmp_path):
    n = partly_started(snapshots, [40, 40, 38, 70, 10, 10.0], min_down_time=3, min_up_time=2)
    later = n.snapshots[2:]
    folders = pypsa_ocd.split(n, None, tmp_path, snapshots=later)
    costs = [clear(n, snapshots=later).total_cost, pypsa_ocd.clear_areas(folders).total_cost]
    rolled = clear(n, snapshots=later, horizon=4, overlap=3)
    integer = clear(n, snapshots=later, commitment="integer")
    n.optimize(later, linearized_unit_commitment=True)
    assert [*costs, rolled.total_cost] == approx([n.objective] * 3, rel=1e-6)
    assert integer.verify().passed.all()
