import numpy as np
import pytest

from pypsa_ocd import clear
from pypsa_ocd.optim.presolve import onto_bounds
from pypsa_ocd.optim.programme import Bounds, Entries, Programme
from tests.small_cases import two_buses


@pytest.mark.parametrize(
    ("value", "coefficient", "upper", "expected"),
    [
        (1e-9, 1.0, 5.0, 0.0),
        (5 - 1e-9, 1.0, 5.0, 5.0),
        (-0.1, 1.0, 5.0, 0.0),
        (5.1, 1.0, 5.0, 5.0),
        (1e-6, 1.0, 5.0, 1e-6),
        (1e-9, 1e3, 5.0, 1e-9),
        (1e12, 1.0, np.inf, 1e12),
    ],
)
def test_only_noise_and_violations_are_rounded_to_the_bounds(value, coefficient, upper, expected):
    zero, first = np.zeros((1, 1)), np.zeros(1, int)
    bounds = Bounds(zero, zero + upper, np.zeros(1, bool))
    entries = Entries(first, first, zero + coefficient)
    programme = Programme(np.zeros(0), bounds, zero, zero, bounds, entries)
    assert onto_bounds(programme, zero + value, scale=100.0).item() == expected


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["central", "newton"])
def test_a_market_that_needs_only_free_power_costs_nothing(method):
    n, _ = two_buses()
    n.add("Generator", "river", bus="east", p_nom=1000)
    result = clear(n, method=method)
    assert result.total_cost == 0
