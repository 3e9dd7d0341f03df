"""`OCD(form="paper")`: what areas exchange, which rows they hold, and where it converges."""

import json
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from benchmarks import cases
from benchmarks.measuring import applies, build
from benchmarks.records import Size
from benchmarks.studies import follow_accuracy
from pypsa_ocd import OCD, CVaR, InfeasibleError, InputError, ReserveRequirement, Security, clear
from tests.random_grids import in_other_units, random_market
from tests.small_cases import dc_triangle, two_buses
from tests.test_option_pairs import small_market

slow = pytest.mark.slow
PAPER = OCD(form="paper")


def test_form_is_a_keyword_that_stabilise_must_not_contradict():
    assert OCD(False, form="undamped").form == "undamped"
    with pytest.raises(InputError, match="contradicts form='paper'"):
        OCD(stabilise=False, form="paper")
    with pytest.raises(InputError, match="form must be one of"):
        OCD(form="admm")
    with pytest.raises(TypeError):
        OCD(True, "sequential", "both", 0.1, 0.01, 300, "paper")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The two buses' result, and the messages of its iterations."""
    path = tmp_path_factory.mktemp("record") / "messages.jsonl"
    result = clear(*two_buses(), method=PAPER, record=path)
    messages = [json.loads(line) for line in path.read_text().splitlines()]
    rounds = [message for message in messages if message["step"] == "answer_neighbours"]
    return result, rounds[: 4 * result.iterations]


def test_the_two_buses_get_their_cost_and_prices(recorded):
    result, _ = recorded
    assert result.converged
    assert result.total_cost == approx(1090, rel=1e-4)
    assert result.day_ahead.prices.to_numpy() == approx(10, abs=0.05)
    assert result.real_time.prices.east.tolist() == approx([14, 8], abs=0.05)


def test_an_area_gets_what_its_neighbour_sent_and_nothing_else(recorded):
    _, rounds = recorded
    for sent, passed_on in zip(rounds[1::2], rounds[2::2], strict=False):
        (values,) = sent["fields"]["interfaces"]
        assert set(values) == {"iteration", "flows", "potentials", "duals"}
        assert passed_on["to"] != sent["from"]
        assert passed_on["fields"]["interfaces"] == [[values]]


def test_an_area_holds_its_tie_row_at_the_neighbours_potential(recorded):
    """T = δ_n / x − δ̂_m / x, from the second round on."""
    sent = [message["fields"]["interfaces"][0] for message in recorded[1][1::2]]
    assert len(sent) >= 10
    for neighbour, own in pairwise(sent[1:10]):
        drop = np.subtract(own["potentials"], neighbour["potentials"])
        assert np.array(own["flows"]) == approx(drop, abs=0.1)
    assert np.abs(sent[9]["flows"]).max() > 10


@pytest.mark.one_quick_case
@pytest.mark.parametrize("order", ["sequential", "parallel"])
@pytest.mark.parametrize(("resistance", "cost"), [(np.nan, 3000), (2.048, 9000), (256, 10200)])
def test_three_areas_agree_over_plain_links_and_dc_ties(order, resistance, cost):
    result = clear(dc_triangle(resistance), method=OCD(form="paper", order=order))
    assert result.converged
    assert result.total_cost == approx(cost, rel=1e-4)


@slow
@pytest.mark.parametrize(("name", "latest"), [("HVDC", 15), ("HVAC", 12), ("three areas", 12)])
def test_the_papers_cases_reach_its_accuracy_sooner_than_it_did(name, latest, danish_wind):
    central = {"HVDC": 79019.42, "HVAC": 79137.14, "three areas": 118443.46}[name]
    result, near_from = follow_accuracy(cases.paper(name, danish_wind), PAPER, central)
    assert near_from <= latest
    assert result.converged


@slow
@pytest.mark.parametrize("grid", ["case118", "case300", "scigrid-de"])
def test_meshed_borders_converge(grid):
    if not applies(size := Size(grid, 3, 4), "ocd"):
        pytest.skip("The network is not here.")
    market = build(size)
    result = clear(*market, method=PAPER)
    assert result.converged
    assert result.total_cost == approx(clear(*market, method="central").total_cost, rel=1e-4)


@slow
@pytest.mark.parametrize(("power", "money"), [(1e3, 1e2), (1e-3, 1e-3)])
def test_other_units_need_no_tuning(power, money):
    n, scenarios = cases.paper("HVAC", 5, quadratic=False)
    expected = clear(n, scenarios).total_cost * money
    in_other_units(n, power, money)
    method = OCD(form="paper", flow_tolerance=0.1 * power, price_tolerance=0.01 * money / power)
    result = clear(n, scenarios, method=method, voll=1000 * money / power)
    assert result.converged
    assert result.total_cost == approx(expected, rel=1e-3)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_random_market_never_converges_at_a_wrong_cost(seed):
    market = random_market(seed, *((3, True) if seed % 3 == 0 else (1, False)))
    exact, result = clear(*market).total_cost, clear(*market, method=PAPER)
    assert not result.converged or result.total_cost == approx(exact, rel=1e-3, abs=1e-2)


@slow
@pytest.mark.filterwarnings("ignore:.*linearised")
@pytest.mark.parametrize(
    "options",
    [
        {"security": Security(penalty=500)},
        {"risk": CVaR(0.6, 0.5)},
        {"requirements": [ReserveRequirement("up", 20)]},
        {"horizon": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_extensions_give_the_central_cost(options):
    market = small_market(0, ())
    result = clear(*market, method=PAPER, **options)
    assert result.converged
    assert result.objective == approx(clear(*market, **options).objective, rel=1e-3)


@slow
def test_missing_power_is_named():
    n, scenarios = two_buses()
    n.loads["p_set"] = 280.0
    with pytest.raises(InfeasibleError, match=r"30(\.00\d*)? MW are missing"):
        clear(n, scenarios, method=PAPER)
