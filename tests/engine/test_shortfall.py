from dataclasses import replace

import pandas as pd
import pytest

from pypsa_ocd import Central, InfeasibleError, InputError, Scenarios, clear
from pypsa_ocd.model.naming import describe
from pypsa_ocd.optim import backends
from tests.small_cases import two_buses

METHODS = ["central", "newton", "ocd"]


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", [*METHODS, Central("highs")])
def test_missing_power_is_located_long_before_the_iteration_limit(method):
    n, scenarios = two_buses()
    n.set_snapshots(["noon", "evening"])
    n.loads_t["p_set"] = pd.DataFrame({"load": [150, 280]}, n.snapshots)
    seen = []
    message = r"day-ahead stage at snapshot 'evening': (30|29\.9\d*|30\.0\d*) MW "
    message += "are missing in area 'E', at bus 'east'"
    with pytest.raises(InfeasibleError, match=message):
        clear(n, scenarios, method=method, progress=seen.append)
    assert seen[-1].iteration < (150 if method == "ocd" else 40)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_a_surplus_in_one_scenario_is_blamed_on_that_scenario(method):
    n, _ = two_buses(reserve_down_max=10)
    scenarios = Scenarios(loads=pd.DataFrame({"load": [150, 100]}, ["usual", "holiday"]))
    with pytest.raises(
        InfeasibleError, match=r"in real time, in scenario 'holiday' .* MW are surplus"
    ):
        clear(n, scenarios, method=method)


def test_a_load_with_nothing_attached_is_missing_power():
    n, _ = two_buses()
    n.add("Bus", "rock", area="W")
    n.add("Load", "lighthouse", bus="rock", p_set=2)
    with pytest.raises(InfeasibleError, match="2 MW are missing in area 'W', at bus 'rock'"):
        clear(n)


def test_limits_that_contradict_each_other_name_their_unit():
    n, scenarios = two_buses()
    n.generators.loc["unit", "p_set"] = 250
    with pytest.raises(InfeasibleError, match="'unit' must be at least 250 and at most 200"):
        clear(n, scenarios)


def test_a_constraint_that_no_power_can_mend_is_named():
    n, _ = two_buses()
    n.set_snapshots([0, 1])
    n.generators.loc["unit", "e_sum_min"] = 500
    with pytest.raises(InfeasibleError, match="Generator-e_sum_min of 'unit' is missed by 100"):
        clear(n)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_an_unbounded_market_is_bad_input(method):
    n, _ = two_buses()
    n.add("Generator", "subsidised", bus="east", p_nom_extendable=True, capital_cost=-1)
    with pytest.raises(InputError, match=r"unbounded.* Generator-p_nom of 'subsidised'"):
        clear(n, method=method)


@pytest.mark.parametrize(
    "ending", [backends.Termination.UNBOUNDED, backends.Termination.INFEASIBLE]
)
def test_a_solvers_verdict_is_confirmed_before_it_is_believed(ending, monkeypatch):
    solve, lies = backends.ClarabelSolver.solve, [ending]

    def lie_once(solver):
        return replace(solve(solver), termination=lies.pop()) if lies else solve(solver)

    monkeypatch.setattr(backends.ClarabelSolver, "solve", lie_once)
    assert clear(*two_buses(), method="central").total_cost == pytest.approx(1090, rel=1e-6)


def test_an_answer_that_the_solver_calls_solved_is_checked(monkeypatch):
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        monkeypatch.setitem(backends._CLARABEL_DEFAULTS, name, 1e-2)
    assert clear(*two_buses(), method="central").total_cost == pytest.approx(1090, rel=1e-6)
    monkeypatch.setattr("pypsa_ocd.optim.external._ATTEMPTS", [(1.0, {})])
    with pytest.warns(UserWarning, match="Solved, but with a relative error"):
        assert clear(*two_buses(), method=Central("clarabel")).status == "stalled"
    by_highs = clear(*two_buses(), method="central")
    assert (by_highs.status, by_highs.total_cost) == ("optimal", pytest.approx(1090, rel=1e-9))


def test_inner_variables_are_told_by_the_users_assets():
    assert describe("Border-flow-Line-in", ["Line | a | b | bus1"]) == "the flow over Line 'a | b'"
    assert describe("Generator-reach_up", ["gas"]) == "the up-reserve of Generator 'gas'"
    n, scenarios = two_buses()
    n.lines["s_max_pu"] = -0.1
    with pytest.raises(InfeasibleError, match="the flow over Line 'tie' must be at least 50"):
        clear(n, scenarios)
