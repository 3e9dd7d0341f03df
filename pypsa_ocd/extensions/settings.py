"""The one declaration of an extension's keywords, flags and stored form."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Self


@dataclass(frozen=True)
class Settings:
    """Each field is a keyword of `clear`, and a key in stored files. Its default means "off".

    A field with `compare=False` is inner state instead.
    """

    flags: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # with the arguments for argparse
    weighs_whole_period: ClassVar[bool] = False  # so that all snapshots must be solved at once
    is_redispatched: ClassVar[bool] = False  # the schedule then knows no scenario

    @property
    def is_on(self) -> bool:
        """Whether any setting differs from its default."""
        return self != type(self)()

    @property
    def window(self) -> tuple[int, int] | None:
        """The length and overlap of the windows that it wants cleared in turn, if any."""
        return None

    def keywords(self) -> dict[str, Any]:
        """Return the settings by keyword."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.compare}

    def describe(self) -> str:
        """Say in a few words what is set, as the keywords of `clear`."""
        defaults = type(self)().keywords()
        return ", ".join(f"{k}={v!r}" for k, v in self.keywords().items() if v != defaults[k])

    @classmethod
    def from_flags(cls, given: dict[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
        """Turn the flags that were given into keywords. By default they have the same names.

        `market` holds the "network", its "areas", and the "dayfirst", "decimal" and "encoding"
        of files.
        """
        return given

    def stored(self) -> dict[str, Any]:
        """Return the settings as JSON can hold them."""
        return {name: value for name, value in asdict(self).items() if name in self.keywords()}

    def restored(self, stored: Mapping[str, Any]) -> Self:
        """Take its own settings from the stored form of all."""
        return replace(self, **{name: stored[name] for name in self.keywords() if name in stored})

    def public(self) -> Self:
        """Leave out what an area keeps to itself. All areas must agree on the rest."""
        return self

    def within(self, n: Any) -> Self:
        """Keep what concerns a part of the network."""
        return self

    def joined(self, parts: Sequence[Self]) -> Self:
        """Undo `within`, given the settings of all parts."""
        return self
