"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_ocd

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(pypsa_ocd.__path__, "pypsa_ocd.")
]
DOCSTRINGS = [
    docstring
    for module in MODULES
    for docstring in doctest.DocTestFinder().find(module, globs={})
    if docstring.examples
]


class IgnoringOutputNotShown(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)


def two_countries():
    """Four buses in a ring, and a DC cable beside it, with wind and solar over two hours."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    north, south = {"area": "north", "country": "FR"}, {"area": "south", "country": "ES"}
    n.add("Bus", ["a", "b"], v_nom=380, x=[0, 1], y=45, **north)
    n.add("Bus", ["c", "d"], v_nom=380, x=[1, 0], y=41, **south)
    n.add("Bus", "dc a", carrier="DC", v_nom=320, x=0, y=44, **north)
    n.add("Bus", "dc c", carrier="DC", v_nom=320, x=1, y=42, **south)
    n.add("Line", list("1234"), bus0=list("abcd"), bus1=list("bcda"), x=10, s_nom=300)
    n.add("Line", "cable", bus0="dc a", bus1="dc c", r=1, s_nom=100)
    n.add("Link", ["at a", "at c"], bus0=["a", "c"], bus1=["dc a", "dc c"], p_nom=100, p_min_pu=-1)
    n.add("Generator", "wind", bus="a", carrier="onwind", p_nom=300, p_max_pu=[0.6, 0.4])
    n.add("Generator", "sun", bus="d", carrier="solar", p_nom=100, p_max_pu=[0.3, 0.5])
    n.add("Generator", "reactor", bus="b", carrier="nuclear", p_nom=100, marginal_cost=10)
    bids = {"reserve_up_cost": 5.0, "reserve_down_cost": 2.0}
    n.add("Generator", ["gas b", "gas c"], bus=["b", "c"], p_nom=700, marginal_cost=60, **bids)
    n.add("Load", ["b", "c"], bus=["b", "c"], p_set=[200, 300])
    return n


def inputs_of(code):
    """Make the variables and the files that a piece of code takes for granted."""
    n, random = two_countries(), np.random.default_rng(0)
    wind = pd.DataFrame({"wind": random.uniform(size=24)}).rename_axis("scenario")
    hours = pd.date_range("2029-01-01", periods=100, freq="h")
    forecasts, actuals = (
        pd.DataFrame(random.uniform(size=(100, 2)), hours, ["wind", "sun"]) for _ in range(2)
    )
    names = {"network": n, "n": n, "scenarios": wind, "forecasts": forecasts, "actuals": actuals}
    names |= {"rule": [pypsa_ocd.ReserveRequirement("up", 100)], "client": None}
    names["without_cable"] = two_countries()
    names["without_cable"].lines.loc["cable", "active"] = False
    wind.to_csv("wind.csv")
    shutil.copy(Path(__file__).parent / "data" / "three_buses.m", "case118.m")
    if "areas/" in code:
        pypsa_ocd.split(n, wind, "areas")
    if "year" in code:
        names["year"] = two_countries()
        pypsa_ocd.optimize(names["year"])
    if code.startswith("result."):
        names["result"] = pypsa_ocd.clear(n, wind)
    return names


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
def test_a_docstrings_example_runs(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = {name: getattr(pypsa_ocd, name) for name in pypsa_ocd.__all__}
    code = "".join(example.source for example in docstring.examples)
    docstring.globs = {"pd": pd, **public, **inputs_of(code)}
    outcome = doctest.DocTestRunner(IgnoringOutputNotShown(), verbose=False).run(docstring)
    assert outcome == (0, len(docstring.examples))
