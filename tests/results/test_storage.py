import csv
from pathlib import Path

import netCDF4
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from pypsa_ocd import InputError, clear, load
from pypsa_ocd.results.storage import named_tables
from tests.random_grids import random_market
from tests.small_cases import stochastic_two_buses, two_buses


def assert_round_trip(result, path):
    result.save(path)
    loaded = load(path)
    assert named_tables(loaded).keys() == named_tables(result).keys()
    for name, table in named_tables(result).items():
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


@pytest.mark.parametrize(
    "market",
    [lambda: two_buses()[:1], lambda: (stochastic_two_buses(),), lambda: random_market(1, 2)],
)
def test_any_market_survives(market, tmp_path):
    assert_round_trip(clear(*market(), method="central"), tmp_path / "result.nc")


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
