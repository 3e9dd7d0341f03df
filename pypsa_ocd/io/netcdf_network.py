"""A network as a netCDF dataset: PyPSA's own export, and beside it what that drops or fails on."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from pandas.api.types import infer_dtype

from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.periods import periods_of
from pypsa_ocd.errors import quiet
from pypsa_ocd.io.json_values import decode, decode_column, encode, is_text

_TYPES = ("LineType", "TransformerType")
_OWN_DATA, _POINTS = "own_data", "_breakpoint"
# A name that netCDF takes, and PyPSA does not mistake for a series, a curve or an index.
_EXPORTABLE = re.compile(r"(?!t_|pw_|(\w*_)?i\Z|name\Z|scenario\Z)[A-Za-z]\w{0,199}", re.ASCII)


def pack_network(n: pypsa.Network) -> xr.Dataset:
    """Store a network so that PyPSA can open it, and `unpack_network` finds all of it again."""
    with quiet():
        copy = subset(n)
        copy.name = str(n.name or "").encode(errors="replace").decode()  # it may be a file's name
        changed = {component: _changed_types(copy, component) for component in _TYPES}
        own = {c.name: _take_own_data(c) for c in copy.components}
        curves = {name: curve for c in copy.components for name, curve in _take_curves(c).items()}
        for component in _TYPES:
            _add_standard_types(copy.c[component])
        data = copy.export_to_netcdf()
    for c in copy.components:
        data = _with_default_series(data, c)
    extras: dict[str, Any] = {"components": {name: kept for name, kept in own.items() if kept}}
    times = n.snapshots.get_level_values(-1)
    if not (_is_numeric(times) or is_text(times) or times.dtype.kind == "M"):
        extras["snapshots"] = _encoded(times)
        data[f"snapshots_{times.name}"] = "snapshots", np.array(list(map(ascii, times)), object)
    if any(extras.values()):
        data[_OWN_DATA] = (), np.array(json.dumps(extras), object)
    return data.assign(curves).assign_attrs(changed_types=json.dumps(changed))


def unpack_network(data: xr.Dataset) -> pypsa.Network:
    """Undo `pack_network`, or read a file that PyPSA wrote."""
    extras = json.loads(data[_OWN_DATA].item()) if _OWN_DATA in data else {}
    curves = [name for name in data.data_vars if f"{name}{_POINTS}" in data.dims]
    # PyPSA would ask GitHub for its latest release, from every worker that opens a file.
    with quiet(), pypsa.option_context("general.allow_network_requests", False):
        n = pypsa.Network()
        n.import_from_netcdf(data.drop_vars(curves))
    if "snapshots" in extras:
        times = pd.Index(decode_column(*extras["snapshots"]), name="snapshot")
        pairs = pd.MultiIndex.from_arrays([periods_of(n), times], names=["period", "timestep"])
        _rename_snapshots(n, pairs if n.has_periods else times)
    for component, changed in json.loads(data.attrs.get("changed_types", "{}")).items():
        if changed:
            n.c[component].static.update(pd.DataFrame.from_dict(changed, "index"))
    for component, own in extras.get("components", {}).items():
        _restore_own_data(n.c[component], own)
    for name in curves:
        list_name, _, attr = name.partition("_pw_")
        n.c[list_name].piecewise[attr] = _curve_table(data[name])
    return n


def _is_numeric(values: pd.Index | pd.Series) -> bool:
    dtype = values.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8


def _encoded(values: pd.Index | pd.Series) -> tuple[list[Any], str]:
    return list(map(encode, values)), str(values.dtype)


def _take_own_data(c: pypsa.Components) -> dict[str, Any]:
    """Remove the columns and series that PyPSA's export would not bring back, and encode them."""
    own: dict[str, Any] = {}
    known = c.defaults.index[c.defaults.static]
    for attr, column in list(c.static.items()) if len(c.static) else ():
        if attr in known and c.defaults.type[attr] == "string":
            column = c.static[attr] = column.fillna("")
        # A column that is named like an output, such as "status", would be read as that series.
        is_named_well = attr in known or (
            _EXPORTABLE.fullmatch(attr) and attr not in c.defaults.index
        )
        if not (is_named_well and (_is_numeric(column) or is_text(column))):
            own.setdefault("names", list(map(str, c.static.index)))
            own.setdefault("static", {})[attr] = _encoded(c.static.pop(attr))
    for attr, table in list(c.dynamic.items()):
        is_named_well = isinstance(attr, str) and bool(_EXPORTABLE.fullmatch(attr))
        is_numeric = infer_dtype(table.to_numpy()) in ("floating", "integer", "boolean")
        if not (table.empty or (is_named_well and is_numeric)):
            columns = {name: _encoded(column) for name, column in c.dynamic.pop(attr).items()}
            own.setdefault("dynamic", []).append([encode(attr), columns])
    return own


def _restore_own_data(c: pypsa.Components, own: dict[str, Any]) -> None:
    for attr, stored in own.get("static", {}).items():
        c.static[attr] = decode_column(*stored).set_axis(own["names"])
    for attr, columns in own.get("dynamic", []):
        table = pd.DataFrame({name: decode_column(*stored) for name, stored in columns.items()})
        c.dynamic[decode(attr)] = table.set_axis(c.snapshots).rename_axis(columns="name")


def _rename_snapshots(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Give the snapshots other labels. `set_snapshots` alone would empty the series."""
    weightings = n.snapshot_weightings.set_axis(snapshots)
    series = [(c, attr, table) for c in n.components for attr, table in c.dynamic.items()]
    n.set_snapshots(snapshots)
    n.snapshot_weightings = weightings
    for c, attr, table in series:
        c.dynamic[attr] = table.set_axis(n.snapshots)


def _take_curves(c: pypsa.Components) -> dict[str, xr.DataArray]:
    """Remove the piecewise curves, and return them in PyPSA's layout.

    Each gets its own dimension of breakpoints. PyPSA's export cuts all to the length of the first.
    """
    curves = {}
    for attr, table in list(c.piecewise.items()):
        if not table.empty:
            name, levels = f"{c.list_name}_pw_{attr}", [table.columns.unique(i) for i in (0, 1)]
            values = table.reindex(columns=pd.MultiIndex.from_product(levels)).to_numpy(float)
            labels = [np.arange(len(table)), *(level.to_numpy(object) for level in levels)]
            dims = f"{name}{_POINTS}", f"{name}_i", f"{name}_attr_i"
            curves[name] = xr.DataArray(values.reshape([*map(len, labels)]), labels, dims)
            c.piecewise[attr] = table.iloc[:0, :0]
    return curves


def _curve_table(curves: xr.DataArray) -> pd.DataFrame:
    levels = [pd.Index(curves[dim].to_numpy(), object) for dim in curves.dims[1:]]
    columns = pd.MultiIndex.from_product(levels, names=["name", "attribute"])
    table = pd.DataFrame(curves.to_numpy().reshape(len(curves), -1), columns=columns)
    return table.rename_axis("breakpoint")


def _with_default_series(data: xr.Dataset, c: pypsa.Components) -> xr.Dataset:
    """Put back the series that equal the default. Without them, the static value would apply."""
    for attr, table in c.dynamic.items():
        name = f"{c.list_name}_t_{attr}"
        if table.shape[1] > data.sizes.get(f"{name}_i", 0):
            coords = {f"{name}_i": table.columns.to_numpy(object)}
            values = xr.DataArray(table.to_numpy(), coords, ("snapshots", f"{name}_i"))
            data = data.drop_vars([name, f"{name}_i"], errors="ignore").assign({name: values})
    return data


def _changed_types(n: pypsa.Network, component: str) -> dict[str, dict[str, float]]:
    """Return the standard types that a user has edited, which PyPSA drops with the others."""
    standard = n.c[component].standard_types.select_dtypes("number")
    types = n.c[component].static.reindex_like(standard).dropna(how="all")
    differs = types != standard.loc[types.index].fillna(types)
    return types[differs.where(types.notna(), False).any(axis=1)].to_dict("index")


def _add_standard_types(c: pypsa.Components) -> None:
    """Add rows for the standard types that a network lacks. PyPSA's export insists on them."""
    if len(missing := c.standard_types.index.difference(c.static.index)):
        c.static = c.static.reindex(c.static.index.append(missing).rename("name"))
