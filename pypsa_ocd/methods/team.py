"""How a method talks to the areas, wherever they run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.solvers.programme import Solution

Message = TypeVar("Message")
Reply = TypeVar("Reply")


class Side(Protocol):
    """An area's side of a method. It alone sees the area's market."""

    def __init__(self, subproblem: Subproblem) -> None: ...

    def solution(self, latest: bool) -> Solution:
        """Return the latest iterate, or else the one that the exchange last asked to keep."""
        ...


@dataclass(frozen=True)
class Ask:
    """A request that carries no data."""


class Post(Protocol):
    """One side of every area, as the exchange sees it: only through messages."""

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        """Have each named area call a step of its side on its message, all at once."""

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        """Send every area the same message."""


class Team(Post, Protocol):
    """The areas' sides of a method, and the traffic so far."""

    areas: list[str]
    bytes: int
    exchanges: int

    def open(self, side: type[Side]) -> None:
        """Have each area set up its side of a method."""
