"""An area's case as a folder of files. docs/files.md describes the format."""

import json
import math
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from pypsa_ocd.areas.ties import check_ties
from pypsa_ocd.data.case import Case, prepare
from pypsa_ocd.data.options import Options
from pypsa_ocd.errors import InputError
from pypsa_ocd.io import netcdf
from pypsa_ocd.io.text import existing, read_text

FORMAT, VERSION = "pypsa-ocd area", 3
_MANIFEST, _NETWORK, _SCENARIOS = "area.json", "network.nc", "scenarios.nc"


def write_area(case: Case, parent: Path) -> Path:
    """Write an area's files into a folder of its own, and return that."""
    folder = parent / quote(str(case.area), safe=" ").replace(".", "%2E")
    manifest = {
        "format": FORMAT,
        "format_version": VERSION,
        "area": case.area,
        "voll": case.voll if math.isfinite(case.voll) else "inf",
        "electric_carriers": case.electric_carriers,
        "rules": case.options.stored(),
    }
    # The manifest is deleted first and written last, so that a half-written folder is never read.
    if (folder / _MANIFEST).exists():
        (folder / _MANIFEST).unlink()
    netcdf.write_groups(folder / _NETWORK, {"/": netcdf.pack_network(case.network)})
    netcdf.write_groups(folder / _SCENARIOS, netcdf.pack_uncertainty(case.uncertainty))
    with netcdf.atomically(folder / _MANIFEST) as draft:
        draft.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
    return folder


def read_area(folder: Path, area: str, defaults: Options) -> Case:
    """Read and check the files of the area that is expected in a folder."""
    path = existing(existing(folder) / _MANIFEST)
    try:
        manifest = json.loads(read_text(path))
        netcdf.check_version(path, manifest["format_version"], VERSION)
        if manifest["area"] != area:
            raise InputError(f"'{folder}' holds area '{manifest['area']}', not '{area}'.")
        network = netcdf.unpack_network(netcdf.read_groups(path.with_name(_NETWORK))["/"])
        voll, carriers = float(manifest["voll"]), manifest["electric_carriers"]
        case = prepare(network, voll=voll, electric_carriers=carriers)
        options = defaults.restored(manifest.get("rules", {}))
        groups = netcdf.read_groups(path.with_name(_SCENARIOS))
        uncertainty = netcdf.unpack_uncertainty(groups, case.network.snapshots)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The files of area '{area}' in '{folder}' are damaged, or its scenarios and snapshots "
            f"do not belong together ({error!r}). Write them again with split()."
        ) from error
    check_ties(case.network)
    case = replace(case, uncertainty=uncertainty.within(case.network), apart=(area,))
    return case.with_options(options)
