import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pypsa_ocd import InputError, Scenarios


@pytest.fixture
def history():
    """Errors that are the same all day, and opposite at two sites."""
    times = pd.date_range("2030-01-01", periods=24 * 60, freq="h")
    error = np.random.default_rng(0).uniform(-0.2, 0.2, 60).repeat(24)
    forecasts = pd.DataFrame(0.5, times, ["north", "south"])
    return forecasts.iloc[:24].shift(365, "D"), forecasts, forecasts + np.c_[error, -error]


def test_drawn_errors_keep_their_correlation_across_sites_and_hours(history):
    drawn = Scenarios.from_errors(*history, n=40, seed=1).generators
    assert (drawn.north + drawn.south).to_numpy() == approx(1)
    assert (drawn.north.groupby("scenario").nunique() == 1).all()
    assert drawn.north.nunique() == 40
    assert drawn.equals(Scenarios.from_errors(*history, n=40, seed=1).generators)


def test_stretches_with_gaps_are_left_out_and_megawatts_are_refused(history):
    forecast, forecasts, actuals = history
    with pytest.raises(InputError, match="no stretch of 24 steps"):
        Scenarios.from_errors(forecast, forecasts, actuals.drop(actuals.index[::20]), 5, 0)
    with pytest.raises(InputError, match=r"past_actuals of 'north'.*in MW"):
        Scenarios.from_errors(forecast, forecasts, 100 * actuals, 5, 0)


def test_reduction_finds_clusters_and_their_weight():
    scenarios = Scenarios(pd.DataFrame({"wind": [0.1, 0.11, 0.12, 0.8, 0.81, 0.82, 0.83, 0.84]}))
    assert scenarios.reduce(2, keep_extreme=False).probabilities.to_dict() == {1: 3 / 8, 5: 5 / 8}


@given(st.lists(st.floats(0, 1), min_size=3, max_size=20), st.integers(2, 5))
def test_reduction_keeps_the_deepest_shortfall_and_all_the_probability(values, k):
    reduced = Scenarios(pd.DataFrame({"wind": values})).reduce(k)
    assert len(reduced) == min(k, len(values))
    assert reduced.generators.wind.min() == min(values)
    assert reduced.probabilities.sum() == approx(1)
