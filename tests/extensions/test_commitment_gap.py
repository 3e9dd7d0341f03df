"""What an integer result says about its gap, and what the search makes of a failed solve."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import Central, InfeasibleError, Newton, clear
from pypsa_ocd.extensions.commitment.area import StatusMode
from pypsa_ocd.extensions.commitment.clearings import Clearings
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.optim import Solution, external
from pypsa_ocd.optim.backends import BackendResult, Termination
from tests.extensions.test_commitment import WHOLE, one_block
from tests.random_grids import lumpy_units


def dear_start(load=(60, 20)):
    """It costs 2300, and 1220 if the unit may be on by 60 %: a gap of 46.96 %."""
    return one_block(load, p_min_pu=0.5, start_up_cost=700, up_time_before=0)


def test_a_wide_gap_warns_and_stands_beside_the_status():
    with pytest.warns(UserWarning, match=r"a gap of 46\.96%.*method='central'"):
        result = clear(dear_start(), **WHOLE)
    assert result.status == "converged"
    assert "a gap of 46.96%" in repr(result).splitlines()[0]
    assert "46.96 %" in result._repr_html_()

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*gap")
        result = clear(dear_start(), method="central", **WHOLE)
    assert "gap" not in repr(result).splitlines()[0]


@pytest.mark.parametrize("method", ["central", pytest.param("newton", marks=pytest.mark.slow)])
def test_the_bounds_of_windows_leave_out_the_overlap(method):
    n = one_block([100, 80, 60, 90])
    result = clear(n, method=method, horizon=3, overlap=1, **WHOLE)
    assert result.bound.tolist() == approx([1800, 1500])
    assert result.gap.tolist() == approx([0, 0], abs=1e-6)


@pytest.mark.slow
def test_areas_report_by_the_networks_snapshots_and_warn_of_the_worst_window(tmp_path):
    n, hours = dear_start([60, 20, 100, 100]), pd.date_range("2030-01-01", periods=4, freq="h")
    load = n.loads_t.p_set.set_axis(hours)
    n.set_snapshots(hours)
    n.loads_t["p_set"] = load
    paths = pypsa_ocd.split(n, None, tmp_path, horizon=2, **WHOLE)
    with pytest.warns(UserWarning, match="46.96% in the window from '2030-01-01 00:00:00'"):
        apart = pypsa_ocd.clear_areas(paths)
    for result in (apart, apart.collect()):
        assert result.bound.to_dict() == approx({hours[0]: 1220, hours[2]: 2700}, rel=1e-5)
        assert result.gap.index.tolist() == hours[::2].tolist()
        assert result.tie_prices.index.unique("snapshot").tolist() == hours.tolist()


@pytest.mark.slow
def test_a_comparison_has_each_designs_gap():
    n = dear_start()
    n.add("Generator", "wind", bus="b", p_nom=1, p_max_pu=0.0)
    n.generators.loc["backup", "reserve_up_cost"] = 1.0
    with pytest.warns(UserWarning, match="'full_coordination'.* a gap of 46.96%"):
        table = pypsa_ocd.compare(n, pd.DataFrame({"wind": [0.0]}), **WHOLE)
    assert table.gap["full_coordination"] == approx(1 - 1220 / 2300, rel=1e-4)
    assert np.isnan(table.gap["perfect_foresight"])


@pytest.mark.parametrize(
    "method",
    [Central("highs", {"mip_rel_gap": 0.9}), pytest.param("newton", marks=pytest.mark.slow)],
    ids=["highs", "newton"],
)
def test_a_commitment_that_may_be_far_off_is_never_optimal(method):
    with pytest.warns(UserWarning, match="has a gap of"):
        result = clear(lumpy_units(6), method=method, **WHOLE)
    assert result.status == "converged"
    assert result.bound <= 29150 * (1 + 1e-6) <= result.total_cost * (1 + 2e-6)  # PyPSA's optimum


def fail(monkeypatch, is_hit):
    """Have `newton` fail on the search's clearings for which `is_hit(mode, diagnose)` holds."""
    solve, search, hits = Newton.solve, Clearings.clear, []

    def failing(self, *arguments):
        return Run(*arguments).end(Status.FAILED, suspect=True) if hits else solve(self, *arguments)

    def watched(self, fixed, mode, diagnose=False):
        hits[:] = [mode] * is_hit(mode, diagnose)
        try:
            return search(self, fixed, mode, diagnose)
        finally:
            hits.clear()

    monkeypatch.setattr(Newton, "solve", failing)
    monkeypatch.setattr(Clearings, "clear", watched)


@pytest.mark.filterwarnings("ignore:The integer commitment has")
def test_a_branch_whose_solve_failed_is_solved_again(monkeypatch):
    fail(monkeypatch, lambda mode, diagnose: mode == StatusMode.PERTURBED and not diagnose)
    assert clear(dear_start(), method="newton", **WHOLE).total_cost == approx(2300)


@pytest.mark.filterwarnings("ignore:The integer commitment has")
def test_the_search_takes_over_where_the_milp_solver_fails(monkeypatch):
    run_solver = external.run_solver

    def failing(flat, *arguments):
        if not len(flat.integer):
            return run_solver(flat, *arguments)
        nothing = Solution(flat.cost * np.nan, flat.row_lower * np.nan)
        return BackendResult(Termination.FAILED, "out of memory", nothing)

    monkeypatch.setattr(external, "run_solver", failing)
    result = clear(dear_start(), method="central", **WHOLE)
    assert (result.status, result.total_cost) == ("converged", approx(2300))


@pytest.mark.filterwarnings("ignore:The integer commitment has")
def test_the_turns_find_a_commitment_where_the_dive_finds_none(monkeypatch):
    fail(monkeypatch, lambda mode, _: mode == StatusMode.PERTURBED)
    result = clear(dear_start(), method="newton", **WHOLE)
    assert (result.status, result.total_cost) == ("converged", approx(2300))
    assert result.verify().passed.all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    "failed", [{StatusMode.PERTURBED, StatusMode.ELASTIC}, {StatusMode.ROUNDED}]
)
def test_failed_solves_never_make_a_market_infeasible(failed, monkeypatch):
    fail(monkeypatch, lambda mode, _: mode in failed)
    with pytest.raises(RuntimeError, match="one may exist: the method failed") as caught:
        clear(dear_start(), method="newton", **WHOLE)
    assert not isinstance(caught.value, InfeasibleError)


@pytest.mark.parametrize("method", ["newton", pytest.param("ocd", marks=pytest.mark.slow)])
def test_a_diagnosis_confirms_that_no_commitment_exists(method):
    with pytest.raises(InfeasibleError, match="no whole commitment"):
        clear(one_block([30], backup=10, p_min_pu=0.5), method=method, **WHOLE)
