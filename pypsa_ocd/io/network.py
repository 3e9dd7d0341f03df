"""Networks from files."""

from importlib.util import find_spec
from pathlib import Path

import pypsa

from pypsa_ocd.errors import InputError, quiet
from pypsa_ocd.io.matpower import read_matpower
from pypsa_ocd.io.netcdf import read_groups, unpack_network
from pypsa_ocd.io.network_tables import read_csv_folder, read_excel
from pypsa_ocd.io.text import existing


def read_network(
    path: str | Path, *, dayfirst: bool | None = None, encoding: str | None = None
) -> pypsa.Network:
    """Read a network from PyPSA's netCDF, HDF5, Excel or CSV folder, or MATPOWER's `.m` or `.mat`.

    `dayfirst` and `encoding` apply to CSV and Excel files, as in `read_scenarios`.
    """
    path = existing(path)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in (".m", ".mat"):
        return read_matpower(path)
    try:
        with quiet():
            if path.is_dir():
                n = read_csv_folder(path, dayfirst, encoding)
            elif suffix in (".xlsx", ".xlsm", ".xls"):
                n = read_excel(path, dayfirst)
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
    return unpack_network(root)


def _read_hdf5(path: Path) -> pypsa.Network:
    if find_spec("tables") is None:
        raise InputError(f"Reading '{path}' needs the package 'tables': pip install tables.")
    n = pypsa.Network()
    n.import_from_hdf5(path)
    return n
