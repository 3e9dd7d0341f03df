import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pypsa_ocd import InputError, Scenarios
from pypsa_ocd.data.scenarios.strata import cut_ranks


@given(st.integers(1, 300), st.integers(1, 3000))
def test_strata_cover_all_ranks_and_get_finer_toward_the_shortfall(k, more):
    sizes = np.diff(cut_ranks(k + more, k))
    assert (len(sizes), sizes.sum()) == (k, k + more)
    assert sizes[0] >= 1
    assert (np.diff(sizes) >= 0).all()


def test_each_snapshot_is_ranked_by_its_own_surplus():
    rng, index = np.random.default_rng(0), pd.MultiIndex.from_product([range(200), ["x", "y"]])
    wind = pd.DataFrame(rng.random((400, 2)), index, ["large", "small"])
    loads = pd.DataFrame({"city": rng.uniform(50, 90, 200)})
    sizes = pd.Series({"small": 10, "large": 100, "other": 5})
    strata = Scenarios(wind, loads).stratify(20, sizes)

    def surplus(wind, loads):
        return (wind @ sizes[wind.columns]).sub(loads.city, level=0).unstack()

    ours = (strata.generators @ sizes[wind.columns] - strata.loads.city).unstack()
    assert ours.iloc[0].tolist() == approx(surplus(wind, loads).min().tolist())
    assert (ours.diff().iloc[1:] > 0).all(axis=None)
    assert strata.probabilities.iloc[0] == approx(1 / 200)
    assert strata.probabilities @ ours.x == approx(surplus(wind, loads).x.mean())


@pytest.mark.parametrize("k", [1, 2, 10, 199])
def test_strata_keep_the_mean_and_the_range_of_each_generator_and_load(k):
    rng, index = np.random.default_rng(k), pd.MultiIndex.from_product([range(200), range(3)])
    often_at_a_limit = rng.normal(np.linspace(-0.6, 1.6, 12), 0.3, (600, 12)).clip(0, 1)
    loads = pd.DataFrame({"city": rng.lognormal(size=600), "plant": -7.0}, index)
    given = Scenarios(pd.DataFrame(often_at_a_limit, index), loads)
    strata = given.stratify(k)
    for before, after in ((given.generators, strata.generators), (given.loads, strata.loads)):
        mean = after.mul(strata.probabilities, axis=0, level=0).groupby(level=1).sum()
        assert mean.to_numpy() == approx(before.groupby(level=1).mean().to_numpy(), abs=1e-12)
        assert (after.min() >= before.min()).all()
        assert (after.max() <= before.max()).all()


def test_strata_keep_the_differences_between_sites():
    """The means of the strata would keep about a third of them."""
    wind = pd.DataFrame(np.random.default_rng(0).random((300, 40)))
    strata = Scenarios(wind).stratify(20)
    spread = strata.probabilities @ strata.generators.std(axis=1)
    assert spread > 0.85 * wind.std(axis=1).mean()


def test_what_cannot_be_stratified_is_refused():
    wind = pd.DataFrame({"wind": [0.1, 0.5, 0.9]})
    assert Scenarios(wind).stratify(1).generators.wind.tolist() == [0.5]
    for words, scenarios, weights in [
        ("unequal probabilities", Scenarios(wind, probabilities=[0.2, 0.3, 0.5]), None),
        ("outages", Scenarios(wind, outages={0: ["unit"]}), None),
        ("no finite size for 'wind'", Scenarios(wind), {"other": 1.0}),
    ]:
        with pytest.raises(InputError, match=words):
            scenarios.stratify(2, weights)
