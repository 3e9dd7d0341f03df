from contextlib import nullcontext
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pypsa_ocd import InputError, read_scenarios
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, DEMAND, align
from pypsa_ocd.io.spellings import read_number
from tests.small_cases import two_buses

CLEAN = """scenario,snapshot,probability,Århus,NA
007,2030-01-13 00:00,0.25,0.1,0.5
007,2030-01-13 01:00,0.25,0.2,0.6
NA,2030-01-13 00:00,0.75,0.3,0.7
NA,2030-01-13 01:00,0.75,0.4,0.8
"""
EXPECTED = {"Århus": [0.1, 0.2, 0.3, 0.4], "NA": [0.5, 0.6, 0.7, 0.8]}
LONG = "Scenario;Time;Generator;Value [%];Prob\n" + "".join(
    f"{scenario};13.01.2030 0{hour}:00;{name};{values[2 * i + hour] * 100:.0f};{chance}\n"
    for name, values in EXPECTED.items()
    for i, (scenario, chance) in enumerate([("007", "0,25"), ("NA", "0,75")])
    for hour in (0, 1)
)
SPELLINGS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": ("Wind, January\n\n" + CLEAN.replace("\nNA", "\n,,,,\nNA")).encode(),
    "spaces and case": CLEAN.replace(",", " , ").replace("scenario", "SCENARIO").encode(),
    "percent signs": CLEAN.replace("0.25", "25 %").replace("0.1", "10%").encode(),
    "american dates": CLEAN.replace("2030-01-13", "1/13/2030").encode(),
    "month names": CLEAN.replace("2030-01-13", "13 Jan 2030").encode(),
    "long": LONG.encode(),
}


def assert_is_clean(scenarios):
    assert scenarios.generators.to_dict("list") == EXPECTED
    assert scenarios.probabilities.to_dict() == {"007": 0.25, "NA": 0.75}
    assert scenarios.generators.index[1] == ("007", pd.Timestamp("2030-01-13 01:00"))


def read(tmp_path, content, **options):
    (tmp_path / "wind.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_scenarios(tmp_path / "wind.csv", **options)


@pytest.mark.parametrize("name", SPELLINGS)
def test_untidy_files_read_like_the_clean_one(name, tmp_path):
    assert_is_clean(read(tmp_path, SPELLINGS[name]))


def test_a_workbook_with_a_title_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("wind")
    sheet.append(["Wind"])
    sheet.append(["scenario", "snapshot", "probability", *EXPECTED])
    for i, (label, chance) in enumerate([(7, 0.25), (None, None), ("NA", 0.75), (None, None)]):
        sheet.append(
            [label, datetime(2030, 1, 13, i % 2), chance, *(v[i] for v in EXPECTED.values())]
        )
    sheet["A3"].number_format = "000"
    book.save(tmp_path / "wind.xlsx")
    assert_is_clean(read_scenarios(tmp_path / "wind.xlsx"))


def test_loads_are_marked_and_may_have_thousands(tmp_path):
    scenarios = read(tmp_path, "scenario;wind;load: city\na;0,5;1.200\nb;1,000;1.300,5\n")
    assert scenarios.loads.city.tolist() == [1200, 1300.5]
    assert scenarios.generators.wind.tolist() == [0.5, 1]


def test_an_ambiguous_date_needs_dayfirst(tmp_path):
    text = "scenario,snapshot,wind\na,01/02/2030,0.5\n"
    with pytest.raises(InputError, match="'01/02/2030' is ambiguous"):
        read(tmp_path, text)
    assert read(tmp_path, text, dayfirst=True).generators.index[0][1].month == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "scenario;load: city\na;1,200\n",
            "line 2, for 'city': '1,200' may or may not be in thousands",
        ),
        ("scenario,wind\na,0.1\nb,\n", "line 3, for 'wind': a value is missing"),
        ("scenario,wind\na,0.1\na,0.2\n", "line 3 gives 'wind' in scenario 'a' again"),
        ("scenario,wind\na,0.1\nTotal,0.1\n", "line 3 is named 'Total'"),
        ("scenario,wind\na,0,1\n", "line 2 has a value in a column without a heading"),
        ("a,0.1\nb,0.2\n", "line 1 holds numbers"),
        ("scenario,wind\n", "no scenarios below the header"),
        ("", "no header"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@given(st.integers(0, 10**9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_read_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert read_number(text, None) == cents / 100


WIND = "scenario,snapshot,wind\nlow,{0},0.2\nlow,{1},0.3\nhigh,{0},0.8\nhigh,{1},0.9\n"
TIMES = "2030-02-01 00:00", "2030-02-01 01:00"


@pytest.mark.parametrize(
    "text",
    [
        WIND.format(47515, 47515.0416666667),
        WIND.format("47515.0000", 47515.0417),
        WIND.format(TIMES[0], "2030-02-01 00:59:59.997"),
        "snapshot,generator,low,high\n{},wind,0.2,0.8\n{},wind,0.3,0.9\n".format(*TIMES),
        WIND.format(*TIMES)
        .replace("wind", "attribute,name,value")
        .replace(",0.", ",p_max_pu,wind,0."),
    ],
)
def test_other_ways_to_write_the_same_hours(text, tmp_path):
    assert read(tmp_path, text).generators.equals(read(tmp_path, WIND.format(*TIMES)).generators)


def test_times_with_offsets_become_utc_even_across_the_clock_change(tmp_path):
    with pytest.warns(UserWarning, match="taken as UTC"):
        scenarios = read(tmp_path, WIND.format("2030-10-27 02:00+02:00", "2030-10-27 02:00+01:00"))
    assert scenarios.generators.loc["low"].index.hour.tolist() == [0, 1]
    with pytest.raises(InputError, match="clock change"):
        read(tmp_path, WIND.format("2030-10-27 02:00", "2030-10-27 02:00"))
    with pytest.raises(InputError, match="has none"):
        read(tmp_path, WIND.format("2030-10-27 02:00+02:00", "2030-10-27 03:00"))


def test_whole_day_numbers_are_dates_if_the_networks_snapshots_are(tmp_path):
    n, _ = two_buses()
    n.set_snapshots(pd.date_range("2030-02-01", periods=2))
    found = align(n, read(tmp_path, WIND.format(47515, 47516))).data[AVAILABILITY]
    assert found.to_numpy()[:, 0].tolist() == [[0.2, 0.8], [0.3, 0.9]]


@pytest.mark.parametrize(
    ("third", "fits"), [("0.333", True), ("33%", True), ("0.330", False), ("1", False)]
)
def test_probabilities_are_rescaled_within_their_rounding(third, fits, tmp_path):
    text = "scenario,probability,wind\n" + "".join(f"{name},{third},0.5\n" for name in "abc")
    with nullcontext() if fits else pytest.raises(InputError, match="not to 1"):
        assert read(tmp_path, text).probabilities.tolist() == pytest.approx([1 / 3] * 3)


def test_a_row_may_hold_the_probabilities_of_scenarios_in_columns(tmp_path):
    scenarios = read(tmp_path, "generator,low,high\nprobability,0.3,0.7\nwind,0.2,0.8\n")
    assert scenarios.probabilities.to_dict() == {"low": 0.3, "high": 0.7}
    assert scenarios.generators.to_dict("list") == {"wind": [0.2, 0.8]}


def test_another_attribute_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="line 2 gives 'Generator marginal_cost'"):
        read(
            tmp_path,
            "scenario,component,name,attribute,value\nlow,Generator,gas,marginal_cost,0.2\n",
        )


def test_the_network_tells_whether_an_unmarked_column_is_a_load(tmp_path):
    n, _ = two_buses()
    found = align(n, read(tmp_path, "scenario,wind,load\na,0.2,140\nb,0.8,160\n").reduce(1))
    assert (found.names(DEMAND).tolist(), found.names(AVAILABILITY).tolist()) == (
        ["load"],
        ["wind"],
    )
    with pytest.raises(InputError, match=r"availability of 'wind' .* divide it by p_nom"):
        align(n, read(tmp_path, "scenario,wind\na,20\n"))
    with pytest.warns(UserWarning, match="at most 1.05 MW, against a forecast of 150"):
        advise(prepare(n, read(tmp_path, "scenario,load: load\na,0.95\nb,1.05\n")))


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=0.1*2", "formula has no stored value"), ("#N/A", "'#N/A' is no number")],
)
def test_a_cell_without_a_value_says_why(cell, message, tmp_path):
    book = openpyxl.Workbook()
    for row in (["scenario", "wind"], ["low", 0.2], ["high", cell]):
        book.active.append(row)
    book.save(tmp_path / "wind.xlsx")
    with pytest.raises(InputError, match=f"line 3, for 'wind': .*{message}"):
        read_scenarios(tmp_path / "wind.xlsx")
