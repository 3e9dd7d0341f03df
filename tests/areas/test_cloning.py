import pytest

from pypsa_ocd.areas.cloning import clone
from pypsa_ocd.data.case import prepare
from tests.small_cases import everything


def test_an_area_holds_nothing_of_a_neighbour_but_the_far_ends_of_its_ties(rts):
    case = clone(prepare(*rts), ["B"])
    n = case.network
    assert set(n.buses.index[n.buses.area != "B"]) == {"107", "123", "dc1"}
    assert n.generators.bus.str.startswith("2").all()
    assert n.loads.bus.str.startswith("2").all()
    assert {name for name in n.lines.index if not name.startswith("2")} == {"107-203", "123-217"}
    assert {name for name in n.links.index if "2" not in name} == {"dc4-dc6"}
    assert set(case.uncertainty.names(("Generator", "p_max_pu"))) == set(
        n.generators.filter(like="wind", axis=0).index
    )


@pytest.mark.parametrize(
    ("owner", "other", "component", "name", "attr"),
    [("B", "A", "Line", "growing", "capital_cost"), ("A", "B", "Link", "chp", "reserve_up_cost")],
)
def test_a_ties_costs_stay_with_its_owner(owner, other, component, name, attr):
    whole = prepare(everything())
    clones = {area: clone(whole, [area]) for area in whole.areas}
    assert clones[owner].network.c[component].static.at[name, attr] > 0
    assert not clones[other].network.c[component].static.at[name, attr] > 0
