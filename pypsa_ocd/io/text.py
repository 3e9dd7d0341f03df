"""Text files in the encodings that editors and spreadsheets write."""

import codecs
from contextlib import suppress
from pathlib import Path

from pypsa_ocd.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: str | Path) -> Path:
    """Return a path with ~ expanded, and refuse it if it does not exist."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'.")
    return path


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file, with plain line ends. `encoding` is for what is not Unicode.

    One `encoding` serves all files of a run, some of which may be UTF-8. Without it, what is not
    Unicode is read as Windows-1252.
    """
    try:
        data = path.read_bytes()
        found = _encoding(data)
        is_unicode = found.startswith("utf") and not data.isascii()
        text = data.decode(found if is_unicode else encoding or found)
    except OSError as error:
        raise InputError(f"'{path}' cannot be read: {error.strerror}.") from error
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"'{path}' is no text in a known encoding ({error}). Save it as UTF-8, or name "
            "its code page (encoding=, --encoding)."
        ) from error
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"'{path}' is not a text file.")
    return text


def lacks_encoding(path: Path) -> bool:
    """Tell whether a file is not Unicode, so that its code page can only be guessed."""
    return not _encoding(path.read_bytes()).startswith("utf")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if data[:200].count(0) > len(data[:200]) // 4:  # UTF-16 without a mark
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    for name in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            data.decode(name)
            return name
    return "latin-1"  # takes any byte, so a comment in another code page does no harm
