"""Tables, networks and scenarios in netCDF, written atomically and read back exactly."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty
from pypsa_ocd.errors import InputError, quiet
from pypsa_ocd.io.text import existing

Groups = dict[str, xr.Dataset]
_TYPES = ("LineType", "TransformerType")
_HDF5 = Lock()  # the library is not safe for threads, and Dask workers may share a process


@contextmanager
def atomically(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only if the writing succeeds."""
    path = Path(path).expanduser()
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"'{path}' cannot be written: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def write_groups(path: str | Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets as the groups of one file; "/" is its root."""
    tree = xr.DataTree.from_dict(dict(groups))
    tables = (node.path for node in tree.subtree if "values" in node.data_vars)
    packed = {group: {"values": {"zlib": True, "complevel": 1}} for group in tables}
    with _HDF5, atomically(path) as draft:
        tree.to_netcdf(draft, engine="netcdf4", encoding=packed)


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
    if not isinstance(found, int | np.integer) or not 1 <= found <= known:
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
        data[f"values_{i}"] = "row", _plain(table.iloc[:, i])
    return xr.Dataset(data, attrs={"layout": json.dumps({**layout, "types": types, "freq": freq})})


def unpack_table(data: xr.Dataset) -> pd.DataFrame:
    """Undo `pack_table`."""
    layout = json.loads(data.attrs["layout"])
    index, columns = (_unpack_labels(layout[axis], axis, data) for axis in ("row", "column"))
    index = pd.DatetimeIndex(index, layout["freq"]) if layout["freq"] else index
    if "values" in data:
        return pd.DataFrame(data["values"].to_numpy(), index, columns)
    parts = {i: _typed(data, f"values_{i}", kind).array for i, kind in enumerate(layout["types"])}
    return pd.DataFrame(parts, index).set_axis(columns, axis=1)


def pack_network(n: pypsa.Network) -> xr.Dataset:
    """Store a network as PyPSA does, plus what PyPSA drops. Columns of mixed types become text."""
    with quiet():
        copy = subset(n)
        for c in copy.components:
            for attr in c.static.columns[c.static.dtypes == "object"]:
                column = c.static[attr].infer_objects()
                c.static[attr] = column if column.dtype.kind != "O" else column.fillna("").map(str)
        data = copy.export_to_netcdf()
    for c in copy.components:
        data = _with_default_series(data, c)
    changed = {component: _changed_types(copy, component).to_dict("index") for component in _TYPES}
    return data.assign_attrs(changed_types=json.dumps(changed))


def _with_default_series(data: xr.Dataset, c: pypsa.Components) -> xr.Dataset:
    """Put back the series that equal the default. Without them, the static value would apply."""
    for attr, table in c.dynamic.items():
        name = f"{c.list_name}_t_{attr}"
        if table.shape[1] > data.sizes.get(f"{name}_i", 0):
            coords = {f"{name}_i": table.columns.to_numpy(object)}
            values = xr.DataArray(table.to_numpy(), coords, ("snapshots", f"{name}_i"))
            data = data.drop_vars([name, f"{name}_i"], errors="ignore").assign({name: values})
    return data


def _changed_types(n: pypsa.Network, component: str) -> pd.DataFrame:
    """Return the standard types that a user has edited, which PyPSA drops with the others."""
    standard = n.c[component].standard_types.select_dtypes("number")
    types = n.c[component].static.reindex_like(standard).dropna(how="all")
    differs = types != standard.loc[types.index].fillna(types)
    return types[differs.where(types.notna(), False).any(axis=1)]


def unpack_network(data: xr.Dataset) -> pypsa.Network:
    """Undo `pack_network`."""
    with quiet():
        n = pypsa.Network()
        n.import_from_netcdf(data)
    for component, changed in json.loads(data.attrs.get("changed_types", "{}")).items():
        if changed:
            n.c[component].static.update(pd.DataFrame.from_dict(changed, "index"))
    return n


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
            coords = {"snapshot": snapshots} if group.attrs["by_snapshot"] else {}
            coords["name"] = table.columns
            values = table.to_numpy().reshape(len(probabilities), *map(len, coords.values()))
            data[group.attrs["component"], group.attrs["attribute"]] = xr.DataArray(
                np.moveaxis(values, 0, -1), coords, (*coords, "scenario")
            )
    return Uncertainty(probabilities, data)


def _pack_labels(labels: pd.Index, axis: str, data: dict[str, Any]) -> list[tuple[Any, str]]:
    levels = []
    for i in range(labels.nlevels):
        codes, distinct = pd.factorize(labels.get_level_values(i))
        if len(codes):
            data[f"{axis}_codes_{i}"] = axis, codes.astype("int32")
            data[f"{axis}_labels_{i}"] = f"{axis}_level_{i}", _plain(distinct)
        levels.append((labels.names[i], str(distinct.dtype)))
    return levels


def _unpack_labels(levels: list[tuple[Any, str]], axis: str, data: xr.Dataset) -> pd.Index:
    arrays = []
    for i, (name, kind) in enumerate(levels):
        codes = _typed(data, f"{axis}_codes_{i}", "int32")
        arrays.append(_typed(data, f"{axis}_labels_{i}", kind)[codes].rename(name))
    return arrays[0] if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)


def _plain(values: pd.Index | pd.Series) -> np.ndarray:
    """Keep numbers, and turn everything else, dates included, into text."""
    array = values.infer_objects().to_numpy()
    return array if array.dtype.kind in "biuf" else np.array(list(map(str, values)), object)


def _typed(data: xr.Dataset, name: str, kind: str) -> pd.Index:
    return pd.Index(data[name].to_numpy() if name in data else []).astype(kind)
