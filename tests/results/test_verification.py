from copy import deepcopy

import numpy as np
import pytest
from pytest import approx

from benchmarks import cases
from pypsa_ocd import clear


@pytest.fixture(scope="module")
def result():
    return clear(*cases.over_a_day(cases.paper("HVDC", 3), 2, storage=True), method="central")


def test_a_right_result_passes(result):
    assert result.verify().passed.all()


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


def test_a_stage_as_a_network_works_with_pypsa(result):
    n = result.to_network("s002")
    assert n.generators_t.p.to_numpy() == approx(result.real_time.dispatch.loc["s002"].to_numpy())
    balance = n.statistics.energy_balance(groupby="bus", groupby_time=False)
    assert balance.groupby("bus").sum().to_numpy() == approx(0, abs=1e-3)
    n = result.to_network()
    assert n.buses_t.marginal_price.to_numpy() == approx(result.day_ahead.prices.to_numpy())
