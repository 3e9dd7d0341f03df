from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pypsa_ocd import InputError, read_scenarios
from pypsa_ocd.inputs.readers.spellings import read_number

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
