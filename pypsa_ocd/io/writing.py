"""Writing files: whole or not at all, and with errors that name the file and the cause."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pypsa_ocd.errors import InputError

_PROBE_BYTES = 2**22  # more than a library's failed write is likely to have left free


@contextmanager
def atomically(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only if the writing succeeds.

    A link at `path` is replaced itself, so the file that it shares with another name stays.
    """
    path = Path(path).expanduser()
    draft = path.parent / f".{uuid.uuid4().hex}{path.suffix}"
    try:
        if path.exists() and not path.is_file():
            raise OSError("it is a folder" if path.is_dir() else "it is no regular file")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
        except Exception as error:
            if not isinstance(error, InputError):
                _probe(draft)
            raise
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _probe(draft: Path) -> None:
    """Raise the system's own error if a file cannot grow. HDF5 and lxml hide it behind theirs."""
    with draft.open("ab") as file:
        file.write(os.urandom(_PROBE_BYTES))
        file.flush()
        os.fsync(file.fileno())


def unwritable(path: str | Path, error: OSError) -> InputError:
    """Return the error for a file that cannot be written."""
    return InputError(f"'{path}' cannot be written: {error.strerror or error}.")


def starts_with(path: Path, head: bytes) -> bool:
    """Tell whether a file can be read, and begins with these bytes."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(head)) == head
    return False


class LogFile(io.TextIOWrapper):
    """A text file that grows during a run. The first write that fails raises, and is the last."""

    def __init__(self, path: Path, append: bool = False) -> None:
        try:
            super().__init__(
                path.open("ab" if append else "wb"), encoding="utf-8", line_buffering=True
            )
        except OSError as error:
            raise unwritable(path, error) from error

    def write(self, text: str) -> int:
        try:
            return 0 if self.closed else super().write(text)
        except OSError as error:
            with suppress(OSError):
                self.close()
            raise unwritable(self.name, error) from error
