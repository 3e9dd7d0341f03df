import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import InputError, Scenarios


@pytest.fixture(scope="module")
def network():
    n = pypsa.Network()
    n.set_snapshots(pd.to_datetime(["2030-01-01 00:00", "2030-01-01 06:00", "2030-01-09 00:00"]))
    n.add("Bus", ["here", "near"], x=10, y=[50, 52.698])  # 300 km apart
    farms = {"bus": ["here", "near", "here", "here"], "p_max_pu": [0.5, 0.5, 0.1, 0.0]}
    n.add("Generator", ["a", "b", "calm", "still"], carrier="onwind", **farms)
    n.add("Generator", "roof", bus="here", carrier="solar", p_max_pu=0.3)
    return n


def test_errors_have_the_stated_size_and_correlation(network):
    drawn = Scenarios.from_forecast(network, 4000, error=0.1).generators
    assert drawn.mean().tolist() == approx([0.5, 0.5, 0.1, 0], abs=0.005)
    assert drawn.std().tolist() == approx([0.1, 0.1, 0.06, 0], abs=0.005)
    assert drawn.a.corr(drawn.b) == approx(1 / np.e, abs=0.04)
    assert drawn.a.unstack().corr().iloc[0].tolist() == approx([1, 1 / np.e, 0], abs=0.04)


def test_draws_are_seeded_and_may_name_generators_or_carriers(network):
    one, same, other = (
        Scenarios.from_forecast(network, generators=["solar", "A"], seed=s).generators
        for s in (1, 1, 2)
    )
    assert one.columns.tolist() == ["a", "roof"]
    assert one.equals(same)
    assert not one.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generators": ["gale"]}, "no generator or carrier 'gale'"),
        ({"generators": []}, "--generators"),
        ({"error": 0.7}, "below 0.5"),
        ({"n": 0}, "at least 1"),
    ],
)
def test_bad_settings_are_named(options, message, network):
    with pytest.raises(InputError, match=message):
        Scenarios.from_forecast(network, **options)
