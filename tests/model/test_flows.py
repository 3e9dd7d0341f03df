"""Lines without circuits."""

from dataclasses import replace

import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import InputError, Security, clear

slow = pytest.mark.slow


def planned():
    """60 MW reach the city by way of b. Each further MW on the planned line ac saves 40 − 3."""
    n = pypsa.Network()
    n.add("Bus", list("abc"), v_nom=380, area=list("WWE"))
    kind = {"type": "Al/St 240/40 4-bundle 380.0", "length": 100, "num_parallel": [1, 1, 0]}
    sizes = {"s_nom": [500, 60, 0], "s_nom_extendable": [False, False, True], "capital_cost": 3}
    n.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), **sizes, **kind)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=200, marginal_cost=[10, 50])
    n.add("Load", "city", bus="c", p_set=100)
    return n


@pytest.fixture(scope="module")
def built():
    return clear(planned())


def test_an_extendable_line_without_circuits_is_built(built):
    assert built.total_cost == approx(100 * 10 + 40 * 3)
    assert built.verify().passed.all()


def test_in_a_result_of_an_earlier_release_it_is_open(built):
    context = replace(built._context, case=replace(built._context.case, rules_version=2))
    assert replace(built, _context=context).verify().violation.max() == approx(40, abs=0.1)


@slow
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
@pytest.mark.parametrize("is_only_way", [False, True])
def test_it_is_built_as_pypsa_builds_it(is_only_way, method):
    n = planned()
    n.lines.loc["bc", "active"] = not is_only_way
    n.add("Generator", "wind", bus="a", p_nom=10, p_max_pu=0.0)
    result = clear(n, pd.DataFrame({"wind": [0.0]}), method=method)
    n.optimize()
    assert result.total_cost == approx(n.objective, rel=1e-3 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()


@slow
def test_security_says_that_its_outage_is_left_out():
    result = clear(planned(), security=Security())
    assert "planned" in result.security.left_out.reason["Line", "ac"]
    assert result.verify().passed.all()
    with pytest.raises(InputError, match="has no circuits"):
        clear(planned(), security=Security(["ac"]))
