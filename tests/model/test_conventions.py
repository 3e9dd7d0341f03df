"""What is assumed about PyPSA and linopy, and what PyPSA derives from a whole network."""

import linopy
import numpy as np
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import clear, clear_areas, split
from pypsa_ocd.areas.cloning import clone
from pypsa_ocd.data.big_m import agree_on_big_m, big_m_inputs
from pypsa_ocd.data.case import prepare
from pypsa_ocd.model.building import PLACEHOLDER, build_market
from pypsa_ocd.model.conventions import BALANCE, check_model
from tests.small_cases import lopf, two_buses


@pytest.fixture(scope="module")
def built():
    n, _ = two_buses()
    n.add("Store", "store", bus="east", e_nom=10)
    return n, n.optimize.create_model()


@pytest.mark.parametrize(
    ("name", "customised", "message"),
    [
        ("Generator-fix-p-upper", False, "'Generator-renamed' are unknown"),
        ("Generator-fix-p-upper", True, "upper.* stands for 'wind', 'unit'"),
        ("Store-energy_balance", True, "energy_balance' stands for 'store'"),
        (BALANCE, True, "nodal_balance' stands for 'west'"),
    ],
)
def test_a_renamed_family_fails_loudly(name, customised, message, built, monkeypatch):
    n, model = built
    monkeypatch.setitem(model.constraints.data, "Generator-renamed", model.constraints[name])
    monkeypatch.delitem(model.constraints.data, name)
    with pytest.raises(RuntimeError, match=message):
        check_model(model, n, customised)


def test_a_turned_sign_fails_loudly(built, monkeypatch):
    n, model = built
    rows = model.constraints["Store-energy_balance"]
    turned = linopy.Constraint(rows.data.assign(coeffs=-rows.coeffs), model, rows.name)
    monkeypatch.setitem(model.constraints.data, rows.name, turned)
    with pytest.raises(RuntimeError, match="Store-e does not have the coefficient -1"):
        check_model(model, n)


def test_linopys_scaling_changes_nothing():
    def scale(n, snapshots):
        n.model.constraints[BALANCE].scaling = 0.1
        n.model.variables["Generator-p"].scaling = 50.0

    n, scenarios = two_buses()
    n.generators.loc["unit", "marginal_cost_quadratic"] = 0.01
    result = clear(n, scenarios, method="central", extra_functionality=scale)
    assert result.total_cost == approx(1090 + 0.01 * (130**2 + 70**2) / 2)
    assert result.day_ahead.prices.to_numpy() == approx(12, abs=1e-3)
    assert result.day_ahead.dispatch["unit"].item() + result.reserves.up["unit"].item() == approx(
        130
    )


def with_big_m():
    n = pypsa.Network()
    n.add("Bus", ["west", "east"], area=["W", "E"])
    n.add("Line", "tie", bus0="west", bus1="east", x=0.001, s_nom=5000)
    n.add("Load", ["village", "city"], bus=["west", "east"], p_set=[300, 1000])
    new = {"p_nom_extendable": True, "committable": True, "capital_cost": 5, "stand_by_cost": 9e3}
    n.add("Generator", "new", bus="west", marginal_cost=10, **new)
    n.add("Generator", "old", bus="east", p_nom=1200, marginal_cost=100)
    return n


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The commitment")
def test_areas_that_write_their_own_files_agree_on_pypsas_big_m(tmp_path):
    # M is ten times the whole load, so the status is 0.1.
    cost = lopf(with_big_m(), linearized_unit_commitment=True)[0]
    assert cost == approx(1300 * 15 + 900)
    paths = {}
    for area, (unit, load) in {"W": ("old", "city"), "E": ("new", "village")}.items():
        n = with_big_m()
        n.remove("Generator", unit)
        n.remove("Load", load)
        paths |= split(n, None, tmp_path, only=area)
    assert clear_areas(paths).total_cost == approx(cost)
    assert clear(with_big_m()).total_cost == approx(cost)


def by_name(market):
    """Return a market's costs, limits and terms by the names of their variables and rows."""
    model, programme = market.model, market.model.programme

    def names(families):
        return {
            label: (
                stage,
                name,
                family.names[member],
                snapshot,
                member - family.names.get_indexer_for([family.names[member]])[0],
            )
            for (stage, name), family in reversed(families.items())
            for (snapshot, member), label in np.ndenumerate(family.labels)
            if label >= 0
        }

    def numbers(*arrays):
        return np.concatenate(
            [np.broadcast_to(own, programme.scenarios) for own in arrays]
        ).tolist()

    columns, rows, found = names(model.variables), names(model.constraints), {}
    for j, name in columns.items():
        own = programme.cost, programme.curvature, programme.columns.lower, programme.columns.upper
        found[name,] = numbers(*(values[j] for values in own))
    limiting = np.isfinite(programme.rows.lower) | np.isfinite(programme.rows.upper)
    for i, j, value in zip(*vars(programme.entries).values(), strict=True):
        if limiting[i].any():
            limits = programme.rows.lower[i], programme.rows.upper[i]
            found[rows[i], columns[j]] = numbers(value, *limits)
    return found


@pytest.mark.slow
def test_the_areas_programmes_joined_are_the_central_one(everything_cleared):
    n, scenarios, _ = everything_cleared
    n = n.copy()
    n.generators.loc["peaker", "committable"] = True
    whole = prepare(n, scenarios)
    areas = [clone(whole, [area]) for area in whole.areas]
    big_m = agree_on_big_m(big_m_inputs(own, own.area) for own in areas)
    central, joined = by_name(build_market(whole, agree_on_big_m([big_m_inputs(whole, "")]))), {}
    for own in areas:
        joined |= by_name(build_market(own, big_m))

    def is_inner(key):
        """Ties and global constraints are cut, and potentials have each area's own unit."""
        if str(key[-1][2]).startswith(PLACEHOLDER):  # a generator of 0 MW
            return False
        words = {word for part in key for word in part[1].split("-")}
        foreign = key[0][1] == BALANCE and key not in joined and key[1][2] in ties
        return not foreign and not words & {"Border", "Grid", "flow_law", "GlobalConstraint"}

    ties = set(everything_cleared[2].ties.index.get_level_values("name"))
    assert {k: v for k, v in joined.items() if is_inner(k)} == {
        k: v for k, v in central.items() if is_inner(k)
    }
    shared = {k: v[0] for k, v in central.items() if k[0][1].startswith("GlobalConstraint")}
    assert shared == {k: joined[k][0] for k in shared}
