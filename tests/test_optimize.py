"""`optimize` stands in for `n.optimize()`."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import (
    ConvergenceWarning,
    InputError,
    Newton,
    Scenarios,
    add_reserve_bids,
    clear,
    cli,
    optimize,
)
from pypsa_ocd.optim.ipm import shards
from tests.random_grids import planning_year


def two_plants():
    """100 MW for 10 hours and 40 MW for 90. Base costs 500 + 10 an hour, and peak 100 + 30."""
    n = pypsa.Network(snapshots=["high", "low"])
    n.snapshot_weightings = pd.Series([10.0, 90.0], n.snapshots)
    n.add("Bus", "b")
    n.add("Load", "l", bus="b", p_set=[100, 40])
    costs = {"capital_cost": [500, 100], "marginal_cost": [10, 30]}
    n.add("Generator", ["base", "peak"], bus="b", p_nom=[5, 0], p_nom_extendable=True, **costs)
    return n


def test_the_screening_curves_of_two_plants():
    n = two_plants()
    n.buses["area"] = np.nan  # it needs none
    with pytest.warns(UserWarning, match="ignores 'solver_name', 'log_fn'"):
        assert optimize(n, solver_name="gurobi", log_fn="unused") == ("ok", "optimal")
    # They break even at 20 hours, so base covers the 40 MW that run for 100.
    assert n.generators.p_nom_opt.tolist() == approx([40, 60])
    assert n.generators_t.p.to_numpy() == approx(np.array([[40, 60], [40, 0]]), abs=1e-5)
    assert n.buses_t.marginal_price.b.tolist() == approx([30 + 100 / 10, 10 + (500 - 300) / 90])
    assert n.objective_constant == 5 * 500
    assert n.objective + n.objective_constant == approx(40 * 1500 + 60 * 400)
    assert n.generators.p_nom.tolist() == [5, 0]


def test_a_year_in_long_pieces_is_pypsas():
    n, theirs = planning_year(0), planning_year(0)
    assert optimize(n, method="newton") == theirs.optimize(
        assign_all_duals=True, include_objective_constant=True
    )
    assert n.objective == approx(theirs.objective, rel=1e-7)
    assert n.objective_constant == approx(theirs.objective_constant)
    assert n.generators.p_nom_opt.tolist() == approx(theirs.generators.p_nom_opt.tolist(), abs=0.01)
    assert n.global_constraints.mu["CO2"] == approx(theirs.global_constraints.mu["CO2"], rel=1e-4)
    # At the optimum, what is built earns exactly its costs.
    earned = (n.generators_t.p * n.buses_t.marginal_price[n.generators.bus].to_numpy()).sum()
    wind = n.generators.query("carrier == 'wind'")
    assert earned[wind.index].tolist() == approx(
        (wind.capital_cost * wind.p_nom_opt).tolist(), rel=1e-5, abs=0.1
    )


def test_one_area_with_scenarios_is_cut_into_long_pieces_too():
    n = add_reserve_bids(planning_year(1))
    n.buses["area"] = "all"
    scenarios = Scenarios.from_forecast(n, 3)
    with patch.object(shards, "cut", wraps=shards.cut) as cut:
        result = clear(n, scenarios, method="newton")
    assert len(cut.call_args_list[0].args[1]) <= len(n.snapshots) / 2
    assert result.objective == approx(clear(n, scenarios, method="central").objective, rel=1e-6)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_the_map_of_an_expansion_needs_an_extended_branch():
    with pytest.raises(InputError, match="No branch is extended"):
        clear(two_plants()).plot.expansion()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_areas_size_their_ties_together_and_the_report_shows_it(seed, tmp_path):
    n = planning_year(seed, buses=4)
    result, central = clear(n, method="newton"), clear(n, method="central")
    assert result.converged
    assert result.total_cost == approx(central.total_cost, rel=1e-6)
    assert result.verify().passed.all()
    result.to_html(page := tmp_path / "report.html")
    section = page.read_text().partition("What is built")[2].partition("By asset")[0]
    assert f"{result.capacities['Generator'].filter(like='wind').sum():,.2f}" in section
    assert "added to the grid" in section


def test_own_code_finds_its_settings_and_other_snapshots_stay():
    def least_peak(n, snapshots):
        least = n.config["peak"] + n.meta["margin"]
        n.model.add_constraints(
            n.model["Generator-p_nom"].loc["peak"] >= least, name="GlobalConstraint-peak"
        )

    n = two_plants()
    n.config, n.meta = {"peak": 70}, {"margin": 10}
    n.generators_t["p"] = pd.DataFrame(7.0, n.snapshots, n.generators.index)
    with pytest.warns(UserWarning, match="1 of 2 snapshots"):
        optimize(n, snapshots=["low"], extra_functionality=least_peak)
    assert n.generators.p_nom_opt.tolist() == approx([40, 80])
    assert n.global_constraints.mu["peak"] == approx(100)
    assert n.generators_t.p.base.tolist() == approx([7, 40])


@pytest.mark.slow
def test_own_scenarios_are_each_operated_as_in_pypsa():
    n = two_plants()
    n.set_scenarios({"calm": 0.9, "cold": 0.1})
    n.loads_t.p_set["cold"] *= 2
    theirs = n.copy()
    assert optimize(n) == theirs.optimize(include_objective_constant=True)
    assert n.objective == approx(theirs.objective)
    assert n.generators.p_nom_opt.tolist() == approx(theirs.generators.p_nom_opt.tolist())
    found, wanted = n.generators_t.p, theirs.generators_t.p
    assert found.to_numpy() == approx(wanted[found.columns].to_numpy(), abs=1e-4)
    assert n.statistics.opex().sum() == approx(theirs.statistics.opex().sum())


@pytest.mark.slow
def test_given_scenarios_leave_the_inputs_and_write_the_mean():
    n = two_plants()
    n.generators[["reserve_up_cost", "reserve_down_cost"]] = 0.0
    loads = pd.DataFrame({"l": [20.0, 80.0]}, ["a", "b"])
    assert optimize(n, Scenarios(loads=loads)) == ("ok", "optimal")
    assert n.generators_t.p.sum(axis=1).tolist() == approx([50, 50])
    assert n.loads_t.p_set.l.tolist() == [100, 40]


@pytest.mark.slow
def test_commitment_is_integer_unless_it_is_linearised():
    n = two_plants()
    n.generators[["p_nom_extendable", "p_nom"]] = False, 100.0
    n.generators.loc["base", ["committable", "p_min_pu"]] = True, 0.5
    optimize(n, method="central")
    assert n.objective == approx(100 * 10 * 10 + 40 * 90 * 30)
    optimize(n, linearized_unit_commitment=True)
    assert n.objective == approx(100 * 10 * 10 + 40 * 90 * 10)


@pytest.mark.slow
def test_a_failure_is_never_optimal():
    n = two_plants()
    with pytest.warns(ConvergenceWarning):
        assert optimize(n, method=Newton(max_iterations=2)) == ("warning", "iteration_limit")
    n = two_plants()
    n.generators["p_nom_max"] = 10.0
    with pytest.warns(UserWarning, match="MW are missing"):
        assert optimize(n) == ("warning", "infeasible")
    assert not n.is_solved


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"commitment": "linear", "linearized_unit_commitment": False}, "but not both"),
        ({"committable_big_m": 10}, "does not support committable_big_m"),
        ({"multi_investment_periods": True}, "needs a network with investment_periods"),
    ],
)
def test_keywords_that_cannot_hold_are_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        optimize(two_plants(), **keywords)


@pytest.mark.slow
def test_the_command_line_writes_a_network_that_pypsa_opens(tmp_path):
    two_plants().export_to_netcdf(given := tmp_path / "in.nc")
    assert cli.main(["clear", str(given), "--solved-network", str(given)]) == 2
    assert cli.main(["clear", str(given), "--solved-network", str(tmp_path / "out.nc")]) == 0
    n = pypsa.Network(tmp_path / "out.nc")
    assert n.generators.p_nom_opt.tolist() == approx([40, 60])
    assert n.generators_t.p.peak.tolist() == approx([60, 0], abs=1e-5)
    assert n.objective == approx(84_000)
