from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import clear
from pypsa_ocd.data.copying import subset
from tests.small_cases import two_buses


@pytest.fixture(scope="module")
def result():
    return clear(*cases.over_a_day(cases.paper("HVDC", 3), 2, storage=True), method="central")


def test_a_right_result_passes(result):
    assert result.verify().passed.all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("kind", "table", "column", "change", "violation"),
    [
        ("balance", lambda r: r.real_time.dispatch, "A4", 5, 5),
        ("balance", lambda r: r.day_ahead.flows, ("Link", "converter 107"), np.nan, np.inf),
        ("flow_law", lambda r: r.day_ahead.flows, ("Line", "107-203"), 2, 2),
        ("flow_law", lambda r: r.real_time.flows, ("Link", "dc1-dc3"), 2, 2),
        ("limit", lambda r: r.real_time.shed, "load 101", -3, None),
        ("limit", lambda r: r.real_time.flows, ("Line", "101-102"), 999, None),
        ("voltage_limit", lambda r: r.real_time.potentials, "dc1", 0.3, None),
        ("reserve", lambda r: r.reserves.up, "A8", 4, 4),
        ("reserve", lambda r: r.real_time.dispatch, "A9", -6, 6),
        ("storage", lambda r: r.real_time.storage, ("StorageUnit", "battery 101"), 7, 7),
    ],
)
def test_a_corrupted_table_is_caught(kind, table, column, change, violation, result):
    corrupted = deepcopy(result)
    table(corrupted).loc[table(corrupted).index[0], column] += change
    found = corrupted.verify().loc[kind]
    assert not found.passed
    assert violation is None or found.violation == approx(violation, abs=1e-3)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("kind", "component", "name", "attr", "value"),
    [
        ("capacity", "Line", "growing", "s_nom_max", 1.0),
        ("capacity", "Link", "boiler", "p_nom_min", 1e3),
        ("capacity", "Store", "cavern", "e_nom_set", 1e3),
        ("storage", "StorageUnit", "hydro", "state_of_charge_set", 1e3),
        ("storage", "Store", "battery", "e_set", 1e3),
        ("energy_limit", "Generator", "well", "e_sum_max", 1.0),
        ("global_constraint", "GlobalConstraint", "co2", "constant", 1.0),
        ("global_constraint", "GlobalConstraint", "km", "constant", 1.0),
    ],
)
def test_a_result_fails_against_a_tighter_network(
    kind, component, name, attr, value, everything_cleared
):
    result = everything_cleared[2]
    n = subset(result._context.case.network)
    n.c[component].static.loc[name, attr] = value
    basis = replace(result._context, case=replace(result._context.case, network=n))
    found = replace(result, _context=basis).verify()
    assert found.index[~found.passed].tolist() == [kind]
    assert f"'{name}'" in found["where"][kind]


def test_a_binding_cap_is_recomputed_exactly(everything_cleared):
    result = everything_cleared[2]
    n = subset(result._context.case.network)
    n.global_constraints.loc["co2", "constant"] -= 10
    basis = replace(result._context, case=replace(result._context.case, network=n))
    assert replace(result, _context=basis).verify().violation.global_constraint == approx(
        10, abs=1e-3
    )


def test_a_mismatch_excuses_no_more_than_the_default_tolerance():
    result = clear(*two_buses(), method="ocd")
    assert result.verify().passed.all()
    result.ties["worst_mismatch"] = 1.5
    result.real_time.dispatch["unit"] -= 1.5
    found = result.verify().loc["balance"]
    assert (found.passed, found.allowed) == (False, approx(0.101))


def test_a_stage_as_a_network_works_with_pypsa(result):
    n = result.to_network("s002")
    assert n.generators_t.p.to_numpy() == approx(result.real_time.dispatch.loc["s002"].to_numpy())
    balance = n.statistics.energy_balance(groupby="bus", groupby_time=False)
    assert balance.groupby("bus").sum().to_numpy() == approx(0, abs=1e-3)
    n = result.to_network()
    assert n.buses_t.marginal_price.to_numpy() == approx(result.day_ahead.prices.to_numpy())
