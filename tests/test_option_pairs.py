"""Small random markets under every pair of options: all ways to the cost must agree."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import CVaR, InputError, ReserveRequirement, Security, clear

OPTIONS = {
    "horizon": {"horizon": 3, "overlap": 1},
    "losses": {"transmission_losses": True},
    "commitment": {"commitment": "integer"},
    "shedding": {"day_ahead_shedding": True},
    "security": {"security": Security(penalty=500)},
    "risk": {"risk": CVaR(0.6, 0.5)},
    "requirements": {"requirements": [ReserveRequirement("up", 20)]},
    "activation": {},
}
PAIRS = list(combinations(OPTIONS, 2))


def small_market(seed, pair):
    """Three meshed areas, a fourth that is a bare bus, and a tie that is out of service."""
    rng, n, buses = np.random.default_rng(seed), pypsa.Network(), ["a1", "a2", "b", "c"]
    n.set_snapshots(range(4))
    n.add("Bus", [*buses, "bare"], area=[*"AABC", rng.choice(["0", "Z"])], v_nom=380.0)
    ends = {"bus0": ["a1", "a2", "b", "c", "a1"], "bus1": ["a2", "b", "c", "a1", "b"]}
    sizes = {
        "x": rng.uniform(20, 100, 5),
        "r": rng.uniform(2, 12, 5),
        "s_nom": rng.uniform(60, 150, 5),
    }
    n.add("Line", list("vwxyz"), active=np.arange(5) != rng.integers(1, 5), **ends, **sizes)
    n.add("Line", "planned", bus0="c", bus1="bare", x=50, r=5, s_nom=50, active=rng.random() < 0.5)
    n.add("Link", "cable", bus0="a2", bus1="c", p_nom=30, p_min_pu=-1)
    n.add("Load", buses, bus=buses, p_set=pd.DataFrame(rng.uniform(20, 70, (4, 4)), columns=buses))

    def bids(count):
        names = ["reserve_up_cost", "reserve_down_cost"]
        names += ["activation_up_cost", "activation_down_cost"] * ("activation" in pair)
        return {name: rng.uniform(0.5, 5, count) for name in names}

    costs = pd.DataFrame(rng.uniform(40, 90, (4, 4)), columns=buses)
    n.add("Generator", buses, bus=buses, p_nom=80, marginal_cost=costs, **bids(4))
    unit = {"committable": True, "p_min_pu": 0.4, "start_up_cost": rng.uniform(100, 600)}
    unit |= {"up_time_before": 0, "min_up_time": 2, "marginal_cost": rng.uniform(10, 30)}
    n.add("Generator", ["coal"], bus="a1", p_nom=70, **unit, **bids(1))
    losses = {"efficiency_store": 0.9, "standing_loss": 0.02, "state_of_charge_initial": 10}
    cyclic = {"cyclic_state_of_charge": rng.random() < 0.5}
    n.add("StorageUnit", ["battery"], bus="b", p_nom=15, max_hours=2, **losses, **cyclic, **bids(1))
    n.add("Generator", "wind", bus="a2", p_nom=90, p_max_pu=0.5)
    if "shedding" in pair:
        n.loads_t.p_set.loc[rng.integers(4), "c"] = 400.0
    index = pd.MultiIndex.from_product([range(3), n.snapshots], names=["scenario", "snapshot"])
    return n, pd.DataFrame({"wind": rng.random(len(index))}, index)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "pair"),
    [
        pytest.param(
            seed, pair, id="-".join(pair), marks=[pytest.mark.slow] * (seed not in (2, 18))
        )
        for seed, pair in enumerate(PAIRS)
    ],
)
def test_methods_checks_evaluations_and_saved_copies_agree(seed, pair, tmp_path):
    warnings.filterwarnings("error", ".*the run that was to choose")
    warnings.filterwarnings("ignore", ".*linearised")
    n, wind = small_market(seed, pair)
    options = OPTIONS[pair[0]] | OPTIONS[pair[1]]
    if pair == ("horizon", "risk"):
        with pytest.raises(InputError, match="cannot be used with a horizon"):
            clear(n, wind, **options)
        return

    ours, central = (clear(n, wind, method=method, **options) for method in ("newton", "central"))
    assert ours.converged
    assert central.converged
    # The search for a commitment is a heuristic, and a MILP solver stops within its own gap.
    gap = 0.0 if ours.gap is None else np.max(ours.gap) + np.max(central.gap)
    assert ours.objective == approx(central.objective, rel=1e-6 + gap)

    ours.save(tmp_path / "result.nc")
    saved = pypsa_ocd.load(tmp_path / "result.nc")
    assert central.verify().passed.all()
    assert saved.verify().passed.all()
    assert saved.total_cost == ours.total_cost
    pd.testing.assert_frame_equal(saved.settlement().areas, ours.settlement().areas)
    assert pypsa_ocd.evaluate(saved, wind).objective == approx(ours.objective, rel=2e-6)
