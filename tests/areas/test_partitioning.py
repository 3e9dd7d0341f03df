import networkx as nx
import pandas as pd
import pypsa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from benchmarks import cases
from pypsa_ocd import InputError, clear, partition, read_network, separate_dc_grid
from tests.small_cases import dc_triangle, shared, two_buses


def assert_connected(n, areas, k):
    graph = nx.Graph(n.branches()[["bus0", "bus1"]].to_numpy().tolist())
    assert areas.nunique() == k
    assert all(
        nx.is_connected(graph.subgraph(buses)) for buses in areas.groupby(areas).groups.values()
    )


@pytest.mark.one_quick_case
@pytest.mark.parametrize("name", ["case118", "case300", "case1354", "scigrid"])
def test_areas_are_connected_balanced_and_repeatable(name):
    n = (
        read_network(shared("outside/pypsa-examples/scigrid-de.nc"))
        if name == "scigrid"
        else cases.pglib(name)
    )
    for k in (2, 3, 4, 8):
        areas = partition(n, k)
        assert_connected(n, areas, k)
        assert areas.value_counts().max() <= 1.3 * len(areas) / k
    assert areas.equals(partition(n, 8))


@settings(max_examples=10)
@given(st.integers(2, 9), st.integers(0, 99), st.data())
def test_any_small_tree_can_be_cut_into_any_number_of_areas(size, seed, data):
    n, k = pypsa.Network(), data.draw(st.integers(1, size))
    bus0, bus1 = zip(
        *(map(str, edge) for edge in nx.random_labeled_tree(size, seed=seed).edges), strict=True
    )
    n.add("Bus", list(map(str, range(size))))
    n.add("Line", list(map(str, range(size - 1))), bus0=list(bus0), bus1=list(bus1), x=1)
    assert_connected(n, partition(n, k), k)


def test_a_branch_without_impedance_is_never_cut():
    n, _ = two_buses()
    n.lines["x"] = 0.0
    with pytest.raises(InputError, match="from 1 to 1, but is 2"):
        partition(n, 2)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(("method", "close"), [("newton", 1e-6), ("ocd", 1e-4)])
def test_the_dc_grid_as_its_own_operator_reaches_the_same_optimum(method, close, rts, rts_result):
    result = clear(*rts, areas=separate_dc_grid(rts[0]), method=method)
    assert result.converged
    assert result.total_cost == approx(rts_result.total_cost, rel=close)
    assert result.ties.index.get_level_values("name").str.startswith("converter").sum() == 6


def test_the_dc_operator_earns_its_grids_rent():
    n = dc_triangle(2.048)
    areas = separate_dc_grid(n, pd.Series("AC", ["a", "b", "c"]))
    # 150 MW are bought at 10 and sold at 50.
    assert clear(n, areas=areas).settlement().areas.loc["DC", "rent_day_ahead"] == approx(6000)
