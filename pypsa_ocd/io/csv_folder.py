"""A folder of CSV tables that holds one run, beside any files of the user's own."""

import codecs
import csv
import hashlib
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd

from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.io.writing import atomically, starts_with, unwritable

_LIST = "run.files.csv"  # the name and checksum of each table that was written
_ENCODING = "utf-8-sig"  # Excel takes a file for UTF-8 only if it has the byte-order mark


def write_tables(
    tables: Mapping[str, pd.DataFrame], folder: Path, is_table: Callable[[str], bool]
) -> None:
    """Write tables by file name, all or none, and remove those that an earlier run left.

    One that may have been edited since stays, with a warning. `is_table` tells by name which files
    an earlier release may have left.
    """
    refuse_foreign_files(folder, tables)
    try:
        earlier = _earlier_tables(folder, is_table)
        stale = {name: checksum for name, checksum in earlier.items() if name not in tables}
        kept = {name: old for name, old in stale.items() if _checksum(folder / name) != old}
        with ExitStack() as stack:
            checksums = dict(kept)  # so that a later run may replace them
            for name, table in tables.items():
                draft = stack.enter_context(atomically(folder / name))
                table.to_csv(draft, encoding=_ENCODING, errors="replace")
                checksums[name] = _checksum(draft)
            contents = pd.Series(checksums, name="sha256").rename_axis("file")
            contents.to_csv(stack.enter_context(atomically(folder / _LIST)), encoding=_ENCODING)
        for name in stale.keys() - kept.keys():
            (folder / name).unlink()
    except OSError as error:
        raise unwritable(error.filename or folder, error) from error
    if kept:
        warn(f"In '{folder}', {listed(kept)} is not from this run. It may be edited, so it stays.")


def refuse_foreign_files(folder: Path, names: Collection[str]) -> None:
    """Refuse to replace a file that no earlier run has written."""
    earlier = _earlier_tables(folder, names.__contains__)
    for name in names:
        if name not in earlier and (folder / name).exists():
            raise InputError(
                f"'{folder / name}' would be replaced, but is no table of an earlier run. Move it, "
                "or choose another folder."
            )


def _earlier_tables(folder: Path, is_table: Callable[[str], bool]) -> dict[str, str]:
    """Return the tables that earlier runs have left, each with its checksum when written.

    Earlier releases kept no list. Their folder is known by its `costs.csv`, and their tables by
    name and byte-order mark.
    """
    files = {path.name: path for path in sorted(folder.glob("*.csv")) if path.is_file()}
    with suppress(OSError, ValueError, KeyError, csv.Error):
        rows = csv.DictReader((folder / _LIST).read_text(_ENCODING).splitlines())
        return {row["file"]: row["sha256"] for row in rows if row["file"] in files}
    if not starts_with(folder / "costs.csv", codecs.BOM_UTF8 + b"area,"):
        return {}
    marked = (name for name, path in files.items() if starts_with(path, codecs.BOM_UTF8))
    return dict.fromkeys(filter(is_table, marked), "")


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
