import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest

from pypsa_ocd import InputError, clear, read_network, read_scenarios
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.components import series
from pypsa_ocd.extensions.requirements.files import read_requirement
from pypsa_ocd.io.decimals import Numbers, folder_marks
from pypsa_ocd.io.spellings import read_flag
from tests.small_cases import two_buses

HOURS = ",snapshot,objective\n0,2030-02-01,2\n1,{},{}\n"


def folder(path, decimal=None, **tables):
    tables = {"buses": "name\nb\n", "loads": "name,bus,p_set\ncity,b,100\n"} | tables
    for name, text in tables.items():
        (path / f"{name.replace('__', '-')}.csv").write_text(text, encoding="utf-8")
    return read_network(path, decimal=decimal)


@pytest.mark.filterwarnings("ignore:.*has semicolons")
@pytest.mark.parametrize(
    ("files", "decimal", "mark"),
    [
        ([";10,125"], None, ","),
        ([";1.500 500"], None, ","),
        ([";1.500 20.000"], None, None),
        ([";1.125 500"], None, None),
        ([";1,200"], None, None),
        (["\t1.500 500"], None, None),
        ([",1.500 500"], None, "."),
        ([",1,500"], None, None),
        ([";1.125 1.000.000"], None, ","),
        ([";1.500 500", ";0.5"], None, "."),
        ([";1.125", ";0,5"], None, ","),
        ([";1.125", ";0,5", ";0.5"], None, None),
        ([";1.125 0.5", ";0,5"], None, "."),
        ([";10,125", ",0.5"], None, ","),
        ([",1.125", ";0,5"], None, "."),
        ([";1.125"], ",", ","),
        ([";10,125"], ".", "."),
        ([",1.125", ",0.5"], ",", "."),
    ],
)
def test_the_decimal_mark_of_a_folders_first_file(files, decimal, mark):
    """Each file is its separator, followed by one column of numbers."""
    tables = [Numbers("", text[0], np.array([text[1:].split()], object).T) for text in files]
    assert folder_marks(tables, decimal)[0] == mark


def test_semicolons_suggest_a_decimal_comma_with_a_warning(tmp_path):
    units = "name;bus;p_nom;marginal_cost;active\ncoal;b;1.500;10,125;WAHR\ngas;b;500;50;FALSCH\n"
    with pytest.warns(UserWarning, match="'1.500' is 1500"):
        found = folder(tmp_path, generators=units).generators
    assert found.loc["coal", ["p_nom", "marginal_cost"]].tolist() == [1500, 10.125]
    assert found.active.tolist() == [True, False]


def test_names_and_dates_say_nothing_about_the_decimal_mark(tmp_path):
    units = "name;bus;p_nom;built\n1.1;b;1.125;13.02.2030\n"
    n = folder(tmp_path, generators=units, loads="name;bus;p_set\ncity;b;0,5\n")
    assert n.generators.loc["1.1", ["p_nom", "built"]].tolist() == [1125, "13.02.2030"]


def test_every_reader_names_the_keyword_that_settles_an_ambiguous_number(tmp_path):
    (scenarios := tmp_path / "scenarios.txt").write_text("scenario;load: city\na;1.125\n")
    (reserve := tmp_path / "reserve.txt").write_text("area;MW\nW;1.125\n")
    market = {"network": two_buses()[0], "areas": None, "dayfirst": None, "encoding": None}
    for read in (
        lambda mark: folder(tmp_path, mark, loads="name;bus;p_set\na;b;1.125\n").loads.p_set.a,
        lambda mark: read_scenarios(scenarios, decimal=mark).loads.city.a,
        lambda mark: read_requirement("up", str(reserve), market | {"decimal": mark}).mw["W"],
    ):
        with pytest.raises(InputError, match=r"line 2.*'1.125'.* ambiguous.*decimal=.*--decimal"):
            read(None)
        assert read(",") == 1125


def test_plain_csv_has_decimal_points_in_every_reader(tmp_path):
    (scenarios := tmp_path / "scenarios.csv").write_text("scenario,load: city\na,1.125\n")
    (reserve := tmp_path / "reserve.csv").write_text("area,MW\nW,1.125\n")
    market = dict.fromkeys(["areas", "dayfirst", "decimal", "encoding"], None)
    required = read_requirement("up", str(reserve), market | {"network": two_buses()[0]})
    assert (read_scenarios(scenarios).loads.city.a, required.mw["W"]) == (1.125, 1.125)


def test_a_first_column_of_whole_loads_is_not_taken_for_the_scenarios_names(tmp_path):
    (path := tmp_path / "scenarios.csv").write_text("load: city,wind\n1200,0.5\n900,0.2\n")
    assert read_scenarios(path).loads.city.tolist() == [1200, 900]


def test_a_workbooks_numbers_say_nothing_about_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["scenario", "load: city"], ["a", 10.5], ["b", "10,125"]):
        book.active.append(row)
    book.save(tmp_path / "load.xlsx")
    with pytest.raises(InputError, match="ambiguous"):
        read_scenarios(tmp_path / "load.xlsx")


@pytest.mark.parametrize(
    "words", ["VRAI FAUX", "VERDADERO FALSO", "WAAR ONWAAR", "PRAWDA FAŁSZ", "Yes No", "1,0 0"]
)
def test_flags_in_other_languages(words):
    assert list(map(read_flag, words.split())) == [True, False]


def test_an_empty_cell_takes_the_default_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="PyPSA's default") as seen:
        n = folder(
            tmp_path,
            buses="name,carrier\nb,\nc,heat\n",
            generators="name,bus,active,ramp_limit_up\ncoal,b,,\ngas,b,0,1\nsun,b,True,1\n",
            generators__p_max_pu=",sun\n0,0.5\n1,\n",
            links="name,bus0,bus1,bus2,efficiency2\nheater,b,c,,\n",
            snapshots=HOURS.format("2030-02-02", ""),
        )
    assert len([warning for warning in seen if "default" in str(warning.message)]) == 4
    assert n.buses.carrier.tolist() == ["AC", "heat"]
    assert n.generators.active.tolist() == [True, False, True]
    assert n.generators_t.p_max_pu.sun.tolist() == [0.5, 1]
    assert n.snapshot_weightings.to_numpy().tolist() == [[2, 1, 1], [1, 1, 1]]


@pytest.mark.parametrize("attr", ["p_nom", "active"])
def test_a_cell_spelled_nan_is_a_missing_value(attr, tmp_path):
    n = folder(tmp_path, generators=f"name,bus,{attr}\ngas,b,1\n007,b,NaN\n")
    with pytest.raises(InputError, match=f"Generator '007' has a missing value .* {attr}"):
        prepare(n)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"snapshots": HOURS.format("2030-02-02", "nan")}, "snapshot_weightings .* in objective"),
        ({"loads__p_set": ",city\n0,1\n1,NaN\n"}, "'city' has a missing .* at snapshot '1'"),
    ],
)
def test_nan_in_a_weighting_or_a_series_is_a_missing_value(tables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        prepare(folder(tmp_path, **tables))


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("ignore:Title is more than 31")
@pytest.mark.parametrize("name", ["folder", "n.nc", "n.xlsx"])
def test_activation_costs_are_read_from_each_format(name, tmp_path):
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "town")
    n.add("StorageUnit", ["lake", "cell"], bus="town", activation_up_cost=[2.5, np.nan])
    n.storage_units_t["activation_down_cost"] = pd.DataFrame({"cell": [np.nan, 4]}, n.snapshots)
    export = {"folder": n.export_to_csv_folder, "n.nc": n.export_to_netcdf}
    export.get(name, n.export_to_excel)(tmp_path / name)
    if name == "n.xlsx":
        book = openpyxl.load_workbook(tmp_path / name)
        for sheet in book:
            sheet.title = sheet.title[:31]  # as Excel saves it
        book.save(tmp_path / name)
    read = prepare(read_network(tmp_path / name)).network
    up, down = (series(read, "StorageUnit", f"activation_{way}_cost") for way in ("up", "down"))
    np.testing.assert_equal(up.to_numpy(), [[2.5, np.nan], [2.5, np.nan]])
    np.testing.assert_equal(down.to_numpy(), [[np.nan, np.nan], [np.nan, 4]])


def test_a_gap_that_pypsa_fills_in_a_netcdf_file_is_named(tmp_path):
    n, _ = two_buses()
    n.generators.loc["unit", ["marginal_cost", "capital_cost"]] = np.nan
    n.export_to_netcdf(tmp_path / "n.nc")
    with pytest.warns(UserWarning, match="'unit' has no") as seen:
        read_network(tmp_path / "n.nc")
    (message,) = (str(own.message) for own in seen if own.category is UserWarning)
    assert "marginal_cost" in message


def test_headings_with_units_are_read_and_a_total_is_not(tmp_path):
    units = (
        "Name,bus,p_nom_MW,marginal cost (EUR/MWh),Efficiency [%],start up costs\n"
        "gas,b,500,10,40,7\nTotal,,500,,,\n"
    )
    with pytest.warns(UserWarning, match="'Total' looks like a summary|'start up costs'") as seen:
        found = folder(tmp_path, generators=units).generators
    assert len(seen) == 2
    assert found[["p_nom", "marginal_cost", "efficiency"]].to_numpy().tolist() == [[500, 10, 0.4]]


def test_bids_may_state_their_units_and_a_bus_named_total_is_named(tmp_path):
    units = "name,bus,Activation up cost (€/MWh),reserve_up_cost [EUR/MW/h]\ngas,b,3,2\n"
    with pytest.warns(UserWarning, match="last row is read as a component named 'Total'"):
        found = folder(tmp_path, generators=units, buses="name\nb\nTotal\n").generators
    assert found.loc["gas", ["activation_up_cost", "reserve_up_cost"]].tolist() == [3, 2]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"snapshots": HOURS.format("", 1)}, "line 3 has no snapshot"),
        ({"snapshots": HOURS.format("NaT", 1)}, "'NaT' is no date"),
        ({"generators": "name,bus,p_nom (kW)\ngas,b,5\n"}, r"'p_nom \(kW\)', but .* in MW"),
        ({"generators": "name,bus,p_nom\ngas,b,10,5\n"}, "line 2 has a number in a column without"),
        ({"generators": "name,bus,p_nom\n,b,10\n"}, "line 2 has no name"),
        ({"generators": "name,bus,active\ngas,b,maybe\n"}, "'maybe' is no truth value"),
    ],
)
def test_what_a_table_cannot_mean_is_refused(tables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        folder(tmp_path, **tables)


def test_a_code_page_does_not_garble_the_files_that_are_unicode(tmp_path):
    (tmp_path / "buses.csv").write_bytes("name\nŁódź\n".encode("cp1250"))
    (tmp_path / "loads.csv").write_bytes("name,bus\ncity,Łódź\n".encode())
    n = read_network(tmp_path, encoding="cp1250")
    assert n.loads.bus.tolist() == n.buses.index.tolist() == ["Łódź"]


def test_a_folder_of_zones_without_lines_clears(tmp_path):
    n = folder(
        tmp_path,
        buses="name,area\na,A\nb,B\n",
        generators="name,bus,p_nom,marginal_cost\nhydro,a,300,10\ngas,b,300,50\n",
        links="name,bus0,bus1,p_nom\nborder,a,b,70\n",
    )
    assert clear(n, method="central").total_cost == pytest.approx(70 * 10 + 30 * 50)


def test_weightings_may_come_first_and_a_row_may_group_a_series_columns(tmp_path):
    hours, load = (
        "objective,snapshot\n3,2030-02-01\n",
        "When,Demand\nsnapshot,city\n2030-02-01,70\n",
    )
    n = folder(tmp_path, snapshots=hours, loads__p_set=load)
    assert (n.snapshot_weightings.objective.tolist(), n.loads_t.p_set.city.tolist()) == ([3], [70])
