import csv
import re
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import netCDF4
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from pypsa_ocd import InputError, clear, clear_areas, load, split
from pypsa_ocd.io.record import open_record
from pypsa_ocd.results.spreadsheets import is_table_file
from pypsa_ocd.results.storage import named_tables
from tests.io.test_netcdf import DAYS, OWN_COLUMNS, known
from tests.random_grids import random_market
from tests.small_cases import stochastic_two_buses, two_buses


def assert_round_trip(result, path):
    result.save(path)
    loaded = load(path)
    assert named_tables(loaded).keys() == named_tables(result).keys()
    for name, table in named_tables(result).items():
        if table.empty and table.index.nlevels > 1:  # labels that no row has are not stored
            table = table.set_axis(table.index.remove_unused_levels())
        pd.testing.assert_frame_equal(named_tables(loaded)[name], table, check_exact=True, obj=name)
    assert (loaded.total_cost, loaded.status, loaded.day_ahead.cost) == (
        result.total_cost,
        result.status,
        result.day_ahead.cost,
    )
    pd.testing.assert_frame_equal(
        loaded.settlement().participants, result.settlement().participants
    )
    assert loaded.verify().passed.all()


def test_odd_names_survive(tie_result, tmp_path):
    assert_round_trip(tie_result, tmp_path / "result.nc")


def test_every_kind_of_asset_survives(everything_cleared, tmp_path):
    assert_round_trip(everything_cleared[-1], tmp_path / "result.nc")


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    "market",
    [lambda: two_buses()[:1], lambda: (stochastic_two_buses(),), lambda: random_market(1, 2)],
)
def test_any_market_survives(market, tmp_path):
    assert_round_trip(clear(*market(), method="central"), tmp_path / "result.nc")


@pytest.mark.slow
def test_a_users_own_columns_and_types_survive_clearing_saving_and_splitting(tmp_path):
    n, scenarios = two_buses(reserve_up_max=pd.NA)
    n.set_snapshots(DAYS.date)
    for c in (n.c.generators, n.c.buses):
        c.static = c.static.convert_dtypes().astype({"carrier": "category"})
        for name, values in OWN_COLUMNS.items():
            c.static[name] = values
    whole = clear(n, scenarios, method="central")
    for result in (whole, clear_areas(split(n, scenarios, tmp_path)).collect()):
        assert result.total_cost == approx(2 * 1090)
        assert_round_trip(result, tmp_path / "result.nc")
        units = load(tmp_path / "result.nc").to_network().generators.loc[n.generators.index]
        for name, values in OWN_COLUMNS.items():
            assert known(units[str(name)]) == known(values), name


def test_a_file_of_format_1_still_opens():
    result = load(Path(__file__).parents[1] / "data" / "result_v1.nc")
    assert result.total_cost == approx(1170)
    assert result.real_time.spill["007"].to_dict() == approx(
        {("NA", "now"): 0, ("007", "now"): 20}, abs=1e-4
    )
    assert result.verify().passed.all()


def test_a_file_of_format_2_still_opens():
    result = load(Path(__file__).parents[1] / "data" / "result_v2.nc")
    assert (result.total_cost, result.bound) == approx((3600, 3600))
    assert set(result.security.actions.element) == {"bc"}
    assert result.verify().passed.all()


def test_a_file_of_format_3_still_opens():
    """Today's market on the two buses: 100 MWh at 10, with 50 MW up at 2 and 40 MW down at 1."""
    result = load(Path(__file__).parents[1] / "data" / "result_v3.nc")
    assert result.total_cost == approx(1140)
    assert result.reserves.prices["up"].to_numpy() == approx(2)
    assert result.verify().passed.all()


def test_newer_and_truncated_files_are_refused(tie_result, tmp_path):
    path = tmp_path / "result.nc"
    tie_result.save(path)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        load(path)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="truncated"):
        load(path)


def test_a_failed_write_leaves_the_old_file(tie_result, tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "result.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(InputError, match="No space left"):
        tie_result.save(tmp_path / "result.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_the_systems_cause_is_named_where_netcdf_hides_it(tie_result, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    message = r"result\.nc' cannot be written: File too large"
    with files_of_at_most(2**20), pytest.raises(InputError, match=message):
        tie_result.save(tmp_path / "result.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # from openpyxl
@pytest.mark.parametrize("export", ["save", "to_excel", "to_html", "to_csv"])
def test_an_output_without_room_names_the_file_and_the_cause(export, tie_result, tmp_path):
    message = rf"{re.escape(str(tmp_path))}.out.*' cannot be written: File too large"
    with pytest.raises(InputError, match=message), files_of_at_most(500):
        getattr(tie_result, export)(tmp_path / "out")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_record_names_its_file_when_there_is_no_room_and_replaces_only_a_record(tmp_path):
    path, line = tmp_path / "messages.jsonl", '{"from": "A"}\n'
    for _ in range(2):
        with open_record(path) as log:
            log.extend(0, line)
    assert path.read_text() == line
    message = r"messages\.jsonl' cannot be written: File too large"
    with pytest.raises(InputError, match=message), files_of_at_most(500), open_record(path) as log:
        log.extend(0, 100 * line)
    path.write_text("scenario,wind")
    with pytest.raises(InputError, match="is no record"), open_record(path):
        pass
    assert path.read_text() == "scenario,wind"


def without_real_time(result):
    tables = {name: t.iloc[:0] for name, t in vars(result.real_time).items() if name != "details"}
    return replace(result, real_time=replace(result.real_time, **tables))


def test_a_reused_folder_holds_one_run_and_the_users_own_files(tie_result, tmp_path):
    own = {"notes.csv", "real_time.notes.csv", "windows.csv"}
    for name in own:
        (tmp_path / name).write_text("mine")
    tie_result.to_csv(tmp_path)
    assert all(is_table_file(path.name) for path in tmp_path.iterdir() if path.name not in own)
    with (tmp_path / "real_time.shed.csv").open("a") as file:
        file.write("a remark")
    with pytest.warns(UserWarning, match="'real_time.shed.csv' is not from this run"):
        without_real_time(tie_result).to_csv(tmp_path)
    left = {path.name for path in tmp_path.glob("real_time.*")}
    assert left == {"real_time.notes.csv", "real_time.shed.csv"}
    tie_result.to_csv(tmp_path)
    assert "a remark" not in (tmp_path / "real_time.shed.csv").read_text("utf-8")
    assert {(tmp_path / name).read_text() for name in own} == {"mine"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_table_replaces_no_file_of_the_user(encoding, tie_result, tmp_path):
    (tmp_path / "history.csv").write_text("scenario,wind", encoding)
    with pytest.raises(InputError, match=r"history\.csv' would be replaced"):
        tie_result.to_csv(tmp_path)
    assert [path.read_text(encoding) for path in tmp_path.iterdir()] == ["scenario,wind"]


def test_a_folder_of_a_release_without_checksums_can_be_reused(tie_result, tmp_path):
    tie_result.to_csv(tmp_path)
    for name in ("run.files.csv", "run.status.csv"):
        (tmp_path / name).unlink()
    with pytest.warns(UserWarning, match="real_time.* is not from this run"):
        without_real_time(tie_result).to_csv(tmp_path)
    tie_result.to_csv(tmp_path)
    without_real_time(tie_result).to_csv(tmp_path)
    assert not list(tmp_path.glob("real_time.*"))


def test_spreadsheets_show_the_worst_gap_beside_the_status(tie_result, tmp_path):
    gaps = pd.Series([0.002, 0.25], name="gap")
    replace(tie_result, gap=gaps, bound=gaps.rename("bound")).to_csv(tmp_path)
    row = pd.read_csv(tmp_path / "run.status.csv").iloc[0]
    assert (row.status, row.gap, row.total_cost) == ("converged", 0.25, approx(1170))


def test_text_stays_text_in_spreadsheets(tie_result, tmp_path):
    tie_result.to_excel(tmp_path / "result.xlsx")
    cells = [
        c
        for sheet in openpyxl.load_workbook(tmp_path / "result.xlsx")
        for row in sheet
        for c in row
    ]
    assert {cell.data_type for cell in cells if cell.value in ("=1+1", "007")} == {"s"}
    tie_result.to_csv(tmp_path)
    cells = [
        c
        for path in tmp_path.glob("*.csv")
        for row in csv.reader(path.read_text("utf-8-sig").splitlines())
        for c in row
    ]
    assert {cell for cell in cells if "1+1" in cell} == {"'=1+1"}


def test_a_workbook_can_be_filtered_and_holds_the_settlement_and_the_checks(tie_result, tmp_path):
    tie_result.to_excel(tmp_path / "result.xlsx")
    for sheet in openpyxl.load_workbook(tmp_path / "result.xlsx"):
        assert (sheet.freeze_panes[1:], sheet.auto_filter.ref) == ("2", sheet.dimensions)
        assert not sheet.merged_cells.ranges
    sheets = pd.read_excel(tmp_path / "result.xlsx", None, keep_default_na=False, engine="openpyxl")
    assert sheets["real_time.flows"]["Line =1+1"].tolist() == pytest.approx([20, 60], abs=1e-4)
    assert sheets["settlement.participants"].payment.min() == pytest.approx(-1500)
    assert sheets["checks"].passed.all()
    assert sheets["run.status"].status.tolist() == ["converged"]
