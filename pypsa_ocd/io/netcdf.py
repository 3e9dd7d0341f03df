"""Tables, networks and scenarios in netCDF, written atomically and read back exactly."""

import json
from collections.abc import Mapping
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_ocd.data.scenarios.uncertainty import Uncertainty, by_snapshot
from pypsa_ocd.errors import InputError
from pypsa_ocd.io.json_values import decode, decode_column, encode, is_text
from pypsa_ocd.io.netcdf_network import pack_network as pack_network
from pypsa_ocd.io.netcdf_network import unpack_network as unpack_network
from pypsa_ocd.io.text import existing
from pypsa_ocd.io.writing import atomically

Groups = dict[str, xr.Dataset]
_HDF5 = Lock()  # the library is not safe for threads, and Dask workers may share a process
_JSON = "json "  # in front of a type whose values are each stored as JSON


def write_groups(path: str | Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets as the groups of one file; "/" is its root."""
    tree = xr.DataTree.from_dict(dict(groups))
    tables = (node.path for node in tree.subtree if "values" in node.data_vars)
    packed = {group: {"values": {"zlib": True, "complevel": 1}} for group in tables}
    with _HDF5, atomically(path) as draft:
        try:
            tree.to_netcdf(draft, engine="netcdf4", encoding=packed)
        except RuntimeError as error:  # how netCDF reports a failed write
            raise OSError(error) from error


def read_groups(path: str | Path) -> Groups:
    """Read a whole file into memory."""
    path = existing(path)
    try:
        with _HDF5, xr.open_datatree(path, engine="netcdf4") as tree:
            return {name: data.load() for name, data in tree.to_dict().items()}
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"'{path}' cannot be read: it is truncated, damaged or not a netCDF file ({error})."
        ) from error


def check_version(path: str | Path, found: Any, known: int) -> None:
    """Refuse a format that this release does not know."""
    if not isinstance(found, int | np.integer) or found < 1:
        raise InputError(f"'{path}' has format version {found!r}, which no release has written.")
    if found > known:
        raise InputError(
            f"'{path}' has format version {found}, but this pypsa-ocd reads up to {known}. "
            "It was written by a newer release; upgrade pypsa-ocd."
        )


def pack_table(table: pd.DataFrame) -> xr.Dataset:
    """Store a table with the types of its labels and columns."""
    types = list(map(str, table.dtypes))
    data: dict[str, Any] = {}
    freq = getattr(table.index, "freqstr", None)
    axes = {"row": table.index, "column": table.columns}
    layout = {axis: _pack_labels(labels, axis, data) for axis, labels in axes.items()}
    if table.size and len(set(types)) == 1 and table.dtypes.iloc[0].kind == "f":
        data["values"], types = (("row", "column"), table.to_numpy()), []
    for i in range(len(types) if table.size else 0):
        values, types[i] = _plain(table.iloc[:, i])
        data[f"values_{i}"] = "row", values
    return xr.Dataset(data, attrs={"layout": json.dumps({**layout, "types": types, "freq": freq})})


def unpack_table(data: xr.Dataset) -> pd.DataFrame:
    """Undo `pack_table`."""
    layout = json.loads(data.attrs["layout"])
    index, columns = (_unpack_labels(layout[axis], axis, data) for axis in ("row", "column"))
    if layout["freq"] and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = type(index)(index, freq=layout["freq"])
    if "values" in data:
        return pd.DataFrame(data["values"].to_numpy(), index, columns)
    parts = {i: _typed(data, f"values_{i}", kind).array for i, kind in enumerate(layout["types"])}
    return pd.DataFrame(parts, index).set_axis(columns, axis=1)


def pack_uncertainty(uncertainty: Uncertainty) -> Groups:
    """Store the probabilities, and one table per attribute that differs between scenarios."""
    probabilities = uncertainty.probabilities.to_frame("probability")
    groups = {"/scenarios/probabilities": pack_table(probabilities)}
    for (component, attr), values in uncertainty.data.items():
        by_scenario = np.moveaxis(values.to_numpy(), -1, 0).reshape(-1, values.sizes["name"])
        table = pack_table(pd.DataFrame(by_scenario, columns=values.indexes["name"]))
        groups[f"/scenarios/{len(groups)}"] = table.assign_attrs(
            component=component, attribute=attr, by_snapshot=int("snapshot" in values.dims)
        )
    return groups


def unpack_uncertainty(groups: Groups, snapshots: pd.Index) -> Uncertainty:
    """Undo `pack_uncertainty`."""
    probabilities = unpack_table(groups["/scenarios/probabilities"]).probability
    data = {}
    for group in groups.values():
        if "attribute" in group.attrs:
            table = unpack_table(group)
            when = snapshots if group.attrs["by_snapshot"] else snapshots[:1]
            values = table.to_numpy().reshape(len(probabilities), len(when), table.shape[1])
            array = by_snapshot(np.moveaxis(values, 0, -1), when, table.columns)
            data[group.attrs["component"], group.attrs["attribute"]] = (
                array if group.attrs["by_snapshot"] else array.isel(snapshot=0, drop=True)
            )
    return Uncertainty(probabilities, data)


def _pack_labels(labels: pd.Index, axis: str, data: dict[str, Any]) -> list[tuple[Any, str]]:
    levels = []
    for i in range(labels.nlevels):
        codes, distinct = pd.factorize(labels.get_level_values(i), use_na_sentinel=False)
        values, kind = _plain(distinct)
        if len(codes):
            data[f"{axis}_codes_{i}"] = axis, codes.astype("int32")
            data[f"{axis}_labels_{i}"] = f"{axis}_level_{i}", values
        levels.append((encode(labels.names[i]), kind))
    return levels


def _unpack_labels(levels: list[tuple[Any, str]], axis: str, data: xr.Dataset) -> pd.Index:
    arrays = []
    for i, (name, kind) in enumerate(levels):
        codes = _typed(data, f"{axis}_codes_{i}", "int32")
        arrays.append(_typed(data, f"{axis}_labels_{i}", kind)[codes].rename(decode(name)))
    return arrays[0] if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)


def _plain(values: pd.Index | pd.Series) -> tuple[np.ndarray, str]:
    """Return numbers or texts for netCDF, and the type from which `_typed` restores the values."""
    kind, is_native = str(values.dtype), isinstance(values.dtype, np.dtype)
    if is_native and values.dtype.kind in "biuf":
        return values.to_numpy(), kind
    if is_text(values) or (is_native and values.dtype.kind == "M"):
        return np.array(list(map(str, values)), object), kind
    return np.array([json.dumps(encode(value)) for value in values], object), _JSON + kind


def _typed(data: xr.Dataset, name: str, kind: str) -> pd.Index:
    stored = data[name].to_numpy() if name in data else []
    if kind.startswith(_JSON):
        column = decode_column(map(json.loads, stored), kind.removeprefix(_JSON))
        return pd.Index(column, column.dtype, tupleize_cols=False)
    return pd.Index(stored).astype(kind)
