import gc
import os

import matplotlib
import pandas as pd
import pypsa
import pytest
from hypothesis import settings

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd.model import building
from tests.small_cases import everything, shared, wind_across_a_tie

matplotlib.use("Agg")
pypsa.options.api.legacy_string_dtype = True
pypsa.options.params.optimize.include_objective_constant = True
pypsa.options.params.optimize.log_to_console = False
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


def remembering(build):
    """Have PyPSA build each network's model once, since that is most of a small test's time."""
    templates = {}

    def plain(table):
        return table.index.tolist(), table.columns.tolist(), table.to_numpy(object).tolist()

    def build_once(n, snapshots, big_m, keywords, extra_functionality):
        if extra_functionality is not None:
            return build(n, snapshots, big_m, keywords, extra_functionality)
        tables = [n.snapshot_weightings, n.scenario_weightings]
        for c in n.components:
            ours = [attr for attr in c.static if attr == "area" or attr.startswith("reserve_")]
            tables += [c.static.drop(columns=ours)] if not c.name.endswith("Type") else []
            for group in (c.dynamic, c.piecewise):
                tables += [t.add_prefix(attr) for attr, t in group.items() if not t.empty]
        key = repr([len(snapshots), big_m, keywords, *map(plain, tables)])
        if key not in templates:
            templates[key] = build(n, snapshots, big_m, keywords, None)
        return templates[key]

    return build_once


building.build_template = remembering(building.build_template)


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
