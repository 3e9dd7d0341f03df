"""The hosts of one clearing, reached only through messages; here, one in this process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from pypsa_ocd.engine.agent import AreaAgent
from pypsa_ocd.engine.host import Call, Host, Look
from pypsa_ocd.engine.placement import Placement
from pypsa_ocd.methods.messenger import Ask, Message, Reply, Side, Site, Work
from pypsa_ocd.runtime.comm import Comm
from pypsa_ocd.runtime.messages import MessageCounter, MessageLog


class Effect(Enum):
    """What a round leaves changed on the hosts."""

    NOTHING = auto()
    WORK = auto()  # a method's, until that is dropped
    OPERATORS = auto()


class BaseMessenger(ABC):
    """Counts and records what passes to and from the hosts."""

    def __init__(self, placement: Placement, transcript: MessageLog | None) -> None:
        self.hosted = [list(seat.sources) for seat in placement.seats]
        self.areas = sorted(area for own in self.hosted for area in own)
        self.sharing, self.exchanges = placement.sharing, 0
        self.labels = [" + ".join(own) or f"host {i}" for i, own in enumerate(self.hosted)]
        self._ledger = MessageCounter(transcript)
        self._deferred: list[Call] = []
        self._is_alone = len(self.areas) == len(self.hosted) == 1

    @property
    def bytes(self) -> int:
        """The size of all messages so far. A single area has nobody to tell anything."""
        return 0 if self._is_alone else self._ledger.bytes

    def tell(
        self, step: Callable[[AreaAgent, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        """Have operators themselves take a step, rather than their sides of a method."""
        return self.exchange(Host.tell_operators, step, messages)

    def tell_all(
        self, step: Callable[[AreaAgent, Message], Reply], message: Message
    ) -> dict[str, Reply]:
        """Send every operator the same message."""
        return self.tell(step, dict.fromkeys(self.areas, message))

    def fetch(self, step: Callable[[AreaAgent, Ask], Reply]) -> list[Reply]:
        """Get results for a caller who owns all the data; that is no exchange among areas."""
        return list(
            self._to_areas(Host.tell_operators, step, dict.fromkeys(self.areas, Ask())).values()
        )

    @property
    def sentries(self) -> "Sentries":
        """A way to reach every area's side of security."""
        return Sentries(self)

    def open(self, side: type[Side]) -> None:
        self.drop()
        self._to_all(Call(Host.open, side), Effect.WORK)

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        return self.exchange(Host.ask_sides, step, messages)

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        return self.ask(step, dict.fromkeys(self.areas, message))

    def convene(self, work: Callable[[Site, Message], Work], messages: Sequence[Message]) -> None:
        self.drop()
        self._deliver([[Call(Host.convene, Call(work, own))] for own in messages], Effect.WORK)
        self._note("convene", messages, [None] * len(messages))

    def steer(self, step: Callable[[Any, Message], Reply], message: Message) -> list[Reply]:
        replies = self._to_all(Call(Host.steer, Call(step, message)), Effect.WORK)
        self._note(step.__name__, [message] * len(replies), replies)
        return replies

    def defer(self, step: Callable[[Any, Message], None], message: Message) -> None:
        self._deferred.append(Call(Host.steer, Call(step, message)))
        self._witness(step.__name__, [message] * len(self.hosted), [None] * len(self.hosted))

    @abstractmethod
    def mark(self) -> None: ...

    def look(self, latest: bool) -> None:
        """Show each operator its latest iterate, or else the one that was kept."""
        self._deferred = []
        self._look(Look(latest))
        self._note("look", [Look(latest)] * len(self.hosted), [None] * len(self.hosted))

    def drop(self) -> None:
        """Free the memory of a method's work."""
        self._deferred = []
        self._to_all(Call(Host.drop, Ask()), Effect.NOTHING)

    def free_bytes(self) -> list[int]:
        """Return the memory that each host may still take."""
        return self._to_all(Call(Host.free_bytes, Ask()), Effect.NOTHING)

    def homes(self) -> dict[str, str]:
        """Return the name of each area's worker, if it has one."""
        return {}

    def exchange(
        self,
        way: Callable[[Host, Call], Any],
        step: Callable[..., Any],
        messages: Mapping[str, Any],
    ) -> dict[str, Any]:
        """Deliver messages to areas in some `way`, and note the traffic."""
        replies = self._to_areas(way, step, messages)
        self.exchanges += not self._is_alone
        for area, message in messages.items():
            self._ledger.witness(area, step.__name__, message, replies[area])
        return replies

    @abstractmethod
    def close(self) -> None:
        """Let the hosts go."""

    @abstractmethod
    def _deliver(self, calls: Sequence[Sequence[Call]], effect: Effect) -> list[Any]:
        """Have each host serve its calls, in one round trip."""

    def _look(self, order: Look) -> None:
        self._to_all(Call(Host.look, order), Effect.OPERATORS)

    def _to_all(self, call: Call, effect: Effect) -> list[Any]:
        calls, self._deferred = [*self._deferred, call], []
        return self._deliver([calls] * len(self.hosted), effect)

    def _to_areas(
        self,
        way: Callable[[Host, Call], Any],
        step: Callable[..., Any],
        messages: Mapping[str, Any],
    ) -> dict[str, Any]:
        shares = ({a: messages[a] for a in own if a in messages} for own in self.hosted)
        effect = Effect.WORK if way is Host.ask_sides else Effect.OPERATORS
        replies = self._deliver([[Call(way, Call(step, own))] for own in shares], effect)
        joined = {area: reply for own in replies for area, reply in own.items()}
        return {area: joined[area] for area in messages}

    def _note(self, step: str, messages: Sequence[Any], replies: Sequence[Any]) -> None:
        """Count a round trip to the hosts."""
        self.exchanges += not self._is_alone
        self._witness(step, messages, replies)

    def _witness(self, step: str, messages: Sequence[Any], replies: Sequence[Any]) -> None:
        """Note each host's message and reply. A single host has noted its areas' itself."""
        if len(self.hosted) > 1:
            for label, message, reply in zip(self.labels, messages, replies, strict=True):
                self._ledger.witness(label, step, message, reply)


@dataclass(frozen=True)
class Sentries:
    """The `Post` to every area's side of security."""

    messenger: BaseMessenger

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        return self.messenger.exchange(Host.ask_sentries, step, messages)

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        return self.ask(step, dict.fromkeys(self.messenger.areas, message))


class LocalMessenger(BaseMessenger):
    """All areas in this process."""

    def __init__(self, placement: Placement, transcript: MessageLog | None = None) -> None:
        super().__init__(placement, transcript)
        self._hosts = [Host(seat.sources, Comm(), self._ledger) for seat in placement.seats]

    def mark(self) -> None:
        """Do nothing: this process cannot be lost."""

    def close(self) -> None:
        self._hosts.clear()

    def _deliver(self, calls: Sequence[Sequence[Call]], effect: Effect) -> list[Any]:
        return [host.serve(own) for host, own in zip(self._hosts, calls, strict=True)]
