from contextlib import nullcontext

import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import Newton, Security, clear
from tests.recorded import documented_messages
from tests.small_cases import fork

CIRCUITS = Security(["ab1", "ab2"])


def two_detours(rating):
    """Power at 10 goes to a load of 100 over two circuits of 60, or by a Link and then a line."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c", "d"], area=["A", "B", "C", "D"])
    n.add("Generator", ["a", "b"], bus=["a", "b"], p_nom=500, marginal_cost=[10, 50])
    n.add("Load", "b", bus="b", p_set=100)
    n.add("Line", ["ab1", "ab2"], bus0="a", bus1="b", x=0.001, s_nom=60)
    n.add("Link", ["ac", "ad"], bus0="a", bus1=["c", "d"], p_nom=50, marginal_cost=1)
    n.add("Line", ["cb", "db"], bus0=["c", "d"], bus1="b", x=0.001, s_nom=[15, rating])
    return n


def moves_after(result, outage):
    actions = result.security.actions
    last = actions[(actions.outage == outage) & (actions.stage == actions.stage.iloc[-1])]
    return last.set_index("element").move.to_dict()


def test_a_dispatch_that_actions_alone_secure_takes_no_further_run():
    result = clear(two_detours(25), security=CIRCUITS, method="central")
    assert (result.iterations, result.total_cost) == (1, approx(1000))
    assert moves_after(result, "ab1") == approx({"ac": 15, "ad": 25}, abs=1e-4)
    assert result.verify().passed.all()


@pytest.mark.parametrize("method", ["central", "newton"])
def test_the_limits_that_hold_actions_back_bind(method):
    result = clear(two_detours(10), security=CIRCUITS, method=method)
    assert result.total_cost == approx(85 * 10 + 15 * 50)
    assert moves_after(result, "ab2") == approx({"ac": 15, "ad": 10}, abs=1e-3)
    assert set(result.security.binding.branch) == {"ab1", "ab2", "cb", "db"}
    assert result.verify().passed.all()


@pytest.mark.parametrize("is_chosen", [True, False])
def test_such_actions_outlast_the_choice_of_a_schedule(is_chosen, monkeypatch):
    n = two_detours(25)
    n.add("Generator", "wind", bus="a", p_nom=40, p_max_pu=0.5)
    n.generators.loc["a", ["reserve_up_cost", "reserve_down_cost"]] = 1.0
    if not is_chosen:
        monkeypatch.setattr(Newton, "for_further_run", lambda *_: Newton(max_iterations=1))
    with nullcontext() if is_chosen else pytest.warns(UserWarning, match="was to choose"):
        result = clear(n, pd.DataFrame({"wind": [0.25, 0.75]}), security=CIRCUITS)
    assert result.total_cost == approx(80 * 10 + 20)
    assert moves_after(result, "ab1") == approx({"ac": 15, "ad": 25}, abs=1e-3)
    assert result.verify().passed.all()


@pytest.mark.parametrize("ramp", [float("nan"), 1.0], ids=["hour by hour", "together"])
def test_a_controls_range_may_change_over_time(ramp):
    n = fork(50)
    n.set_snapshots(range(2))
    n.generators["ramp_limit_up"] = ramp
    share = pd.DataFrame({"bc": [1.0, 0.4]}, n.snapshots)
    n.links_t["p_max_pu"], n.links_t["p_min_pu"] = share, -share
    result = clear(n, security=Security())
    assert result.total_cost == approx(2800 + 3600)  # as with a Link of 50 MW, and one of 20
    assert result.verify().passed.all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["newton", "ocd"])
def test_an_outage_is_enforced_only_in_the_snapshots_that_need_it(method, tmp_path):
    n = two_detours(10)
    n.set_snapshots(range(3))
    n.generators["ramp_limit_up"] = 1.0
    n.loads_t["p_set"] = pd.DataFrame({"b": [40, 100, 70]}, n.snapshots, dtype=float)
    result = clear(n, security=CIRCUITS, method=method, record=tmp_path / "said.jsonl")
    error = 1e-3 if method == "ocd" else 1e-6
    assert result.total_cost == approx((40 + 85 + 70) * 10 + 15 * 50, rel=error)
    assert set(result.security.binding.snapshot) == {1}
    assert set(result.security.actions.snapshot) == {1, 2}  # at 70 MW, actions alone will do
    assert result.verify().passed.all()
    said = documented_messages(tmp_path / "said.jsonl")
    last = [one for one in said if one["type"] == "Duties" and one["to"] == "A"][-1]
    assert last["fields"]["is_enforced"] == [[False, True, False]] * 2
