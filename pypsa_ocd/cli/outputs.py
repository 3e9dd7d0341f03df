"""Output paths: checked before a long run, so that no result is lost and no input overwritten."""

import tempfile
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import pypsa

from pypsa_ocd.designs import option_classes
from pypsa_ocd.errors import InputError, quiet
from pypsa_ocd.extensions import EXTENSIONS
from pypsa_ocd.io.csv_folder import refuse_foreign_files
from pypsa_ocd.io.netcdf import write_groups
from pypsa_ocd.result import Result
from pypsa_ocd.results.spreadsheets import is_table_file

# Given an output folder, returns the files in it that the command may replace or remove.
FilesAtRisk = Callable[[Path], Iterable[Path]]
_OUTPUTS = ("out", "report", "solved_network")
_EXPORTS = {".nc": "save", ".xlsx": "to_excel"}
_GROUPS = (*EXTENSIONS, "auction", "redispatch")  # of the options' own tables
_IN_EVERY_RESULT = ("costs.csv", "history.csv", "capacities.csv")
_NETWORK_SUFFIXES = (".csv", ".json")  # of the files that are read from a network's folder
_GENERAL_TABLES = ("network", "snapshots", "scenarios", "investment_periods", "meta", "crs")


def check_outputs(arguments: Namespace, in_folder: FilesAtRisk | None = None) -> None:
    """Refuse outputs that cannot be written, or would replace an input or each other.

    With `in_folder`, --out is a folder. Every other output is a file.
    """
    inputs = _inputs(arguments)
    taken = [(path, f"the input '{path}'") for path in inputs]
    for name in _OUTPUTS:
        if (given := getattr(arguments, name, None)) is None:
            continue
        flag = f"--{name.replace('_', '-')}"
        path, output = given.expanduser(), f"{flag} {given}"
        at_risk = in_folder if name == "out" else None
        try:
            _check_writable(path, output, is_folder=at_risk is not None)
            targets = [path, *(at_risk(path) if at_risk else ())]
            clash = next((what for other, what in taken if _is_among(other, targets)), None)
        except OSError as error:
            raise InputError(f"{output} cannot be written: {error.strerror}.") from error
        if clash:
            raise InputError(f"{output} would overwrite {clash}. Choose another path.")
        if _is_network_table(path) and _is_among(path.parent, inputs):
            raise InputError(
                f"{output} would become a table of the network in '{path.parent}'. Choose another "
                "path."
            )
        taken += [(target, f"{flag} '{target}'") for target in targets]


def check_result_outputs(arguments: Namespace) -> None:
    """Refuse the outputs of `clear`, as `check_outputs` does."""
    out = arguments.out
    if out is None or out.suffix.lower() in _EXPORTS:
        check_outputs(arguments)
    else:
        check_outputs(arguments, _table_files)
        refuse_foreign_files(out.expanduser(), _IN_EVERY_RESULT)


def write_outputs(result: Result, arguments: Namespace) -> None:
    """Write every output that can be written, and then raise for those that could not.

    If one fails, and the result is not in a netCDF file anyway, it is saved in a new one.
    """
    exports: dict[Path, Callable[[Path], None]] = {}
    if (out := arguments.out) is not None:
        exports[out] = getattr(result, _EXPORTS.get(out.suffix.lower(), "to_csv"))
    if arguments.report is not None:
        exports[arguments.report] = result.to_html
    if arguments.solved_network is not None:
        exports[arguments.solved_network] = partial(_write_network, result)
    failures: dict[Path, Exception] = {}
    for path, export in exports.items():
        try:
            export(path)
        except Exception as error:
            failures[path] = error
    if not failures:
        return
    first, message = next(iter(failures)), _describe(failures)
    if exports.get(out) != result.save or out in failures:
        message += _save_elsewhere(result, first)
    is_foreseen = all(isinstance(error, InputError) for error in failures.values())
    raise (InputError if is_foreseen else RuntimeError)(message) from failures[first]


def _write_network(result: Result, path: Path) -> None:
    with quiet():
        write_groups(path, {"/": result.to_network(expected=True).export_to_netcdf()})


def _describe(failures: Mapping[Path, Exception]) -> str:
    return " ".join(
        str(error) if isinstance(error, InputError) else f"'{path}' was not written: {error!r}."
        for path, error in failures.items()
    )


def _save_elsewhere(result: Result, failed: Path) -> str:
    """Save a result beside an output that failed, or else on another disk. Say where it is."""
    name = f"pypsa-ocd-result-{uuid.uuid4().hex[:8]}.nc"
    for folder in (failed.expanduser().parent, Path(), None):
        with suppress(InputError, OSError):
            result.save(path := (folder or Path(tempfile.gettempdir())) / name)
            return f" The result is saved as '{path}', which load() and pypsa-ocd report open."
    return " The result could not be saved elsewhere either."


def _inputs(arguments: Namespace) -> list[Path]:
    """Return the files that a command reads. A network's folder stands for its tables too."""
    flags = {
        flag.removeprefix("--").replace("-", "_")
        for settings in option_classes("settings")
        for flag, how in settings.flags.items()
        if "FILE" in how.get("metavar", "")
    }
    paths = [
        Path(value).expanduser()
        for name, value in vars(arguments).items()
        if name not in _OUTPUTS and (isinstance(value, Path) or (value and name in flags))
    ]
    tables = [file for path in paths for file in sorted(path.glob("*"))]
    return paths + [file for file in tables if file.suffix.lower() in _NETWORK_SUFFIXES]


def _table_files(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*") if is_table_file(path.name, _GROUPS)]
    return found + [folder / name for name in _IN_EVERY_RESULT]


def _is_network_table(path: Path) -> bool:
    lists = [kind.list_name for kind in pypsa.components.types.all_components.values()]
    is_known = path.stem.casefold().partition("-")[0] in (*lists, *_GENERAL_TABLES)
    return is_known and path.suffix.lower() in _NETWORK_SUFFIXES


def _check_writable(path: Path, output: str, is_folder: bool) -> None:
    if path.exists() and not (path.is_dir() if is_folder else path.is_file()):
        found = "a folder" if path.is_dir() else "a file" if path.is_file() else "no regular file"
        wanted = "folder" if is_folder else "file"
        raise InputError(f"{output} is {found}, but a {wanted} is to be written.")
    folder = (path if is_folder else path.parent).absolute()
    nearest = next(parent for parent in (folder, *folder.parents) if parent.exists())
    tempfile.TemporaryFile(dir=nearest).close()


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    """Tell whether any of the other paths names the same file, through links too."""
    path = path.resolve()
    return any(
        path.samefile(other) if path.exists() and other.exists() else path == other
        for other in map(Path.resolve, others)
    )
