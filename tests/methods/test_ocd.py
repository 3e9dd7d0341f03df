from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

from benchmarks import cases
from benchmarks.measuring import applies, build
from benchmarks.records import Size
from pypsa_ocd import OCD, ConvergenceWarning, InputError, clear, separate_dc_grid
from pypsa_ocd.areas.cloning import clone
from pypsa_ocd.data.case import prepare
from pypsa_ocd.engine.blocks import split_market
from pypsa_ocd.methods.border import Border, BorderQuantity
from pypsa_ocd.methods.ocd.area import OcdArea
from pypsa_ocd.methods.ocd.penalty import PenaltyMatrix
from pypsa_ocd.methods.ocd.undamped import UndampedForm
from pypsa_ocd.model.building import build_market
from pypsa_ocd.optim.backends import ClarabelSolver
from pypsa_ocd.optim.external import FlatBlock, join_blocks
from tests.small_cases import dc_triangle, two_buses


@pytest.mark.one_quick_case
@pytest.mark.parametrize("order", ["sequential", "parallel"])
@pytest.mark.parametrize(("resistance", "cost"), [(np.nan, 3000), (256, 10200)])
def test_three_areas_agree_over_plain_links_and_dc_ties(order, resistance, cost):
    result = clear(dc_triangle(resistance), method=OCD(order=order))
    assert result.converged
    assert result.total_cost == approx(cost, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "size",
    [
        Size("case118", 3, 4),
        pytest.param(Size("case300", 3, 4), marks=pytest.mark.slow),
        pytest.param(Size("scigrid-de", 3, 4), marks=pytest.mark.slow),
    ],
    ids=lambda size: size.grid,
)
def test_linear_costs_on_a_partitioned_grid_converge(size):
    if not applies(size, "ocd"):
        pytest.skip("The network is not here.")
    market = build(size)
    result = clear(*market, method="ocd")
    assert result.converged
    assert result.total_cost == approx(clear(*market, method="central").total_cost, rel=1e-4)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_three_areas_agree_with_a_dc_operator(danish_wind):
    n, scenarios = cases.paper("three areas", danish_wind)
    result = clear(n, scenarios, areas=separate_dc_grid(n), method="ocd")
    assert result.converged
    assert result.total_cost == approx(clear(n, scenarios).total_cost, rel=1e-4)


def test_the_stiffness_learns_the_curvature_behind_the_offers():
    rng, root = np.random.default_rng(0), np.triu(np.ones((3, 3))) * [1.0, 2.0, 0.5]
    curvature = linalg.block_diag(root.T @ root, 7.0)
    quantities = [BorderQuantity("flow", "Line", name, "", name == "d") for name in "abcd"]
    stiffness = PenaltyMatrix(quantities, stages=1, size=1.0)
    for _ in range(100):
        values = rng.normal(size=(2, 1, 4))
        moves = np.array([stiffness.root(values), stiffness.root(values @ curvature, True)])
        stiffness.learn(moves, floor=np.zeros(2), noise=np.zeros(2), rate=1.0)
    assert stiffness.root(stiffness.root(np.eye(4)[:, None]))[:, 0] == approx(curvature, abs=1e-3)


def test_parallel_ties_share_the_flow_by_their_reactance():
    n, scenarios = two_buses()
    n.add("Line", "twin", bus0="east", bus1="west", x=0.004, s_nom=500)
    assert clear(n, scenarios, method="ocd").ties.flow.tolist() == approx([40, -10], abs=0.1)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("settings", "status"),
    [
        (OCD(stop="prices", price_tolerance=1e6), "flows_disagree"),
        (OCD(stop="flows", flow_tolerance=1e6), "prices_unsettled"),
        (OCD(max_iterations=2), "iteration_limit"),
    ],
)
def test_one_rule_alone_is_not_convergence(settings, status):
    with pytest.warns(ConvergenceWarning, match=status):
        result = clear(*two_buses(), method=settings)
    assert (result.status, result.converged) == (status, False)


def test_unknown_settings_are_refused():
    with pytest.raises(InputError, match="order must be one of"):
        OCD(order="random")


def test_the_undamped_form_nears_the_optimum_under_an_hvac_overlay():
    market = cases.paper("HVAC", 10)
    with pytest.warns(ConvergenceWarning):
        result = clear(*market, method=OCD(stabilise=False, max_iterations=20))
    assert result.total_cost == approx(clear(*market, method="central").total_cost, rel=2e-3)


def test_the_central_optimum_is_a_fixed_point_of_the_undamped_form(rts, rts_result):
    n = rts[0].copy()
    n.add("Link", "plain tie", bus0="101", bus1="214", p_nom=5)
    market = build_market(clone(prepare(n, rts[1]), "AB"))
    blocks = dict(zip("AB", next(split_market(market, True)), strict=True))
    border = Border({area: block.declaration for area, block in blocks.items()})
    books = {
        area: FlatBlock(SimpleNamespace(block=block.subproblem)).export()
        for area, block in blocks.items()
    }
    central = (
        ClarabelSolver(join_blocks(books, border.problem(None).coupling), border.scales)
        .solve()
        .solution
    )
    optimum = dict(zip(books, np.split(central.values, [len(books["A"].flat.cost)]), strict=True))
    prices = -central.duals[-border.origin.size :].reshape(border.shape)

    form = UndampedForm(border, voll=1000)
    form.values = {area: x[books[area].coupled] for area, x in optimum.items()}
    by_row = np.linalg.solve(np.vstack(list(form.rows.values())).T, prices.T).T
    form.multipliers = dict(
        zip(books, np.split(by_row, [len(form.rows["A"])], axis=1), strict=True)
    )
    form.anchors = dict.fromkeys(books, np.zeros(0, int))
    for area, block in blocks.items():
        terms = form.terms(area, keep=False)
        side = OcdArea(SimpleNamespace(block=block.subproblem))
        side.calibrate(border.scales)
        offer = side.solve_with_tie_rows(terms)
        at_optimum = books[area].flat.objective(optimum[area]) + np.sum(
            terms.price * form.values[area]
        )
        assert form.values[area] @ terms.rows.T == approx(terms.limit, abs=1e-5)
        assert offer.slack < 1e-5
        assert offer.cost + np.sum(terms.price * offer.values) == approx(at_optimum, rel=1e-7)
