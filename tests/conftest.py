import gc
import os
import zlib
from collections import defaultdict

import matplotlib
import pandas as pd
import pypsa
import pytest
from hypothesis import settings

import pypsa_ocd
from benchmarks import cases
from tests.small_cases import everything, shared, wind_across_a_tie

matplotlib.use("Agg")
pypsa.options.api.legacy_string_dtype = True
pypsa.options.params.optimize.include_objective_constant = True
pypsa.options.params.optimize.log_to_console = False
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark all cases of a `one_quick_case` test as slow, but one.

    The test's name picks that one, so that the quick tests together still cover every method.
    """
    cases_by_test = defaultdict(list)
    for item in items:
        if item.get_closest_marker("one_quick_case") and not item.get_closest_marker("slow"):
            cases_by_test[item.path, item.originalname].append(item)
    for (_, name), cases_of_test in cases_by_test.items():
        del cases_of_test[zlib.crc32(name.encode()) % len(cases_of_test)]
        for item in cases_of_test:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Spare the garbage collector from walking through all imported modules again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def rts():
    return pypsa_ocd.examples.rts_two_area(wind=10)


@pytest.fixture(scope="session")
def rts_result(rts):
    return pypsa_ocd.clear(*rts)


@pytest.fixture(scope="session")
def everything_cleared():
    n = pypsa_ocd.add_reserve_bids(everything())
    forecast = n.generators_t.p_max_pu[["wind"]]
    scenarios = pd.concat({factor: (forecast * factor).clip(0, 1) for factor in (0.3, 1.0, 1.4)})
    with pytest.warns(UserWarning, match="linearised"):
        return n, scenarios, pypsa_ocd.clear(n, scenarios, method="central")


@pytest.fixture(scope="session")
def tie_result():
    return pypsa_ocd.clear(*wind_across_a_tie())


@pytest.fixture
def danish_wind():
    shared("rts96/wind_scenarios_dk_west.csv")
    return cases.danish_wind()
