import pandas as pd
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InputError, Scenarios, Security, clear
from tests.small_cases import fork, two_buses


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_reserve_covers_a_plant_that_must_run_and_trips(method):
    n, _ = two_buses()
    must_run = {"p_min_pu": 1.0, "e_sum_min": 40, "ramp_limit_down": 0.1, "p_init": 40}
    n.add("Generator", "base", bus="west", p_nom=40, marginal_cost=5, **must_run)
    scenarios = Scenarios(probabilities={"calm": 0.9, "trip": 0.1}, outages={"trip": ["base"]})
    result = clear(n, scenarios, method=method)
    assert result.real_time.dispatch.base.tolist() == approx([40, 0], abs=1e-5)
    assert result.total_cost == approx(0.9 * 800 + 0.1 * 1000 + 40 * 2)
    assert result.verify().passed.all()
    assert result.to_network("trip").generators_t.p.base.item() == approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*linearised")
def test_every_kind_of_unit_can_trip(everything_cleared, tmp_path):
    n, wind, _ = everything_cleared
    units = [("Generator", g) for g in ("coal", "must", "wind", "stepped")]
    units += [("StorageUnit", "hydro"), ("Store", "battery"), ("Link", "hvdc")]
    scenarios = Scenarios(wind, outages={1.4: units})
    central, result = (clear(n, scenarios, method=method) for method in ("central", "newton"))
    assert result.total_cost == approx(central.total_cost, rel=1e-6)
    result.save(tmp_path / "r.nc")
    assert pypsa_ocd.load(tmp_path / "r.nc").verify().passed.all()
    tables = result.real_time
    powers = tables.dispatch[["coal", "must", "wind"]], tables.storage.iloc[:, :2], tables.spill
    for table in (*powers, tables.flows[[("Link", "hvdc")]]):
        assert table.loc[1.4].to_numpy() == approx(0, abs=1e-6)
    assert tables.dispatch.must.loc[1.0].to_numpy() == approx(4)


def test_a_tripped_link_takes_no_corrective_action():
    n = pypsa_ocd.add_reserve_bids(fork(), share=1.0)
    scenarios = Scenarios(probabilities={"on": 0.5, "off": 0.5}, outages={"off": [("Link", "bc")]})
    result = clear(n, scenarios, security=Security())
    assert result.real_time.dispatch.a["off"].item() == approx(120, abs=1e-3)
    assert result.security.actions.query("stage == 'off'").move.abs().sum() < 1e-3
    assert result.verify().passed.all()


def test_reducing_keeps_the_probability_of_each_set_of_outages():
    wind = pd.DataFrame({"wind": [0.1, 0.5, 0.51, 0.52, 0.9]})
    scenarios = Scenarios(wind, outages={2: ["unit"]})
    fewer = scenarios.reduce(2)
    assert (fewer.outages, fewer.probabilities[2]) == ({2: (("Generator", "unit"),)}, approx(0.2))
    with pytest.raises(InputError, match="2 sets of outages"):
        scenarios.reduce(1)


@pytest.mark.parametrize(
    ("outages", "words"),
    [
        ({"low": [("Generator", "nobody")]}, "'nobody', which does not exist"),
        ({"low": [("Line", "tie")]}, "belong in Security"),
        ({"middle": ["unit"]}, "names scenario 'middle'"),
        (["unit"], "must map scenarios"),
    ],
)
def test_bad_trips_are_refused(outages, words):
    n, wind = two_buses()
    with pytest.raises(InputError, match=words):
        clear(n, Scenarios(wind, outages=outages))
