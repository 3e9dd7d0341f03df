"""The errors and warnings that users meet."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from traceback import extract_stack
from typing import Any

_NAMES_SHOWN = 5


class InputError(ValueError):
    """The network, the scenarios or a setting cannot be cleared as given."""

    result: Any = None  # of the windows before the one that failed


class InfeasibleError(RuntimeError):
    """No dispatch meets every constraint."""

    result: Any = None  # of the windows before the one that failed


class AreaLostError(RuntimeError):
    """No worker that may hold an area is there."""


class ConvergenceWarning(UserWarning):
    """A method stopped short of its tolerance."""


def listed(names: Iterable[object]) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [f"'{name}'" for name in names]
    rest = len(quoted) - _NAMES_SHOWN
    return ", ".join(quoted[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the line of the user's code that called the package."""
    package = Path(__file__).parent
    inside = [Path(frame.filename).is_relative_to(package) for frame in extract_stack()]
    warnings.warn(message, category, stacklevel=len(inside) - inside.index(True) + 1)


# Log levels and warning filters belong to the whole process, so threads take turns.
_QUIET = RLock()


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back PyPSA's and linopy's logs, and notices meant for their own callers."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy")]
    with _QUIET, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        levels = [logger.level for logger in loggers]
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
