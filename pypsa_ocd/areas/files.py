"""An area's case as a folder of files. docs/files.md describes the format."""

import json
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote
from zlib import crc32

from pypsa_ocd.areas.ties import check_ties
from pypsa_ocd.data.case import Case, prepare
from pypsa_ocd.data.options import Options
from pypsa_ocd.errors import InputError
from pypsa_ocd.io import netcdf
from pypsa_ocd.io.text import existing, read_text
from pypsa_ocd.io.writing import atomically, unwritable

FORMAT, VERSION = "pypsa-ocd area", 3
_MANIFEST, _NETWORK, _SCENARIOS = "area.json", "network.nc", "scenarios.nc"
RESULT_FILE = "result.nc"
_FILES = (RESULT_FILE, _NETWORK, _SCENARIOS, _MANIFEST)  # the manifest is the last to be removed
_LONGEST_NAME = 255  # bytes; most file systems allow no more


def write_areas(
    areas: Iterable[str], case_of: Callable[[str], Case], parent: Path, is_whole: bool
) -> dict[str, Path]:
    """Write each area's files into a folder of its own, and return those by area.

    An area's earlier result is removed. If the areas are the whole market, so are the files of any
    other area in `parent`. A file that `split` did not write is never touched.
    """
    folders = {area: parent / _folder_name(area) for area in areas}
    try:
        for folder in folders.values():
            _refuse_foreign_files(folder)
        # A folder counts as unfinished until its last file is there, so that runs never mix.
        for area, folder in folders.items():
            _write_manifest(folder, area, {"unfinished": True})
            (folder / RESULT_FILE).unlink(missing_ok=True)
        for area, folder in folders.items():
            _write_area(case_of(area), folder)
        for folder in _area_folders(parent) if is_whole else ():
            if folder not in folders.values() and not folder.is_symlink():
                _remove(folder)
    except OSError as error:
        raise unwritable(error.filename or parent, error) from error
    return folders


def earlier_files(parent: Path, only: str | None) -> list[Path]:
    """Return the files of an earlier `split` that another into `parent` may replace or remove."""
    folders = [parent / _folder_name(only)] if only else _area_folders(parent)
    return [folder / name for folder in folders for name in _FILES]


def _folder_name(area: str) -> str:
    name = quote(area, safe=" ", errors="surrogatepass").replace(".", "%2E")
    return name if len(name) <= _LONGEST_NAME else f"{name[:200]}~{crc32(name.encode()):08x}"


def _area_in(folder: Path) -> str | None:
    """Return the area whose files `split` has written into a folder, if any."""
    with suppress(ValueError, KeyError, TypeError):
        manifest = json.loads(read_text(folder / _MANIFEST))
        return str(manifest["area"]) if manifest["format"] == FORMAT else None
    return None


def _area_folders(parent: Path) -> list[Path]:
    """Return the folders that `split` has made. One with another name is a user's copy."""
    areas = {path.parent: _area_in(path.parent) for path in parent.glob(f"*/{_MANIFEST}")}
    return [folder for folder, area in areas.items() if area and folder.name == _folder_name(area)]


def _refuse_foreign_files(folder: Path) -> None:
    for path in (folder / name for name in _FILES) if _area_in(folder) is None else ():
        if path.exists():
            raise InputError(
                f"'{path}' would be replaced, but is no file of an earlier split. Move it, or "
                "choose another folder."
            )


def _remove(folder: Path) -> None:
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    if not any(folder.iterdir()):
        folder.rmdir()


def _write_area(case: Case, folder: Path) -> None:
    netcdf.write_groups(folder / _NETWORK, {"/": netcdf.pack_network(case.network)})
    netcdf.write_groups(folder / _SCENARIOS, netcdf.pack_uncertainty(case.uncertainty))
    terms = {
        "voll": case.voll if math.isfinite(case.voll) else "inf",
        "electric_carriers": case.electric_carriers,
        "rules": case.options.stored(),
    }
    _write_manifest(folder, str(case.area), terms)


def _write_manifest(folder: Path, area: str, content: dict[str, Any]) -> None:
    manifest = {"format": FORMAT, "format_version": VERSION, "area": area, **content}
    with atomically(folder / _MANIFEST) as draft:
        draft.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")


def read_area(folder: Path, area: str, defaults: Options) -> Case:
    """Read and check the files of the area that is expected in a folder."""
    path = existing(existing(folder) / _MANIFEST)
    try:
        manifest = json.loads(read_text(path))
        netcdf.check_version(path, manifest["format_version"], VERSION)
        if manifest["area"] != area:
            raise InputError(f"'{folder}' holds area '{manifest['area']}', not '{area}'.")
        if "unfinished" in manifest:
            raise InputError(f"The files in '{folder}' are unfinished. Write them with split().")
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
