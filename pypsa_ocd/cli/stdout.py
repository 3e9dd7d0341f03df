"""Keeping stdout for a command's answer, whatever a solver or another library prints."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

_STDOUT, _STDERR = 1, 2


@contextmanager
def answering() -> Iterator[list[str]]:
    """Send all that is printed to stderr. Yield a list, whose texts go to stdout at the end.

    They do so after an error too. Compiled libraries write to the file descriptor, not to
    `sys.stdout`, so both are redirected.
    """
    answer: list[str] = []
    try:
        with ExitStack() as stack:
            _flush()
            with suppress(OSError):  # either may be closed
                saved = os.dup(_STDOUT)
                stack.callback(os.close, saved)
                stack.callback(os.dup2, saved, _STDOUT)
                os.dup2(_STDERR, _STDOUT)
            stack.callback(_flush)
            stack.enter_context(redirect_stdout(sys.stderr))
            yield answer
    finally:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        for text in answer:
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _flush() -> None:
    """Empty Python's and C's buffers, so that their text goes where the descriptor points now."""
    for stream in (sys.stdout, sys.__stdout__):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    with suppress(AttributeError, OSError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
