import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InfeasibleError, Security, clear
from pypsa_ocd.areas.terms import area_terms
from pypsa_ocd.data.case import prepare
from pypsa_ocd.engine.sizing import ProblemSize
from pypsa_ocd.extensions import read_options
from tests.random_grids import coupled_market
from tests.recorded import documented_messages


@pytest.fixture
def lazily(monkeypatch):
    monkeypatch.setattr(ProblemSize, "is_slowed_by_ramps", lambda _: True)


def rising_load(peaker=100):
    """The load goes from 20 to 100, but the units at 10 and at 20 rise by only 30 MW an hour."""
    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.add("Bus", ["a", "b"], area=["A", "B"])
    n.add("Line", ["ab1", "ab2"], bus0="a", bus1="b", x=0.001, s_nom=500)
    n.add("Generator", "coal", bus="a", p_nom=100, marginal_cost=10, ramp_limit_up=0.3)
    n.add("Generator", "gas", bus="b", p_nom=100, marginal_cost=20, ramp_limit_up=0.3)
    n.add("Generator", "oil", bus="b", p_nom=peaker, marginal_cost=50)
    n.add("Load", "city", bus="b", p_set=pd.Series([20.0, 20.0, 100.0], n.snapshots))
    return n


@pytest.mark.usefixtures("lazily")
@pytest.mark.parametrize("security", [None, Security()])
def test_a_ramp_that_only_another_ramp_makes_bind_is_found(security):
    result = clear(rising_load(), security=security)
    assert result.day_ahead.dispatch.iloc[2].tolist() == approx([50, 30, 20], abs=1e-4)
    # One more MW in the hour before lets coal replace one of oil, which saves 40.
    assert result.day_ahead.prices.b.tolist() == approx([10, -30, 50], abs=1e-3)
    assert (result.method, result.verify().passed.all()) == ("newton", True)


@pytest.mark.usefixtures("lazily")
def test_a_market_that_only_its_ramps_make_infeasible_is_called_so():
    with pytest.raises(InfeasibleError, match="10 MW"):
        clear(rising_load(peaker=10))


@pytest.mark.usefixtures("lazily")
def test_areas_from_files_use_documented_messages(tmp_path):
    folders = pypsa_ocd.split(rising_load(), None, tmp_path)
    result = pypsa_ocd.clear_areas(folders, record=tmp_path / "said.jsonl")
    assert result.total_cost == approx(90 * 10 + 30 * 20 + 20 * 50)
    said = documented_messages(tmp_path / "said.jsonl")
    assert max(one["fields"]["amount"] for one in said if one["type"] == "RampViolation") > 1


@pytest.mark.one_quick_case
@pytest.mark.usefixtures("lazily")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("others", ["storage", "commitment", "capacities"])
@pytest.mark.filterwarnings("ignore:The commitment of committable units")
def test_random_markets_cost_what_they_do_with_all_rows(seed, others):
    n, scenarios, _ = coupled_market(seed, ["ramps", others])
    result = clear(n, scenarios)
    assert result.total_cost == approx(clear(n, scenarios, method="central").total_cost, rel=1e-6)
    assert result.verify().passed.all()


@pytest.mark.parametrize(("units", "is_slowed"), [(5, False), (500, True)])
def test_rows_are_left_out_only_if_there_are_many(units, is_slowed):
    n = rising_load()
    n.set_snapshots(range(24))
    n.loads_t["p_set"] = n.loads_t.p_set * 0 + 50
    names = [f"unit {i}" for i in range(units)]
    n.add("Generator", names, bus="a", p_nom=10, marginal_cost=30, ramp_limit_up=0.5)
    n.add("Generator", "wind", bus="a", p_nom=10, p_max_pu=0.5)
    wind, options = pd.DataFrame({"wind": [i / 10 for i in range(10)]}), read_options({})
    case = prepare(pypsa_ocd.add_reserve_bids(n), wind, options=options)
    assert ProblemSize.of(area_terms(case), options).is_slowed_by_ramps() == is_slowed
