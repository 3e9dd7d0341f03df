import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd import InputError, Scenarios, clear
from pypsa_ocd.engine import builder
from pypsa_ocd.optim import backends
from tests.random_grids import random_market
from tests.small_cases import cap_unit, dc_triangle, two_buses


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["auto", pypsa_ocd.Central("highs")])
def test_arguments_stay_as_they_are_and_nothing_is_printed(method, capfd, caplog):
    n, scenarios = two_buses()
    before = n.copy(), scenarios.copy()
    caplog.clear()
    with caplog.at_level(logging.INFO):
        result = clear(n, scenarios, method=method)
    assert n.equals(before[0])
    assert scenarios.equals(before[1])
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert repr(result).splitlines()[1] == "  total cost 1,090.00 in 2 areas"


def test_a_network_with_a_solver_attached_clears():
    n, scenarios = two_buses()
    n.optimize(io_api="direct")
    assert clear(
        pypsa_ocd.schedule_at_expectation(n, scenarios), scenarios, method="central"
    ).total_cost == approx(1090)


def test_one_area_is_cleared_centrally():
    n, scenarios = two_buses()
    n.buses.pop("area")
    result = clear(n, scenarios)
    assert (result.method, list(result.costs.index), len(result.ties)) == ("central", ["system"], 0)


@pytest.mark.slow
def test_a_large_single_area_gets_the_faster_solver_unless_central_is_named(monkeypatch):
    n, scenarios = cases.over_a_day(cases.paper("HVDC", 5), 6, storage=True)
    n.buses.pop("area")
    reference = clear(n, scenarios, method="central")
    monkeypatch.setattr(backends.ClarabelSolver, "__init__", None)
    result = clear(n, scenarios)
    assert (result.method, result.status, reference.iterations) == ("central", "optimal", 1)
    assert result.total_cost == approx(reference.total_cost, rel=1e-7)


def test_areas_in_one_process_are_built_in_one_call_but_for_those_with_their_own_code(monkeypatch):
    built, build = [], builder.build_market
    monkeypatch.setattr(builder, "build_market", lambda c, m: built.append(c.areas) or build(c, m))
    result = clear(dc_triangle(256), extra_functionality={"b": lambda n, snapshots: None})
    assert built == [["a", "c"], ["b"]]
    assert result.total_cost == approx(10200)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("method", "extra"),
    [("central", cap_unit), ("central", {"E": cap_unit}), ("newton", {"E": cap_unit})],
)
def test_a_users_constraint_holds_in_real_time(method, extra):
    # The cap acts like an up-reserve limit of 20 MW.
    assert clear(*two_buses(), method=method, extra_functionality=extra).total_cost == approx(6020)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extra_functionality": cap_unit}, "per area"),
        ({"extra_functionality": {"X": cap_unit}}, "area 'X'"),
        ({"method": "admm"}, "not 'admm'"),
        ({"method": pypsa_ocd.Central("none")}, "'none' is not installed"),
        ({"areas": "zone"}, "'zone' is no column"),
        ({"areas": pd.Series({"west": "W"})}, "Bus 'east' has no area"),
        ({"snapshots": ["later"]}, "no snapshot 'later'"),
        ({"voll": -1}, "voll must be"),
        ({"client": "tcp://127.0.0.1:1"}, "client must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        clear(*two_buses(), **options)


@pytest.mark.slow
def test_uncoupled_snapshots_are_cleared_apart_and_add_up(monkeypatch):
    n, scenarios = random_market(1, snapshots=5)
    together = clear(n, scenarios, method="central", extra_functionality=lambda n, snapshots: None)
    monkeypatch.setattr("pypsa_ocd.engine.builder._VARIABLES_AT_ONCE", 4000)
    firsts = []
    apart = clear(
        n, scenarios, areas=n.buses.area == "0", progress=lambda i: firsts.append(i.iteration == 1)
    )
    assert sum(firsts) == 5
    assert apart.total_cost == approx(together.total_cost, rel=1e-7)
    assert apart.history.total_cost.iloc[-1] == approx(apart.total_cost)
    assert apart.verify().passed.all()


def scrambled(n, scenarios, rng):
    """Rename and reorder everything, reverse branches, split a scenario and redraw the areas."""
    m = pypsa.Network()
    m.set_snapshots(n.snapshots)
    m.snapshot_weightings = n.snapshot_weightings.copy()
    for component in ("Bus", "Line", "Transformer", "Link", "Generator", "Load"):
        table = (
            n.c[component].static.sample(frac=1, random_state=rng).rename(index=lambda s: s[::-1])
        )
        for port in table.filter(regex=r"^bus\d?$"):
            table[port] = table[port].map(lambda s: s[::-1])
        if "bus0" in table:
            flip = (rng.random(len(table)) < 0.5) & (table.get("efficiency", 1) == 1)
            table.loc[flip, ["bus0", "bus1"]] = table.loc[flip, ["bus1", "bus0"]].to_numpy()
            if component == "Transformer":
                table.loc[flip, "phase_shift"] *= -1
        m.add(component, table.index, **table)
    m.loads_t["p_set"] = n.loads_t.p_set.rename(columns=lambda s: s[::-1])
    m.buses["area"] = rng.permutation(np.arange(len(m.buses)) % 2)
    wind = scenarios.generators.rename(columns=lambda s: s[::-1])
    twin = wind.loc[[0]].rename(index={0: -1}, level="scenario")
    chances = scenarios.probabilities.to_dict()
    chances |= {-1: 0.3 * chances[0], 0: 0.7 * chances[0]}
    return m, Scenarios(pd.concat([wind, twin]), probabilities=chances)


@pytest.mark.slow
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_the_cost_depends_on_the_market_and_not_on_how_it_is_written(seed):
    n, scenarios = random_market(seed)
    other = clear(*scrambled(n, scenarios, np.random.default_rng(seed)))
    assert other.total_cost == approx(
        clear(n, scenarios, method="central").total_cost, rel=1e-6, abs=1e-4
    )
