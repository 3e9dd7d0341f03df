"""How a method talks to the areas, wherever they run.

Areas live on hosts: all on one in a single process, or some on each worker of a cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.runtime.comm import Comm

Message = TypeVar("Message")
Reply = TypeVar("Reply")
Witness = Callable[[str, str, Any, Any], None]  # of an area, a step, its message and the reply


@dataclass(frozen=True)
class Ask:
    """A request that carries no data."""


class Side(Protocol):
    """An area's side of a method. It alone sees the area's market.

    If the method marks its iterations, a side also has `state()` and `resume(state)`.
    """

    def __init__(self, subproblem: Subproblem) -> None: ...

    def solution(self, latest: bool) -> Solution:
        """Return the latest iterate, or else the one that it was last asked to keep."""
        ...


@dataclass(frozen=True, eq=False)
class Site:
    """What a host gives a method: its areas' markets, and a way to the other hosts."""

    subproblems: Mapping[str, Subproblem]
    mail: Comm
    witness: Witness


class Work(Protocol):
    """All that a method keeps on one host. Every host calls these at the same time."""

    def solutions(self, latest: bool) -> Mapping[str, Solution]:
        """Return each of the host's areas' latest iterate, or else the one that was kept."""

    def state(self) -> Any:
        """Return what has changed since the first iteration began."""

    def resume(self, state: Any) -> None:
        """Go on from a state, in place of the first iteration."""


class Post(Protocol):
    """One side of every area, reached only through messages."""

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        """Have each named area call a step of its side on its message, all at once."""

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        """Send every area the same message."""


@dataclass(frozen=True, eq=False)
class WorkSplit:
    """Where one party owns all the data, any host may work on any part of any area's market.

    The hosts share out the scenarios, or else the snapshots. For that, `stagger` gives each area
    a number from 0 to 1, and the areas' sizes are the distances between those.
    """

    by_scenario: bool
    stagger: Mapping[str, float]


class Messenger(Post, Protocol):
    """The areas, by host, and the traffic so far."""

    areas: list[str]
    hosted: list[list[str]]
    sharing: WorkSplit | None
    exchanges: int

    @property
    def bytes(self) -> int: ...

    def open(self, side: type[Side]) -> None:
        """Have each area set up its side of a method."""

    def convene(self, work: Callable[[Site, Message], Work], messages: Sequence[Message]) -> None:
        """In place of sides, have each host set up its work, which may write to the others'."""

    def steer(self, step: Callable[[Any, Message], Reply], message: Message) -> list[Reply]:
        """Have every host's work take a step."""

    def defer(self, step: Callable[[Any, Message], None], message: Message) -> None:
        """Send such a step along with the next, which saves a round trip."""

    def mark(self) -> None:
        """Note that an iteration begins: a state that is saved now can be resumed."""
