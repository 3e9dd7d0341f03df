"""Writing what a long run found, so that neither it nor an input is lost."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryFile

from pypsa_ocd.errors import InputError


def check_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[Path | None], folders: Iterable[str] = ()
) -> None:
    """Refuse outputs, by flag, that cannot be written or would replace an input or each other.

    Those of the flags in `folders` are folders, and the others files.
    """
    taken = [(path.expanduser(), "the input") for path in inputs if path]
    for flag, given in ((flag, path) for flag, path in outputs.items() if path):
        path = given.expanduser()
        for other, whose in taken:
            if _is_same(path, other) or (
                path.exists()
                and _is_same(path.parent, other)
                and whose == "the input"
                and path.suffix.lower() == ".csv"
            ):
                raise InputError(
                    f"{flag} {given} would overwrite {whose} '{other}'. Choose another path."
                )
        if path.exists() and path.is_dir() != (flag in folders):
            kinds = ("file", "folder") if flag in folders else ("folder", "file")
            raise InputError(f"{flag} {given} is a {kinds[0]}, but a {kinds[1]} is to be written.")
        _check_writable(flag, given, path if flag in folders else path.parent)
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


def _check_writable(flag: str, given: Path, folder: Path) -> None:
    try:
        nearest = next(
            own for own in (folder.absolute(), *folder.absolute().parents) if own.exists()
        )
        with TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(f"{flag} {given} cannot be written: {error.strerror}.") from error
