"""Networks from files."""

from pathlib import Path

import pypsa

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.netcdf import read_groups, unpack_network
from pypsa_ocd.inputs.networks import quiet
from pypsa_ocd.inputs.readers.csv_folder import read_csv_folder
from pypsa_ocd.inputs.readers.matpower import read_matpower
from pypsa_ocd.inputs.readers.text import existing


def read_network(path: str | Path) -> pypsa.Network:
    """Read PyPSA's netCDF or CSV folder, or a MATPOWER `.m` file with MatACDC's DC tables."""
    path = existing(path)
    if path.suffix.lower() == ".m" and path.is_file():
        return read_matpower(path)
    if not path.is_dir() and path.suffix.lower() not in (".nc", ".nc4", ".netcdf"):
        raise InputError(
            f"'{path}' is no network file that can be read. Give a PyPSA .nc file or CSV folder, "
            "or a MATPOWER .m file."
        )
    try:
        with quiet():
            n = read_csv_folder(path) if path.is_dir() else _read_netcdf(path)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, OSError) as error:
        raise InputError(f"PyPSA cannot read '{path}': {error}") from error
    if n.buses.empty:
        raise InputError(f"'{path}' holds no buses.")
    return n


def _read_netcdf(path: Path) -> pypsa.Network:
    root = read_groups(path)["/"]
    if "buses_i" not in root.coords:
        raise InputError(f"'{path}' is no PyPSA network. Open a saved result with load().")
    return unpack_network(root)
