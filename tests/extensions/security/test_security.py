import json
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd import InfeasibleError, InputError, Security, clear
from pypsa_ocd.cli import main
from pypsa_ocd.data.case import prepare
from tests.extensions.security.copied_grid import branches_of, copied_grid_cost, default_outages
from tests.random_grids import random_market
from tests.recorded import documented_messages
from tests.small_cases import dc_triangle, fork

FORKS = [
    (50, None, 2000),
    (50, Security(corrective=False), 5200),
    (50, Security(corrective=False, overload=1.25), 4000),
    (50, Security(), 2800),
    (20, Security(), 3600),
]


@pytest.fixture(scope="module")
def secured():
    return clear(fork(20), security=Security())


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
@pytest.mark.parametrize(("link", "security", "cost"), FORKS)
def test_the_fork(link, security, cost, method):
    result = clear(fork(link), security=security, method=method)
    assert result.total_cost == approx(cost, rel=1e-3 if method == "ocd" else 1e-6)
    assert result.verify().passed.all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize(("link", "security", "cost"), [FORKS[1], FORKS[4]])
def test_the_fork_in_pypsas_own_optimize(link, security, cost):
    n = fork(link)
    n.optimize(extra_functionality=pypsa_ocd.StochasticMarket(None, security=security))
    assert n.objective == approx(cost)


def test_what_binds_what_moves_and_what_that_earns(secured):
    binding, actions = secured.security.binding, secured.security.actions
    pairs = {("ab1", "ab2"), ("ab2", "ab1"), ("ac1", "ac2"), ("ac2", "ac1")}
    assert set(zip(binding.outage, binding.branch, strict=True)) == pairs
    assert binding.loading.to_numpy() == approx(1.0)
    assert binding.shadow_price.sum() == approx(80, abs=1e-3)  # 40 on each side
    assert set(actions.element) == {"bc"}
    assert actions.groupby("outage").move.sum().abs().sum() == approx(80, abs=1e-3)
    # Each of its 20 MW lets 1 MW more flow to either side, which saves 40 each.
    assert secured.settlement().corrective.earnings["Link", "bc"] == approx(1600, rel=1e-5)
    assert secured.day_ahead.prices.iloc[0].tolist() == approx([10, 50, 50], abs=1e-3)


def test_the_papers_case(danish_wind):
    n, wind = cases.paper("HVDC", danish_wind)
    n.generators.loc[wind.columns, "p_min_pu"] = 0.0
    lines = n.lines.index[~((n.lines.bus0 == "207") & (n.lines.bus1 == "208"))]
    every = [*lines, *(("Link", name) for name in n.links.index)]
    for security, cost in (
        (Security(lines, corrective=False), 60100.08),  # as with a copy of the grid per outage
        (Security(lines), 59597.49),
        (Security(every), 59597.49),
    ):
        result = clear(n, wind.iloc[:5], security=security)
        assert (result.method, result.total_cost) == ("newton", approx(cost, abs=0.02))
        assert result.verify().passed.all()


def random_security(seed):
    rng = np.random.default_rng([seed, 14])
    n, scenarios = random_market(seed, 2 if seed % 4 == 3 else 1, coupled=seed % 4 == 3)
    if len(n.transformers) and rng.random() < 0.7:
        n.transformers[["phase_shift_min", "phase_shift_max"]] = -0.3, 0.2
    n.lines.loc[n.lines.index[0], "v_ang_max"] = rng.choice([np.inf, 0.5])
    every = branches_of(prepare(n).network).index
    named = every[rng.random(len(every)) < 0.5].tolist() if rng.random() < 0.4 else None
    penalty = rng.choice([None, None, 5.0, 200.0])
    security = Security(named, rng.random() < 0.7, rng.choice([1.0, 1.0, 1.2, 0.9]), penalty)
    return n, scenarios.reduce(3) if rng.random() < 0.8 else None, security


def right_and_verified_costs(n, scenarios, security):
    """Return the cost with a copy of the grid per outage, and ours by method."""
    right, costs = copied_grid_cost(n, scenarios, security), {}
    for method in ("central", "newton"):
        if right == "infeasible":
            with pytest.raises(InfeasibleError, match="insecure"):
                clear(n, scenarios, security=security, method=method)
            continue
        result = clear(n, scenarios, security=security, method=method)
        assert result.verify().passed.all(), result.verify()
        costs[method] = result.total_cost
    return right, costs


OFF_ZERO = pytest.mark.xfail(
    reason="The optimum is 0. The cost of moves shifts a purely quadratic unit, for 1e-8 in all.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(100) if seed != 3)]
)
def test_random_grids_equal_a_copy_of_the_grid_per_outage(seed, request):
    n, scenarios, security = random_security(seed)
    right, costs = right_and_verified_costs(n, scenarios, security)
    if seed == 97:
        request.applymarker(OFF_ZERO)  # only now, so that it excuses the costs alone
    assert costs == approx(dict.fromkeys(costs, right), rel=1e-6)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_dc_voltages_bind_after_an_outage(method):
    """Without line ac, two lines of 256 Ohm in a row carry 40 MW between 1.1 and 0.9."""
    result = clear(dc_triangle(256), security=Security([("Link", "ac")], False), method=method)
    assert result.total_cost == approx(40 * 10 + 260 * 50, rel=1e-6)
    assert set(result.security.binding.limit) == {"voltage"}
    assert result.verify().passed.all()


def test_preventive_security_is_pypsas():
    n, _ = random_market(4, snapshots=2)
    n.generators["marginal_cost_quadratic"] = 0.0
    n.links["resistance"], n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = np.nan, 0.0, np.inf
    outages = default_outages(prepare(n).network, False)
    result = clear(n, security=Security(corrective=False))
    n.optimize.optimize_security_constrained(branch_outages=pd.MultiIndex.from_tuples(outages))
    assert result.total_cost == approx(n.objective, rel=1e-6)
    assert len(result.security.binding)


def test_a_bridge_is_left_out_unless_it_is_named():
    n = fork()
    n.remove("Line", "ac2")
    n.remove("Link", "bc")
    result = clear(n, security=Security())
    assert result.security.left_out.reason.to_dict() == {
        ("Line", "ac1"): "its loss splits its grid"
    }
    assert result.day_ahead.flows["Line", "ac1"].item() == approx(60, abs=1e-4)
    named = clear(n, security=Security(["ac1"]))
    assert named.day_ahead.flows["Line", "ac1"].item() == approx(0, abs=1e-4)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_an_insecure_market_is_explained_and_a_penalty_clears_it(method):
    n = fork(0)
    n.remove("Generator", "b")
    words = r"outage of Line 'ab[12]', Line 'ab[12]' is overloaded by 40 MW.*penalty"
    with pytest.raises(InfeasibleError, match=words):
        clear(n, security=Security(), method=method)
    result = clear(n, security=Security(penalty=100), method=method)
    assert result.costs.security.sum() == approx(2 * 40 * 100, rel=1e-6)
    assert result.total_cost == approx(160 * 10 + 40 * 50 + 8000, rel=1e-6)
    assert result.security.binding.loading.max() == approx(100 / 60)
    assert result.verify().passed.all()


def test_an_infeasible_market_is_not_called_insecure():
    n = fork()
    n.loads.loc["b", "p_set"] = 5000
    with pytest.raises(InfeasibleError, match="MW are missing"):
        clear(n, security=Security([("Link", "bc"), "ab1"]))


def test_verify_sees_a_dispatch_that_an_outage_breaks(secured):
    plain = clear(fork(20))
    passed_off = replace(secured, day_ahead=plain.day_ahead).verify().loc["security"]
    assert not passed_off.passed
    assert "Line a" in passed_off["where"]
    records = secured._context.records
    idle = replace(secured._context, records=records | {"moves": records["moves"].iloc[:0]})
    assert replace(secured, _context=idle).verify().violation["security"] == approx(20, abs=0.1)


@pytest.mark.slow
def test_areas_from_files_tell_no_inner_names(tmp_path):
    n, wind = pypsa_ocd.examples.rts_two_area(wind=2)
    n.generators.loc[wind.columns, "p_min_pu"] = 0.0
    whole = clear(n, wind, security=Security(penalty=50))
    folders = pypsa_ocd.split(n, wind, tmp_path, security=Security(penalty=50))
    apart = pypsa_ocd.clear_areas(folders, record=tmp_path / "said.jsonl")
    joined, said = apart.collect(), (tmp_path / "said.jsonl").read_text()
    assert apart.total_cost == approx(whole.total_cost, rel=1e-6)
    assert joined.verify().passed.all()
    assert set(joined.security.binding.branch) == set(whole.security.binding.branch)
    public = {*whole.ties.index.get_level_values("name"), *whole.ties.bus0, *whole.ties.bus1}
    inner = {*n.lines.index, *n.links.index, *n.buses.index} - public
    assert not [name for name in inner if json.dumps(name) in said]
    assert len(pypsa_ocd.load(apart.paths["A"]).security.binding.columns)
    assert "Claims" in {one["type"] for one in documented_messages(tmp_path / "said.jsonl")}


def test_areas_must_agree_on_security(tmp_path):
    folders = pypsa_ocd.split(fork(), None, tmp_path, security=Security())
    pypsa_ocd.split(fork(), None, tmp_path, only="B", security=Security(overload=1.1))
    with pytest.raises(InputError, match="disagree about the market: security"):
        pypsa_ocd.clear_areas(folders)


def test_a_saved_result_keeps_its_security(secured, tmp_path):
    secured.save(tmp_path / "r.nc")
    loaded = pypsa_ocd.load(tmp_path / "r.nc")
    for name, table in vars(secured.security).items():
        pd.testing.assert_frame_equal(getattr(loaded.security, name), table)
    assert loaded.verify().passed["security"]
    loaded.to_excel(tmp_path / "r.xlsx")
    assert "security.binding" in openpyxl.load_workbook(tmp_path / "r.xlsx")


@pytest.mark.slow
def test_compare_shows_what_corrective_control_saves():
    table = pypsa_ocd.compare(fork(), security=Security())
    assert table.total_cost["preventive_security"] == approx(5200)
    assert table.corrective_saves["full_coordination"] == approx(2400)


@pytest.mark.slow
def test_evaluate_keeps_the_grid_secure():
    n, wind = pypsa_ocd.examples.rts_two_area(wind=3)
    n.generators.loc[wind.columns, "p_min_pu"] = 0.0
    result = clear(n, wind, security=Security(corrective=False))
    assert pypsa_ocd.evaluate(result, None).total_cost == approx(result.total_cost, rel=1e-6)


def test_the_command_line_and_the_report(tmp_path, capsys):
    fork(20).export_to_netcdf(grid := tmp_path / "fork.nc")
    flags = ["--outages", "ab1", "ab2", "Line:ac1", "ac2", "--report", str(tmp_path / "r.html")]
    assert main(["clear", str(grid), "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["total_cost"] == approx(3600)
    page = (tmp_path / "r.html").read_text()
    assert all(text in page for text in ("Outages that bind", "Line ab1", "Link bc", "1,600.00"))


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outages": ["nowhere"]}, "Line 'nowhere' is no branch"),
        ({"outages": ["bc"]}, r"Write \('Link', 'bc'\)"),
        ({"outages": [("Generator", "a")]}, "Plants that trip are scenarios"),
        ({"outages": [("Line", "a", "b")]}, "a name or a"),
        ({"overload": 0}, "overload must be a positive"),
        ({"penalty": -1}, "penalty must be a positive"),
        ({"corrective": "no"}, "True or False"),
    ],
)
def test_bad_security_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        clear(fork(), security=Security(**options))


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_what_moves_are_charged_is_no_part_of_the_history(method):
    """The moves' 80 MW are charged 8e-4 or more."""
    result = clear(fork(), security=Security(), method=method)
    assert result.security.actions.move.abs().sum() > 79
    assert result.history.total_cost.iloc[-1] == approx(result.total_cost, abs=1e-5)
