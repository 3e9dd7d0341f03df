from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from pytest import approx

import pypsa_ocd
from pypsa_ocd import ConvergenceWarning, CVaR, InfeasibleError, InputError, Scenarios, clear
from pypsa_ocd.extensions.losses import loop
from pypsa_ocd.extensions.losses.acceleration import GramAnderson
from pypsa_ocd.extensions.losses.curves import secants
from pypsa_ocd.extensions.schedule.extension import ScheduleChoice
from tests.random_grids import random_market
from tests.recorded import documented_messages
from tests.small_cases import dc_triangle, east_and_west, lopf, shared, two_buses
from tests.test_option_pairs import small_market

TANGENTS = {"mode": "tangents", "segments": 4}
SLOW = pytest.mark.slow
METHODS = ["central", "newton", pytest.param("ocd", marks=SLOW)]
CLOSE = {"central": 1e-6, "newton": 1e-6, "ocd": 1e-4}


def end_ratings_at_breakpoints(n, atol):
    """Raise each rating to the end of a secant of PyPSA's, so that its rows cut none."""
    n.calculate_dependent_values()
    factors = np.r_[1, 2 * (1.2 + 2 * np.sqrt(0.11)) ** np.arange(18)]  # for rtol = 0.1
    ends = np.outer(2 * np.sqrt(atol / n.lines.r_pu_eff), factors)
    for size in ("s_nom", "s_nom_max"):
        n.lines[size] = np.where(ends >= n.lines[[size]].to_numpy(), ends, np.inf).min(axis=1)
    n.transformers["r"] = 4 * atol * factors[2] ** 2 / n.transformers.s_nom


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore:Losses lie above")
@pytest.mark.parametrize("losses", [TANGENTS, {"atol": 0.05}], ids=["tangents", "secants"])
@pytest.mark.parametrize(
    "seed", [4, *(pytest.param(s, marks=pytest.mark.slow) for s in range(5, 25))]
)
def test_losses_are_pypsas_on_ties_too(seed, losses):
    n, _ = random_market(seed, snapshots=2, coupled=True)
    n.generators["marginal_cost_quadratic"] = 0.0
    n.links["resistance"], n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = np.nan, 0.0, np.inf
    n.lines["r"] = n.lines.r.where(n.lines.r > 0, n.lines.x / 3)
    n.lines["s_nom_max"], n.transformers["r"] = 2 * n.lines.s_nom, 0.01
    if "atol" in losses:
        end_ratings_at_breakpoints(n, losses["atol"])
    cost, _ = lopf(n, transmission_losses=losses)
    for method in ("central", "newton"):
        result = clear(n, method=method, transmission_losses=losses)
        assert result.total_cost == approx(cost, rel=1e-6)
        assert result.verify().passed.all()
    lines = result.to_network().lines_t

    def lose_as_much(own, _):
        """Where power is free, many losses are optimal. Ours must be among PyPSA's."""
        loss = own.model["Line-loss"]
        ours = (lines.p0 + lines.p1).rename_axis(index="snapshot", columns="name")
        own.model.add_constraints(loss >= xr.DataArray(ours - 1e-5))
        own.model.add_constraints(loss <= xr.DataArray(ours + 1e-5))

    held, _ = lopf(n, transmission_losses=losses, extra_functionality=lose_as_much)
    assert held == approx(cost, rel=1e-6)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("as_lines", [False, True])
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_dc_line_worked_on_paper(as_lines, method):
    """r = 10.24 / 320² = 1e-4. The tangent at 200 MW is 0.04 T − 4, so 210 MW deliver 207.8."""
    n = dc_triangle(10.24, as_lines)
    n.remove("Line" if as_lines else "Link", ["bc", "ac"])
    n.loads.loc["load", ["bus", "p_set"]] = "b", 207.8
    result = clear(n, method=method, transmission_losses=3)
    component = "Line" if as_lines else "Link"
    assert result.day_ahead.flows[component, "ab"].item() == approx(210)
    assert result.total_cost == approx(10 * (207.8 + 4.4))
    price = 10 * 1.02 / 0.98
    assert result.day_ahead.prices.b.item() == approx(price, rel=1e-5)
    money, middle = result.settlement(), (10 + price) / 2
    assert money.losses.loc[component, "ab"].tolist() == approx(
        [4.4, 4.4 * middle, 4 * middle], rel=1e-4
    )
    assert money.operator_surplus == approx(money.losses.surplus.sum(), abs=0.01)


def lossy_two_buses():
    n, wind = two_buses()
    n.lines["r"] = 1e-4
    return n, wind


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton", "ocd"])
def test_the_schedule_invents_no_losses(method):
    result = clear(*lossy_two_buses(), transmission_losses=20, method=method)
    assert 1090 < result.total_cost < 1095
    scheduled, actual = (
        own.details["Line-loss"].tie for own in (result.day_ahead, result.real_time)
    )
    assert scheduled.item() == approx(actual.mean(), abs=0.01)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_pypsas_own_optimize_does_and_is_warned():
    n, wind = lossy_two_buses()
    with pytest.warns(UserWarning, match="invent losses"):
        n.optimize(
            transmission_losses=TANGENTS | {"segments": 20},
            extra_functionality=pypsa_ocd.StochasticMarket(wind),
        )
    assert n.objective == approx(1067.79, abs=0.01)


@pytest.mark.slow
def test_burnt_power_is_named(tmp_path):
    n, _ = lossy_two_buses()
    n.generators.loc["unit", "marginal_cost"] = -10.0
    with pytest.warns(UserWarning, match="above their curve on branch 'tie'"):
        assert clear(n, transmission_losses=True).verify().passed.all()
    with pytest.warns(UserWarning, match="above their curve in area 'W'"):
        pypsa_ocd.clear_areas(pypsa_ocd.split(n, None, tmp_path, transmission_losses=True))


def test_verify_sees_losses_that_are_left_out():
    result = clear(lossy_two_buses()[0], transmission_losses=20)
    details = {"Line-loss": 0 * result.day_ahead.details["Line-loss"]}
    passed = replace(result, day_ahead=replace(result.day_ahead, details=details)).verify().passed
    assert passed.index[~passed].tolist() == ["balance", "loss"]


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("losses", "words"),
    [
        ("yes", "must be True"),
        ({"mode": "chords"}, "not 'chords'"),
        ({"mode": "tangents"}, "segments must be"),
        ({"segments": 3}, "Losses by secants take"),
        ({"atol": 1e-9, "rtol": 0}, "more secants"),
        (3, "'tie' has none"),
    ],
)
def test_bad_losses_are_refused(losses, words):
    n, _ = lossy_two_buses()
    n.lines["s_nom_extendable"] = losses == 3
    with pytest.raises(InputError, match=words):
        clear(n, transmission_losses=losses)


@pytest.mark.parametrize("seed", range(5))
def test_secants_keep_each_rating_and_their_tolerances(seed):
    rng = np.random.default_rng(seed)
    r, most = 10 ** rng.uniform(-7, -3.5, (200, 1)), 10 ** rng.uniform(1, 3, (2, 200, 3))
    settings = {"atol": 10 ** rng.uniform(-1, 0.5), "rtol": rng.uniform(0.02, 0.2)}

    def loss(flow, keep_ratings):
        segments = secants(r, most, settings | {"max_segments": 50}, keep_ratings)
        return np.max([np.where(u[..., None], a * flow + b, 0) for a, b, u in segments], axis=0)

    flows = np.linspace(0, 1, 21)[:, None, None, None] * most
    ours, pypsas, true = (
        np.array([loss(flow, True) for flow in flows]),
        np.array([loss(flow, False) for flow in flows]),
        r * flows**2,
    )
    cap = r * most**2 * (1 + 1e-9)
    assert (ours <= cap)[flows + ours <= most].all()
    assert (pypsas > cap)[flows + pypsas <= most].any()
    assert (ours >= true * (1 - 1e-9)).all()
    assert (ours - true <= np.maximum(settings["atol"], settings["rtol"] * true) + 1e-9).all()
    is_uncut = loss(most - r * most**2, False) <= r * most**2
    assert is_uncut.any()
    assert ours[:, is_uncut] == approx(pypsas[:, is_uncut])


def short_line(load):
    """r = 2 / 380², so 80 MW lose 0.09 MW. PyPSA's first secant meets its cap at 18.6 MW."""
    n = east_and_west(load, r=2.0, s_nom=100)
    n.add("Generator", "hydro", bus="west", p_nom=300, marginal_cost=10)
    return n


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_a_short_line_carries_its_rating_less_its_loss(method):
    result = clear(short_line([80, 150]), transmission_losses=True, method=method)
    assert 80.088 < result.day_ahead.dispatch.hydro[0] < 80.1
    assert result.day_ahead.flows["Line", "tie"][1] == approx(100 - 2 * (100 / 380) ** 2, abs=0.02)
    assert result.verify().passed.all()


@SLOW
@pytest.mark.parametrize("branch", ["Transformer", "Link", "extendable", "derated"])
def test_so_does_every_kind_of_branch(branch):
    n, ends = short_line([80]), {"bus0": "west", "bus1": "east"}
    if branch == "extendable":
        n.lines[["s_nom", "s_nom_extendable", "s_nom_max"]] = 0.0, True, 100.0
    elif branch == "derated":
        n.lines[["s_nom", "s_max_pu"]] = 200.0, 0.5
    elif branch == "Transformer":
        n.remove("Line", "tie")
        n.add(branch, "tie", x=0.1, r=200 / 380**2, s_nom=100, **ends)
    else:
        n.remove("Line", "tie")
        n.buses["carrier"] = "DC"
        n.add(branch, "tie", resistance=2.0, p_nom=100, p_min_pu=-1, **ends)
    assert 800.88 < clear(n, transmission_losses=True).total_cost < 801


def test_so_it_does_in_pypsas_own_optimize():
    n = short_line([80, 150])
    n.optimize(transmission_losses=True, extra_functionality=pypsa_ocd.StochasticMarket(None))
    slope = 2 * np.sqrt(2) / 380  # of PyPSA's first secant
    flows = np.array([80 / (1 - slope / 2), 100 / (1 + slope)])
    assert n.generators_t.p.hydro.tolist() == approx(flows * (1 + slope / 2))


@SLOW
def test_the_german_grid_clears_near_its_cost_with_many_tangents():
    n = pypsa.Network(shared("outside/pypsa-examples/scigrid-de.nc"))
    by_secants, by_tangents = (
        clear(n, snapshots=n.snapshots[:1], transmission_losses=losses) for losses in (True, 30)
    )
    assert by_secants.converged
    assert by_secants.verify().passed.all()
    assert by_tangents.total_cost < by_secants.total_cost < 1.01 * by_tangents.total_cost


def long_line(load, **coal):
    """r = 5e-4. Of two tangents, 0.1 T − 5 holds from 50 to 150 MW."""
    n = east_and_west([load], backup=None, r=5e-4 * 380**2)
    n.add("Generator", "coal", bus="west", p_nom=300, **{"marginal_cost": 10} | coal)
    n.add("Generator", "wind", bus="east", p_nom=50, p_max_pu=0.0)
    return n


CALM = pd.DataFrame({"wind": [0.0]})
# PyPSA's second secant is 3 √(2e-3) T − 8, and T less half its loss is the load of 150 MW.
SLOPE = 3 * np.sqrt(2e-3)
SENT = 150 + SLOPE * 146 / (1 - SLOPE / 2) - 8


@pytest.fixture
def runs(monkeypatch):
    """List "solve" for each round, and "accept" for each choice of a schedule."""
    calls = []

    def note(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: calls.append(name.strip("_")) or original(*a))

    note(loop.LossRounds, "_solve")
    note(ScheduleChoice, "accept")
    return calls


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore:.*nobody bids")
@pytest.mark.parametrize("voll", [pytest.param(1000, marks=SLOW), np.inf])
@pytest.mark.parametrize("method", METHODS)
def test_a_certain_forecast_costs_what_no_scenarios_do(method, voll, runs):
    result = clear(long_line(150), CALM, transmission_losses=True, method=method, voll=voll)
    assert approx(1629.96, abs=0.005) == 10 * SENT
    assert result.total_cost == approx(10 * SENT, rel=CLOSE[method])
    assert result.verify().passed.all()
    assert runs == ["solve", "solve", "accept"]


@pytest.mark.filterwarnings("ignore:.*(nobody bids|invent losses)")
def test_and_so_it_does_in_pypsas_own_optimize():
    n = long_line(150)
    n.optimize(transmission_losses=True, extra_functionality=pypsa_ocd.StochasticMarket(CALM))
    assert n.objective == approx(10 * SENT)


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore:.*gap")
@pytest.mark.parametrize("voll", [1000, pytest.param(np.inf, marks=SLOW)])
@pytest.mark.parametrize("method", METHODS)
def test_also_where_the_relaxation_would_run_a_unit_that_must_stay_off(method, voll, runs):
    bids = {"reserve_up_cost": 4.0, "reserve_up_max": 2.0, "reserve_down_cost": 2.0}
    n, unit = long_line(150, marginal_cost=20, **bids), {"p_min_pu": 0.5, "up_time_before": 0}
    n.add("Generator", "large", bus="east", p_nom=400, marginal_cost=10, committable=True, **unit)
    options = {"commitment": "integer", "method": method, "voll": voll}
    result = clear(n, CALM, transmission_losses=True, **options)
    assert result.total_cost == approx(20 * SENT, rel=CLOSE[method])
    assert result.bound <= result.total_cost * (1 + CLOSE[method])
    assert result.verify().passed.all()
    assert runs == ["solve", "solve", "accept"]


def scarce_reserve():
    """The calm scenario gets 10 MW more than the schedule of 120 + L, so its loss depends on L.

    It is (132.5 + L) / 10.5 − 5, and the windy one's is 100 / 19. Their mean is L = 257 / 38.
    Then 11.5 MW are shed in the calm, and the wind needs 21.5 MW of down-reserve.
    """
    n = long_line(140, reserve_up_cost=2.0, reserve_up_max=10.0, reserve_down_cost=1.0)
    n.generators.loc["wind", ["p_min_pu", "p_max_pu"]] = 0.4
    return n, pd.DataFrame({"wind": [0.0, 0.8]})


SETTLED_LOSS = 257 / 38
SETTLED_COST = 5 * (130 + SETTLED_LOSS) + 5 * (100 + 100 / 19) + 500 * 11.5 + 2 * 10 + 21.5


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_rounds_end_where_the_scheduled_loss_is_the_expected_one(method, runs):
    result = clear(*scarce_reserve(), transmission_losses=2, method=method)
    assert result.converged
    assert result.total_cost == approx(SETTLED_COST, rel=10 * CLOSE[method])
    assert result.day_ahead.details["Line-loss"].tie.item() == approx(
        SETTLED_LOSS, rel=10 * CLOSE[method]
    )
    assert result.verify().passed.all()
    assert runs.index("accept") == len(runs) - 1 <= 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gap")
@pytest.mark.parametrize("method", ["central", pytest.param("newton", marks=SLOW)])
def test_a_unit_is_started_if_only_invented_losses_could_replace_it(method, runs):
    n, wind = scarce_reserve()
    n.add("Generator", "peaker", bus="east", p_nom=20, marginal_cost=30, reserve_up_cost=1.0)
    options = {"transmission_losses": 2, "method": method, "commitment": "integer"}
    always_on = clear(n, wind, **options).total_cost
    runs.clear()
    n.generators.loc["peaker", ["committable", "start_up_cost", "up_time_before"]] = True, 1000, 0
    result = clear(n, wind, **options)
    assert result.total_cost == approx(always_on + 1000, rel=1e-6)
    assert result.bound <= result.total_cost * (1 + 1e-6)
    assert method == "newton" or (result.status == "optimal" and result.gap < 1e-4)
    assert result.verify().passed.all()
    assert runs.index("accept") == len(runs) - 1


@pytest.mark.slow
def test_areas_settle_them_by_documented_messages(tmp_path):
    folders = pypsa_ocd.split(*scarce_reserve(), tmp_path, transmission_losses=2)
    apart = pypsa_ocd.clear_areas(folders, record=tmp_path / "said.jsonl")
    assert apart.total_cost == approx(SETTLED_COST, rel=1e-6)
    assert apart.collect().verify().passed.all()
    assert "LossTargets" in {said["type"] for said in documented_messages(tmp_path / "said.jsonl")}


def test_losses_that_do_not_settle_show_in_the_status_and_in_verify(monkeypatch):
    monkeypatch.setattr(loop, "_MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="after 2 rounds, a day-ahead loss is still"):
        result = clear(*scarce_reserve(), transmission_losses=2)
    assert result.status == "iteration_limit"
    passed = result.verify().passed
    assert passed.index[~passed].tolist() == ["loss"]


@SLOW
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_schedule_that_cannot_buy_its_losses_is_infeasible(method):
    """Coal can just serve the load of a calm forecast, and the wind comes from afar."""
    n = long_line(150, reserve_down_cost=1.0)
    n.generators.loc["coal", ["bus", "p_nom"]] = "east", 150.0
    n.generators.loc["wind", ["bus", "p_nom"]] = "west", 140.0
    with pytest.raises(InfeasibleError):
        clear(n, pd.DataFrame({"wind": [1.0, 0.9]}), transmission_losses=2, method=method)


@SLOW
@pytest.mark.parametrize("method", ["central", "newton"])
def test_scenarios_weigh_by_their_probability_and_a_lossy_line_may_have_no_rating(method):
    n = dc_triangle(10.24)
    n.add("Bus", ["x", "y"], area=n.buses.area.iloc[0])
    n.add("Line", "none", bus0="x", bus1="y", x=0.1, r=0.01, s_nom=0)
    scenarios = Scenarios(probabilities={"calm": 0.9, "trip": 0.1}, outages={"trip": ["cheap"]})
    result = clear(pypsa_ocd.add_reserve_bids(n), scenarios, transmission_losses=5, method=method)
    calm, trip = result.real_time.details["Link-loss"].ab
    assert calm > 0.1
    assert trip == approx(0, abs=1e-3)
    assert result.day_ahead.details["Link-loss"].ab.item() == approx(0.9 * calm, abs=1e-3)
    assert result.verify().passed.all()


@SLOW
@pytest.mark.filterwarnings("ignore:.*(linearised|gap)")
@pytest.mark.parametrize("commitment", ["linear", "integer"])
@pytest.mark.parametrize("seed", range(3))
def test_a_certain_forecast_is_deterministic_in_meshed_grids(seed, commitment):
    n, wind = small_market(seed, ())
    options = {"transmission_losses": True, "commitment": commitment}
    plain = clear(n, method="central", **options)
    for method in ("central", "newton"):
        result = clear(n, 0 * wind + 0.5, method=method, **options)
        gap = (result.gap or 0.0) + (plain.gap or 0.0)
        assert result.total_cost == approx(plain.total_cost, rel=1e-6 + gap)
        assert result.verify().passed.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*linearised")
@pytest.mark.parametrize(
    ("seed", "omega"),
    [(0, 1.0), *(pytest.param(s, w, marks=SLOW) for s in range(1, 4) for w in (0.5, 1.0))],
)
def test_methods_agree_under_risk(seed, omega):
    options = {"transmission_losses": True, "risk": CVaR(0.6, omega)}
    results = [clear(*small_market(seed, ()), method=m, **options) for m in ("central", "newton")]
    assert results[0].objective == approx(results[1].objective, rel=1e-6)
    assert all(result.converged and result.verify().passed.all() for result in results)


def test_acceleration_finds_the_fixed_point_of_a_slow_linear_map():
    slopes, anderson = np.array([0.9, -0.8, 0.5]), GramAnderson()
    x, images, residuals = np.zeros(3), [], []
    for _ in range(10):
        images.append(slopes * x + 1)
        residuals.append(images[-1] - x)
        anderson.add(np.array(residuals) @ residuals[-1])
        weights = anderson.weights()
        x = weights @ images[-len(weights) :]
    assert x == approx(1 / (1 - slopes), rel=1e-6)
