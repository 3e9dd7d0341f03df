import json
import re
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import OCD, InfeasibleError, InputError, clear_areas, load, split
from pypsa_ocd.io.record import ALIASES
from tests.recorded import documented_messages
from tests.small_cases import two_buses

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The commitment")
def test_files_clear_like_the_whole_network(everything_cleared, tmp_path):
    n, scenarios, central = everything_cleared
    border = clear_areas(split(n, scenarios, tmp_path))
    assert border.total_cost == approx(central.total_cost, rel=1e-6)
    whole = border.collect()
    assert whole.verify().passed.all()
    assert (
        whole.to_network(0.3)
        .generators.index.sort_values()
        .equals(n.generators.index.sort_values())
    )
    own = load(border.paths["B"])
    assert "coal" not in own.day_ahead.dispatch
    with pytest.raises(InputError, match="belongs to area 'B'"):
        own.settlement()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Scenarios are given")
def test_an_operator_prepares_its_files_without_the_neighbours_data(tmp_path):
    paths = {}
    for area, foreign in {
        "W": [("Generator", "unit"), ("Load", "load")],
        "E": [("Generator", "wind")],
    }.items():
        n, scenarios = two_buses()
        for component, name in foreign:
            n.remove(component, name)
        paths |= split(n, scenarios.filter(n.generators.index), tmp_path, only=area)
    assert clear_areas(paths).total_cost == approx(1090)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda n, s: n.lines.update({"x": {"tie": 0.002}}),
            "tie Line 'tie': impedance is 0.002 in 'E' and 0.001",
        ),
        (lambda n, s: n.lines.update({"s_nom": {"tie": 400.0}}), "tie Line 'tie': s_nom is 400"),
        (
            lambda n, s: n.remove("Line", "tie"),
            "Area 'W' has the tie Line 'tie' to area 'E', which lacks it",
        ),
        (lambda n, s: setattr(s, "index", ["low", "gale"]), "scenarios at position 2 is 'gale'"),
        (lambda n, s: s.insert(0, "probability", [0.4, 0.6]), "probabilities at position 1 is 0.4"),
        (
            lambda n, s: n.set_snapshots(["now", "later"]),
            "snapshots at position 2 is 'later' in 'E' and none",
        ),
    ],
)
def test_a_disagreement_is_named_before_any_solving(change, message, tmp_path, monkeypatch):
    monkeypatch.setattr("pypsa_ocd.engine.builder.build_market", None)
    n, scenarios = two_buses()
    paths = split(n, scenarios, tmp_path, only="W")
    change(n, scenarios)
    with pytest.raises(InputError, match=message):
        clear_areas(paths | split(n, scenarios, tmp_path, only="E"))


def test_files_of_a_newer_release_or_another_area_are_refused(tmp_path):
    paths = split(*two_buses(), tmp_path)
    with pytest.raises(InputError, match="holds area 'W', not 'E'"):
        clear_areas({"E": paths["W"], "W": paths["E"]})
    manifest = paths["E"] / "area.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        clear_areas(paths)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(("version", "objective"), [(1, 1090), (2, 1240), (3, 1130)])
def test_area_files_of_every_format_still_clear(version, objective, tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / f"areas_v{version}", tmp_path / "areas")
    paths = {area: tmp_path / "areas" / area for area in "WE"}
    assert clear_areas(paths).objective == approx(objective)


@pytest.mark.slow
def test_infeasibility_names_no_bus_of_an_area_that_keeps_its_files(tmp_path):
    n, scenarios = two_buses()
    n.loads["p_set"] = 280.0
    with pytest.raises(InfeasibleError, match=r"30 MW are missing in area 'E'\. ") as caught:
        clear_areas(split(n, scenarios, tmp_path))
    assert not re.search(r"\b(east|west)\b", str(caught.value))


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore::pypsa_ocd.ConvergenceWarning")
@pytest.mark.parametrize(
    "method",
    ["newton", *(OCD(form=form, max_iterations=2) for form in ("consensus", "paper", "undamped"))],
)
def test_messages_hold_documented_fields_and_no_inner_name(method, rts, tmp_path):
    n = rts[0]
    clear_areas(split(*rts, tmp_path), method=method, record=tmp_path / "messages.jsonl")
    text = (tmp_path / "messages.jsonl").read_text()
    assert documented_messages(tmp_path / "messages.jsonl")
    border = {"107", "203", "123", "217", "dc1", "dc2", "107-203", "123-217", "dc1-dc2"}
    names = {
        name for c in ("Bus", "Line", "Link", "Generator", "Load") for name in n.c[c].static.index
    }
    assert names & set(re.findall(r'"([^"]*)"', text)) == border


def test_every_recorded_alias_belongs_to_a_name_in_the_code():
    source = "".join(path.read_text() for path in (ROOT / "pypsa_ocd").rglob("*.py"))
    for name in (part for alias in ALIASES for part in alias.split(".")):
        assert re.search(rf"(class|def) {name}\b|^    {name}: ", source, re.MULTILINE), name


# By secret, its values in four markets. No two move alike, so only a leak follows one.
SECRETS = {
    "load": [151.3, 113.7, 197.9, 131.1],
    "bid for up-reserve": [2.37, 6.83, 3.91, 5.09],
    "marginal cost": [4.61, 1.93, 3.17, 2.53],
    "efficiency": [0.437, 0.713, 0.291, 0.563],
}


def numbers_in(value, place=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers_in(item, (*place, key))
    elif isinstance(value, int | float) and value:
        yield place, value


def leaks(records):
    """Return the secrets to which a number, at one place in all records, is proportional to 3 %.

    That finds a secret in any unit, sign or precision, and its reciprocal. Of each kind of message
    it reads the first and the last. Each find is a secret's name and a type of message.
    """
    by_market = []
    for messages in records:
        kinds = [((m["from"], m["to"], m["step"], m["type"]), m["fields"]) for m in messages]
        by_market.append(dict(numbers_in({"first": dict(kinds[::-1]), "last": dict(kinds)})))
    places = [place for place in by_market[0] if all(place in other for other in by_market)]
    numbers = np.array([[market[place] for market in by_market] for place in places], float)
    types, found = np.array([kind[-1] for _, kind, *_ in places]), set()
    for (name, values), power in product(SECRETS.items(), (1, -1)):
        factors = numbers / np.power(values, power)
        follows = np.isclose(factors, factors.mean(axis=1)[:, None], rtol=0.03, atol=0).all(axis=1)
        found |= {(name, str(kind)) for kind in types[follows]}
    return found


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """The messages of four markets, in which another unit sets the prices, which are public."""
    found = []
    for demand, bid, cost, efficiency in zip(*SECRETS.values(), strict=True):
        n, scenarios = two_buses(reserve_up_cost=0.5, reserve_down_cost=0.25)
        n.add("Carrier", "gas", co2_emissions=1.0)
        secret = {"marginal_cost": cost, "reserve_up_cost": bid, "efficiency": efficiency}
        n.add("Generator", "secret", bus="east", p_nom=30, carrier="gas", **secret)
        n.add("Load", "town", bus="east", p_set=60)
        n.add("Generator", "hydro", bus="east", p_nom=20)
        n.loads.loc["load", "p_set"] = demand
        n.add("GlobalConstraint", "cap", sense="<=", constant=1000)
        folder = tmp_path_factory.mktemp("areas")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("pypsa_ocd.federation.write_result", lambda *_: None)  # to save time
            clear_areas(split(n, scenarios, folder), record=folder / "messages.jsonl")
        found.append(list(map(json.loads, (folder / "messages.jsonl").read_text().splitlines())))
        for row in (row for message in found[-1] for row in message["fields"].get("history", ())):
            del row[4]  # the seconds, which differ from run to run and could match by chance
    return found


def test_messages_hold_no_load_bid_or_efficiency(records):
    numbers = [np.abs([x for _, x in numbers_in(messages)]) for messages in records]
    for (name, values), power in product(SECRETS.items(), (1, -1)):
        pairs = zip(numbers, np.power(values, power), strict=True)
        assert not all(np.isclose(sent, x, rtol=1e-4, atol=0).any() for sent, x in pairs), name


def test_no_number_follows_a_secret_except_the_emissions_under_a_shared_cap(records):
    """Emissions are output over efficiency. An area must send them, and their response."""
    assert leaks(records) <= {("efficiency", "Standing"), ("efficiency", "Response")}


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: float(np.float32(x) / np.float32(-7)),
        lambda x: float(f"{x:.2g}"),
        lambda x: round(1000 / x, 1),
    ],
)
def test_a_rounded_or_scaled_secret_would_be_found(disguise, records):
    tampered = [
        [*messages[:-1], messages[-1] | {"fields": {"x": [disguise(value) for value in values]}}]
        for messages, *values in zip(records, *SECRETS.values(), strict=True)
    ]
    assert leaks(tampered) - leaks(records) == set(product(SECRETS, [records[0][-1]["type"]]))


def test_a_reused_folder_holds_one_market_and_the_users_own_files(tmp_path):
    n, _ = two_buses()
    shutil.copytree(ROOT / "tests" / "data" / "areas_v2", tmp_path, dirs_exist_ok=True)
    for name in ("W/result.nc", "E/result.nc", "E/notes.txt"):
        (tmp_path / name).touch()
    shutil.copytree(tmp_path / "E", tmp_path / "E backup")
    n.buses["area"] = "W"
    split(n, None, tmp_path)
    names = {folder.name: {path.name for path in folder.iterdir()} for folder in tmp_path.iterdir()}
    written = {"area.json", "network.nc", "scenarios.nc"}
    assert names == {
        "W": written,
        "E": {"notes.txt"},
        "E backup": written | {"result.nc", "notes.txt"},
    }


def test_split_replaces_no_file_that_it_did_not_write(tmp_path):
    (tmp_path / "W").mkdir()
    (tmp_path / "W" / "network.nc").write_text("the whole grid")
    with pytest.raises(InputError, match=r"network\.nc' would be replaced"):
        split(*two_buses(), tmp_path)
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["the whole grid"]


def test_a_split_that_fails_leaves_no_area_of_the_earlier_one_in_use(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "data" / "areas_v2", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("pypsa_ocd.io.netcdf.pack_network", None)
    with pytest.raises(TypeError):
        split(*two_buses(), tmp_path)
    for area in "WE":
        with pytest.raises(InputError, match="unfinished"):
            clear_areas({area: tmp_path / area})


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_series_that_equals_the_default_survives_in_area_and_result_files(value, tmp_path):
    n, _ = two_buses()
    n.add("Load", "factory", bus="east", p_set=30)
    n.generators.loc["unit", "p_set"] = 100 if value == 0 else 7
    n.loads_t["p_set"] = pd.DataFrame({"factory": 0.0}, n.snapshots)
    if np.isnan(value):
        n.generators_t["p_set"] = pd.DataFrame({"unit": value}, n.snapshots)
    border = clear_areas(split(n, None, tmp_path))
    assert border.total_cost == approx(1000)
    border.collect().save(tmp_path / "result.nc")
    assert load(tmp_path / "result.nc").verify().passed.all()


def test_an_edited_standard_type_survives(tmp_path):
    n, _ = two_buses()
    kind = "Al/St 240/40 4-bundle 380.0"
    n.line_types.loc[kind, "x_per_length"] = 0.003
    n.add("Line", "twin", bus0="west", bus1="east", type=kind, length=1, s_nom=500)
    assert clear_areas(split(n, None, tmp_path)).ties.flow.tolist() == approx([37.5, 12.5])
