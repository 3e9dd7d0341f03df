"""Output paths: checked before a long run, so that no result is lost and no input overwritten."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryFile

from pypsa_ocd.errors import InputError


def check_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[Path | None], folders: Iterable[str] = ()
) -> None:
    """Refuse outputs, by flag, that cannot be written or would replace an input or each other.

    `folders` lists the flags whose output is a folder. The others write a file.
    """
    taken = [(path.expanduser(), "the input") for path in inputs if path]
    for flag, given in ((flag, path) for flag, path in outputs.items() if path):
        path = given.expanduser()
        is_old_csv = path.suffix.lower() == ".csv" and path.exists()
        for other, owner in taken:
            in_input_folder = is_old_csv and owner == "the input" and _is_same(path.parent, other)
            if _is_same(path, other) or in_input_folder:
                clash = f"{flag} {given} would overwrite {owner} '{other}'"
                raise InputError(f"{clash}. Choose another path.")
        if path.exists() and path.is_dir() != (flag in folders):
            kinds = ("file", "folder") if flag in folders else ("folder", "file")
            raise InputError(f"{flag} {given} is a {kinds[0]}, but a {kinds[1]} is to be written.")
        folder = (path if flag in folders else path.parent).absolute()
        try:
            nearest = next(parent for parent in (folder, *folder.parents) if parent.exists())
            TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"{flag} {given} cannot be written: {error.strerror}.") from error
        taken.append((path, flag))


def write_all(writers: Mapping[Path, Callable[[Path], None]]) -> None:
    """Write every output that can be written, and then raise for those that could not."""
    failures: list[Exception] = []
    for path, write in writers.items():
        try:
            write(path)
        except Exception as error:
            failures.append(error)
    if len(failures) > 1:
        raise InputError(" ".join(map(str, failures))) from failures[0]
    if failures:
        raise failures[0]


def _is_same(one: Path, other: Path) -> bool:
    both_exist = one.exists() and other.exists()
    return one.samefile(other) if both_exist else one.resolve() == other.resolve()
