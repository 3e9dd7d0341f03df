"""Networks from files."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pypsa

from pypsa_ocd.errors import InputError, quiet
from pypsa_ocd.io.blanks import warn_about_filled
from pypsa_ocd.io.decimals import check_decimal
from pypsa_ocd.io.matpower import read_matpower
from pypsa_ocd.io.netcdf import read_groups, unpack_network
from pypsa_ocd.io.network_tables import read_csv_folder, read_excel
from pypsa_ocd.io.text import existing


def read_network(
    path: str | Path,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pypsa.Network:
    """Read a network from a file or a folder.

    Parameters
    ----------
    path
        PyPSA's netCDF, HDF5 or Excel file or its CSV folder, or MATPOWER's `.m` or `.mat` file. An
        empty cell takes PyPSA's default, with a warning.
    dayfirst, decimal, encoding
        For CSV and Excel files, as in `read_scenarios`.

    Examples
    --------
    >>> clear(read_network("case118.m"))
    """
    path = existing(path)
    check_decimal(decimal)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in (".m", ".mat"):
        return read_matpower(path)
    try:
        with quiet():
            if path.is_dir():
                n = read_csv_folder(path, dayfirst, decimal, encoding)
            elif suffix in (".xlsx", ".xlsm", ".xls"):
                n = read_excel(path, dayfirst, decimal)
            elif suffix in (".nc", ".nc4", ".netcdf"):
                n = _read_netcdf(path)
            elif suffix in (".h5", ".hdf5", ".hdf"):
                n = _read_hdf5(path)
            else:
                raise InputError(
                    f"'{path}' is no network file that can be read. Give PyPSA's .nc, .h5, .xlsx "
                    "or CSV folder, or MATPOWER's .m or .mat."
                )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, OSError, RuntimeError) as error:
        raise InputError(f"PyPSA cannot read '{path}': {error}") from error
    if n.buses.empty:
        raise InputError(f"'{path}' holds no buses.")
    return n


def _read_netcdf(path: Path) -> pypsa.Network:
    root = read_groups(path)["/"]
    if "buses_i" not in root.coords:
        raise InputError(
            f"'{path}' is no PyPSA network. Open a saved result with load(), or pypsa-ocd report."
        )
    n = unpack_network(root)
    for c in n.components:
        if (index := f"{c.list_name}_i") in root.coords:
            prefix = f"{c.list_name}_"
            stored = {str(name): v for name, v in root.data_vars.items() if index in v.dims}
            columns = {name.removeprefix(prefix): v.to_series() for name, v in stored.items()}
            warn_about_filled(n, c.name, columns, f"'{path}'")
    return n


def _read_hdf5(path: Path) -> pypsa.Network:
    if find_spec("tables") is None:
        raise InputError(f"Reading '{path}' needs the package 'tables': pip install tables.")
    n = pypsa.Network()
    n.import_from_hdf5(path)
    with pd.HDFStore(path, "r") as store:
        for c in n.components:
            if f"/{c.list_name}" in store and "name" in (table := store[c.list_name]):
                warn_about_filled(n, c.name, dict(table.set_index("name")), f"'{path}'")
    return n
