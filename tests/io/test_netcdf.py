import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_ocd import InputError, add_reserve_bids, read_network
from pypsa_ocd.data.bids import read_bids
from pypsa_ocd.io import netcdf
from tests.small_cases import two_buses

DAYS = pd.date_range("2030-01-01", periods=2)
# By heading, a user's own column of two generators.
OWN_COLUMNS = {
    **{name: [0.4, 0.5] for name in ("CO2 t/MWh", " x", "€", "", "i", "t_max", "pw_x", "x" * 300)},
    "owner ": ["a", "b"],
    "name": ["first", "second"],
    "status": ["planned", "running"],  # PyPSA has a series of that name
    2030: [1, 2],
    "kind": pd.Categorical(["a", None]),
    "class": pd.cut([1, 5], 2),
    "units": pd.array([1, 2], "Int64"),
    "id": pd.array([2**60 + 1, None], "Int64"),
    "checked": pd.array([True, None], "boolean"),
    "remark": pd.array(["a\0b", None], "string"),
    "half": np.array([0.5, 1], "float16"),
    "impedance": [1 + 2j, 3j],
    "built": pd.to_datetime(["2001-02-03 04:05", None]),
    "metered": DAYS.tz_localize("Europe/Berlin"),
    "opened": DAYS.date,
    "month": DAYS.to_period("M"),
    "notice": pd.to_timedelta(["90min", None]),
    "mixed": [1, "1"],
    "nested": [{"a": (1, [2.5])}, {Decimal("0.1"), b"\xff", datetime.time(6)}],
}
SNAPSHOTS = [DAYS, DAYS.date, DAYS.to_period("D"), DAYS - DAYS[0], [1, "peak"], [0.5, 1.5]]


def known(values):
    return [None if value is pd.NA or value != value else value for value in values]


def stored(n, path):
    netcdf.write_groups(path, {"/": netcdf.pack_network(n)})
    return read_network(path)


def test_any_column_and_any_series_of_a_user_comes_back(tmp_path):
    n, _ = two_buses()
    n.set_snapshots(DAYS)
    for name, values in OWN_COLUMNS.items():
        n.generators[name] = values
        n.generators_t[f"{name} by hour"] = pd.DataFrame({"unit": values}, n.snapshots)
    n.generators_t["state"] = pd.DataFrame({"unit": ["on", np.nan]}, n.snapshots)
    n.line_types["maker/year"], n.snapshot_weightings["season"] = 7, "winter"
    n.name = "not Unicode: \udcff"
    back = stored(n, tmp_path / "grid.nc")
    for name, values in OWN_COLUMNS.items():
        assert known(back.generators[str(name)]) == known(values), name
        assert known(back.generators_t[f"{name} by hour"].unit) == known(values), name
    assert known(back.generators_t["state"].unit) == ["on", None]
    assert set(back.line_types["maker/year"]) == {7}
    with pypsa.option_context("general.allow_network_requests", False):
        assert pypsa.Network(tmp_path / "grid.nc").generators.reserve_up_cost["unit"] == 2


@pytest.mark.parametrize("labels", [*SNAPSHOTS, [("a", 1), ("b", 2)], ["a", np.nan]])
def test_any_labels_of_a_table_come_back(labels):
    index = pd.Index(labels, name="snapshot", tupleize_cols=False)
    table = pd.DataFrame({"mw": [1.0, 2.0], "label": index}, index)
    pd.testing.assert_frame_equal(netcdf.unpack_table(netcdf.pack_table(table)), table)


@pytest.mark.parametrize("snapshots", SNAPSHOTS[1::3])
def test_snapshots_that_netcdf_has_no_type_for_come_back(snapshots, tmp_path):
    n, _ = two_buses()
    n.set_snapshots(snapshots)
    n.snapshot_weightings["objective"] = [2.0, 3.0]
    n.loads_t.p_set["load"] = [100.0, 120.0]
    back = stored(n, tmp_path / "grid.nc")
    assert back.loads_t.p_set["load"].to_dict() == dict(zip(snapshots, [100, 120], strict=True))
    assert back.snapshot_weightings.objective.tolist() == [2, 3]


def test_curves_of_different_lengths_come_back_whichever_is_exported_first(tmp_path):
    n, _ = two_buses()
    short, long = {0.0: 0.0, 0.4: 1.0, 1.0: 15.0}, {0.0: 0.0, 0.4: 10.0, 0.8: 40.0, 1.0: 95.0}
    # Each component has both lengths, so one of them is first under any hash seed.
    rising = {0.0: 0.0, 0.3: 0.3, 0.5: 0.4, 0.7: 0.45, 1.0: 0.5}
    n.add("Generator", "coal", bus="west", p_nom=100, marginal_cost=long, efficiency=rising)
    n.add("Generator", "biomass", bus="west", p_nom=100, marginal_cost=short)
    n.add("Link", "cable", bus0="west", bus1="east", p_nom=100, marginal_cost=short)
    back = stored(n, tmp_path / "grid.nc")
    for component in ("Generator", "Link"):
        for attr, curves in n.c[component].piecewise.items():
            if not curves.empty:
                found = back.c[component].piecewise[attr]
                pd.testing.assert_frame_equal(found, curves, check_column_type=False)


def test_a_network_without_the_standard_types_keeps_its_own(tmp_path):
    n = pypsa.Network(ignore_standard_types=True)
    n.add("Bus", "a")
    n.add("LineType", "ours", x_per_length=0.3)
    assert stored(n, tmp_path / "grid.nc").line_types.x_per_length["ours"] == 0.3


@pytest.mark.parametrize("dtype", [object, "Int64", "Float64", "category"])
def test_any_missing_value_in_a_bid_is_no_bid(dtype):
    n, _ = two_buses(reserve_up_cost=np.nan, reserve_down_cost=np.nan)
    n.generators["reserve_up_max"] = pd.array([pd.NA, pd.NA], dtype)
    n.generators_t["reserve_down_max"] = pd.DataFrame({"wind": pd.array([7], dtype)}, n.snapshots)
    assert not read_bids(n, "Generator", "up").offered.any(axis=None)
    assert read_bids(n, "Generator", "down").maximum.iloc[0].tolist() == [7, 0]
    assert add_reserve_bids(n, share=0.0025).generators.reserve_up_max["unit"] == 0.5


def test_a_column_that_stands_twice_is_refused_by_name():
    n, _ = two_buses()
    n.generators.insert(0, "marginal_cost", 99.0, allow_duplicates=True)
    with pytest.raises(InputError, match="Generator table has the column 'marginal_cost' twice"):
        netcdf.pack_network(n)


def test_opening_a_file_does_not_let_pypsa_look_for_updates(tmp_path, monkeypatch):
    allowed = []

    def look(*_):
        allowed.append(pypsa.options.general.allow_network_requests)

    monkeypatch.setattr("pypsa.network.io._check_for_update", look)
    with pypsa.option_context("general.allow_network_requests", True):
        stored(two_buses()[0], tmp_path / "grid.nc")
    assert allowed == [False]
