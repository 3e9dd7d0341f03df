"""The search for a better commitment, in which areas take turns."""

import numpy as np
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import clear
from pypsa_ocd.extensions.commitment.cuts import BorderCuts
from pypsa_ocd.extensions.commitment.local_search import LocalSearch
from pypsa_ocd.methods.border import BorderQuantity
from tests.random_grids import lumpy_units
from tests.recorded import documented_messages

pytestmark = pytest.mark.filterwarnings("ignore:The integer commitment has")
FLOWS = tuple(BorderQuantity("flow", "Line", "tie", "bus1", snapshot) for snapshot in range(2))


def cuts(costs):
    """Exports of 0 and 10 MW in both hours save the neighbour 50 and then 20 per MWh."""
    slopes, values = (
        np.array([[[one] * 2], [[other] * 2]]) for one, other in ((-50, -20), (0, 10))
    )
    return BorderCuts.through(FLOWS, slopes, values, np.array(costs, float))


def test_cuts_of_separate_hours_pass_through_their_points():
    found = cuts([[400, 500], [100, 200]])
    assert found.by_snapshot.tolist() == [[400, 500], [300, 400]]
    assert found.totals.tolist() == [900, 700]


def test_a_cut_is_lowered_where_storage_has_shifted_cost_between_hours():
    found = cuts([[800, 100], [100, 200]])
    assert found.by_snapshot.tolist() == [[600, 100], [300, 100]]
    assert found.totals.tolist() == [900, 700]


def test_the_turns_reach_the_optimum_where_the_dive_alone_does_not(monkeypatch):
    n = lumpy_units(1, hours=4, units=4)
    run, after_the_dive = LocalSearch.run, []

    def watched(search):
        after_the_dive.append(search._clearings.best.cost)
        return run(search)

    monkeypatch.setattr(LocalSearch, "run", watched)
    found = clear(n, commitment="integer")
    assert found.total_cost == approx(14440, rel=1e-6)  # HiGHS's optimum
    assert (found.method, found.status) == ("newton", "converged")
    assert found.verify().passed.all()
    assert after_the_dive[0] > 1.05 * 14440


@pytest.mark.slow
def test_the_turns_use_documented_messages_and_name_no_unit(tmp_path):
    folders = pypsa_ocd.split(lumpy_units(1, 4, 4), None, tmp_path, commitment="integer")
    pypsa_ocd.clear_areas(folders, record=tmp_path / "said.jsonl")
    assert "Proposal" in {said["type"] for said in documented_messages(tmp_path / "said.jsonl")}
    assert "unit 0" not in (tmp_path / "said.jsonl").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(10), 42, 53])  # in the last two, the dive finds nothing
def test_few_large_units_come_near_the_optimum(seed):
    n = lumpy_units(seed, hours=8)
    best, found = (clear(n, method=m, commitment="integer") for m in ("central", "auto"))
    assert found.total_cost <= 1.15 * best.total_cost
    assert found.verify().passed.all()
