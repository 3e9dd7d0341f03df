"""The code in the README and the docs runs, and what they say of the package's shape holds."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pypsa
import pytest

import pypsa_ocd
from examples import rts_gmlc
from tests.small_cases import shared

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    Path("page.py").write_text(code)
    if "__main__" in code:  # it starts processes, which import it again
        subprocess.run([sys.executable, "page.py"], check=True, timeout=300)
    else:
        runpy.run_path("page.py")


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text()
    generated = re.findall(r"::: pypsa_ocd\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(generated) == sorted(pypsa_ocd.__all__)
    for name in pypsa_ocd.__all__:
        assert getattr(pypsa_ocd, name).__doc__
        assert re.search(rf"`{name}\b", text), name


def test_every_input_attribute_of_pypsa_is_accounted_for():
    quoted = re.findall(r"`([\w*]+)`", (ROOT / "docs" / "networks.md").read_text())
    known = re.compile("|".join(name.replace("*", ".*") for name in quoted))
    without_effect = {"name", "q_set", "x", "y", "unit", "location", "color", "nice_name"}
    for c in pypsa.Network().components.values():
        if c.name not in ("LineType", "TransformerType", "Shape", "SubNetwork"):
            inputs = c.defaults.index[c.defaults.status.str.startswith("Input")]
            assert {attr for attr in inputs if not known.fullmatch(attr)} <= without_effect, c.name


@pytest.mark.slow
@pytest.mark.parametrize("hours", [3, pytest.param(24, marks=pytest.mark.slow)])
def test_the_rts_gmlc_example_matches_central(hours):
    folder, day = shared("outside/rts-gmlc"), "2020-07-15"
    n, scenarios = rts_gmlc.network(folder, day), rts_gmlc.scenarios(folder, day)
    assert (len(n.snapshots), len(scenarios), len(n.links), n.buses.area.nunique()) == (
        24,
        20,
        1,
        3,
    )
    ours, central = (
        pypsa_ocd.clear(n, scenarios, snapshots=n.snapshots[:hours], method=m)
        for m in ("auto", "central")
    )
    assert ours.total_cost == pytest.approx(central.total_cost, rel=1e-6)
