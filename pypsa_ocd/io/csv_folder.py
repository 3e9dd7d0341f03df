"""A folder of CSV tables that holds one run, beside any files of the user's own."""

import codecs
import csv
import hashlib
from collections.abc import Callable, Iterable, Mapping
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

    A file that was edited since, or that no list names, stays. If `is_table` takes its name for a
    table's, a warning says so.
    """
    refuse_foreign_files(folder, tables)
    earlier = _listed_files(folder)
    with ExitStack() as stack:
        checksums = {}
        for name, table in tables.items():
            draft = stack.enter_context(atomically(folder / name))
            table.to_csv(draft, encoding=_ENCODING)
            checksums[name] = _checksum(draft)
        contents = pd.Series(checksums, name="sha256").rename_axis("file")
        contents.to_csv(stack.enter_context(atomically(folder / _LIST)), encoding=_ENCODING)
    kept = []
    try:
        for path in sorted(path for path in folder.iterdir() if path.name not in (*tables, _LIST)):
            if path.name in earlier and path.is_file() and _checksum(path) == earlier[path.name]:
                path.unlink()
            elif is_table(path.name) and starts_with(path, codecs.BOM_UTF8):
                kept.append(path.name)
    except OSError as error:
        raise unwritable(error.filename or folder, error) from error
    if kept:
        warn(f"In '{folder}', {listed(kept)} is not from this run. It may be yours, so it stays.")


def refuse_foreign_files(folder: Path, names: Iterable[str]) -> None:
    """Refuse to replace a file that no earlier run has written.

    Earlier releases kept no list of their files, so those are known by their byte-order mark.
    """
    earlier = _listed_files(folder)
    for path in (folder / name for name in names):
        is_ours = path.name in earlier if earlier else starts_with(path, codecs.BOM_UTF8)
        if not is_ours and path.exists():
            raise InputError(
                f"'{path}' would be replaced, but is no table of an earlier run. Move it, or "
                "choose another folder."
            )


def _listed_files(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, KeyError, csv.Error):
        rows = csv.DictReader((folder / _LIST).read_text(_ENCODING).splitlines())
        return {row["file"]: row["sha256"] for row in rows}
    return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
