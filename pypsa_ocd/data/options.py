"""The options of a case, and checks of the numbers that users set."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self, TypeVar

from pypsa_ocd.data.spans import Span, spans
from pypsa_ocd.errors import InputError

Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Options:
    """All `extensions` with their settings, the outermost first. Iterating yields those in use.

    `extensions.base.Extension` describes what the lower layers may call on each.
    """

    extensions: tuple[Any, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        return (extension for extension in self.extensions if extension.is_on)

    def __reversed__(self) -> Iterator[Any]:
        return reversed([*self])

    @property
    def window(self) -> tuple[int, int] | None:
        """The length and overlap of the windows in which snapshots are cleared in turn, if any."""
        return next((extension.window for extension in self if extension.window), None)

    @property
    def couple_snapshots(self) -> bool:
        """Whether any extension couples the snapshots."""
        return bool(self.window) or any(extension.weighs_whole_period for extension in self)

    @property
    def is_redispatched(self) -> bool:
        """Whether the schedule comes from an auction and redispatch, and so knows no scenario."""
        return any(extension.is_redispatched for extension in self)

    def spans(self, count: int, length: int) -> list[Span]:
        """Cut snapshots into the spans that are solved in turn: windows, or else of this length."""
        windows = (extension.spans(count) for extension in self if extension.window)
        return next(windows, None) or spans(count, length)

    def get(self, kind: type[Kind]) -> Kind:
        """Return the settings of one extension."""
        return next(extension for extension in self.extensions if isinstance(extension, kind))

    def keywords(self) -> dict[str, Any]:
        """Return all settings as the keywords of `clear`."""
        return {k: v for extension in self.extensions for k, v in extension.keywords().items()}

    def described(self) -> list[str]:
        """Name each option that is in use, with its settings."""
        return [text for extension in self if (text := extension.describe())]

    def with_keywords(self, keywords: Mapping[str, Any]) -> Self:
        """Change some settings."""
        for name in keywords.keys() - self.keywords().keys():
            raise TypeError(f"got an unexpected keyword argument '{name}'")

        def updated(extension: Any) -> Any:
            changes = {name: keywords[name] for name in extension.keywords() if name in keywords}
            return replace(extension, **changes)

        return type(self)(tuple(map(updated, self.extensions)))

    def with_extension(self, new: Any) -> Self:
        """Replace the extension of the same class."""
        return type(self)(tuple(new if type(e) is type(new) else e for e in self.extensions))

    def map(self, change: Callable[[Any], Any]) -> Self:
        """Change each extension that is in use."""
        return type(self)(tuple(change(e) if e.is_on else e for e in self.extensions))

    def stored(self) -> dict[str, Any]:
        """Return all settings as JSON can hold them."""
        return {k: v for extension in self.extensions for k, v in extension.stored().items()}

    def restored(self, stored: Mapping[str, Any]) -> Self:
        """Undo `stored`. What an older file lacks keeps its present value."""
        return type(self)(tuple(extension.restored(stored) for extension in self.extensions))


def check_count(name: str, count: int, least: int = 1) -> int:
    """Return a setting as an int, and refuse it unless it is an integer ≥ `least`."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {count!r}.")
    return int(count)


def check_voll(voll: float) -> None:
    """Refuse a value of lost load that makes shedding free or undefined."""
    if not isinstance(voll, Real) or not float(voll) > 0:
        raise InputError(f"voll must be a positive cost per MWh, or infinite, but is {voll!r}.")


def check_positive(name: str, value: object) -> float:
    """Return a setting as a float, and refuse it unless it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, but is {value!r}.")
    return float(value)
