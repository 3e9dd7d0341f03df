"""Lines of several circuits, series capacitors, and bridges."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd import InfeasibleError, InputError, Security, clear
from tests.extensions.security.test_security import random_security, right_and_verified_costs

slow = pytest.mark.slow


def corridor(circuits, load=100):
    """Power at 10 reaches a load over one Line of 120 MW. At the load it costs 50."""
    n = pypsa.Network()
    n.add("Bus", ["west", "east"], area=["W", "E"], v_nom=380.0)
    n.add("Generator", ["hydro", "gas"], bus=["west", "east"], p_nom=300, marginal_cost=[10, 50])
    n.add("Load", "city", bus="east", p_set=load)
    n.add("Line", "tie", bus0="west", bus1="east", x=10.0, s_nom=120, num_parallel=circuits)
    return n


@pytest.fixture(scope="module")
def double():
    return clear(corridor(2), security=Security())


def test_a_default_outage_takes_one_circuit(double):
    assert double.total_cost == approx(60 * 10 + 40 * 50)
    assert double.security.left_out.empty
    (binding,) = double.security.binding.itertuples()
    assert (binding.outage, binding.branch) == ("tie", "tie")
    assert (binding.loading, binding.shadow_price) == approx((1.0, 40.0), rel=1e-5)
    assert double.verify().passed.all()


@slow
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
@pytest.mark.parametrize(("circuits", "flow"), [(2, 60), (3, 80), (1.5, 40), (1 + 1e-8, 100)])
def test_a_circuit_has_its_share_of_the_rating(circuits, flow, method):
    result = clear(corridor(circuits), security=Security(), method=method)
    assert result.total_cost == approx(5000 - 40 * flow, rel=1e-3 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()


def test_a_named_outage_takes_all_circuits():
    result = clear(corridor(2), security=Security(["tie"]))
    assert result.total_cost == approx(5000)
    assert result.verify().passed.all()


@slow
def test_pypsas_own_optimize_loses_one_circuit():
    n = corridor(2)
    n.optimize(extra_functionality=pypsa_ocd.StochasticMarket(None, security=Security()))
    assert n.objective == approx(2600)


@slow
def test_the_overload_of_the_remaining_circuits_is_in_mw():
    n = corridor(3)
    n.remove("Generator", "gas")
    with pytest.raises(InfeasibleError, match=r"one circuit of Line 'tie'.* overloaded by 20 MW"):
        clear(n, security=Security())
    result = clear(n, security=Security(penalty=7))
    assert result.total_cost == approx(1000 + 20 * 7)
    (binding,) = result.security.binding.itertuples()
    assert (binding.overload, binding.loading, binding.shadow_price) == approx((20, 1.25, 7))
    assert result.verify().passed.all()


def test_a_result_of_an_earlier_release_keeps_the_outages_of_whole_lines(double):
    context, plain = double._context, clear(corridor(2))
    today = replace(double, day_ahead=plain.day_ahead)
    assert today.verify().violation["security"] == approx(40, abs=0.1)
    earlier = replace(today, _context=replace(context, case=replace(context.case, rules_version=2)))
    assert earlier.verify().passed["security"]


@slow
def test_evaluate_keeps_the_outages_of_an_earlier_release():
    n, load = corridor(2), pypsa_ocd.Scenarios(loads=pd.DataFrame({"city": [100.0]}))
    result = clear(corridor(1), load, security=Security())
    result._context.case.network.lines["num_parallel"] = n.lines.num_parallel
    context = replace(result._context, case=replace(result._context.case, rules_version=2))
    assert pypsa_ocd.evaluate(replace(result, _context=context), load).total_cost == approx(1000)


@slow
def test_areas_must_agree_on_the_circuits_of_a_tie(tmp_path):
    folders = pypsa_ocd.split(corridor(2), None, tmp_path, security=Security())
    assert pypsa_ocd.clear_areas(folders).total_cost == approx(2600)
    pypsa_ocd.split(corridor(3), None, tmp_path, only="E", security=Security())
    with pytest.raises(InputError, match="the tie Line 'tie': num_parallel"):
        pypsa_ocd.clear_areas(folders)


@slow
@pytest.mark.parametrize("seed", range(3, 24))
def test_random_circuits_equal_a_copy_of_the_grid_per_outage(seed):
    n, scenarios, security = random_security(seed)
    n.lines["num_parallel"] = np.random.default_rng(seed).choice([1, 1.3, 2, 4], len(n.lines))
    security = replace(security, outages=None, penalty=security.penalty or 500.0)
    right, costs = right_and_verified_costs(n, scenarios, security)
    assert costs == approx(dict.fromkeys(costs, right), rel=1e-6)


@pytest.mark.parametrize("x", [-200.0, pytest.param(-200 + 1e-11, marks=slow)])
@pytest.mark.parametrize(
    "method", ["newton", pytest.param("central", marks=slow), pytest.param("ocd", marks=slow)]
)
def test_a_fully_compensated_line_is_secured(x, method):
    """Without the compensated path, the Line of 120 MW carries everything."""
    n = corridor(1, load=150)
    n.add("Bus", ["middle", "end"], area="W", v_nom=380.0)
    ends = {"bus0": ["west", "middle", "end"], "bus1": ["middle", "end", "east"]}
    n.add("Line", ["long", "capacitor", "second tie"], x=[200.0, x, 10], s_nom=200, **ends)
    result = clear(n, security=Security(), method=method)
    assert result.total_cost == approx(120 * 10 + 30 * 50, rel=1e-3 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()


def test_a_loop_without_impedance_is_refused():
    n = corridor(1)
    n.add("Line", "capacitor", bus0="west", bus1="east", x=-10.0, s_nom=120)
    with pytest.raises(InputError, match="add up to zero"):
        clear(n, security=Security())


@slow
def test_central_converges_with_a_bridge_among_the_named_outages():
    """Line 207-208 is a bridge. Its flow is then held at zero, which leaves no interior."""
    n, wind = cases.paper("HVDC", 5)
    n.generators["p_min_pu"] = 0.0
    security = Security(n.lines.index)
    central, newton = (clear(n, wind, security=security, method=m) for m in ("central", "newton"))
    assert central.status == "optimal"
    assert central.total_cost == approx(newton.total_cost, rel=1e-6)
    assert central.day_ahead.flows["Line", "207-208"].item() == approx(0, abs=1e-4)
    assert central.verify().passed.all()
