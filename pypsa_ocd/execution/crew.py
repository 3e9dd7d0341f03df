"""The operators of one clearing, reached only through messages; here, all in this process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from pypsa_ocd.execution.operator import Operator, Sources, operators
from pypsa_ocd.execution.sizing import Extent
from pypsa_ocd.execution.transcript import EXCHANGE, Transcript, size_of
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.methods.team import Message, Reply, Side
from pypsa_ocd.solvers import threads

_WORTH_A_THREAD = 3e-4  # seconds per area; shorter steps are mostly Python, which threads slow


@dataclass(frozen=True)
class Call:
    """A step for an operator, or for a `part` of it, with its message."""

    step: Callable[[Any, Any], Any]
    message: Any
    part: str | None = None

    def __call__(self, operator: Operator) -> Any:
        # An infeasible market drives iterates to overflow, which the stopping rules then see.
        with np.errstate(all="ignore"):
            return self.step(getattr(operator, self.part) if self.part else operator, self.message)


class Crew(ABC):
    """Counts and records what passes to and from the areas. It is a method's `Team`."""

    def __init__(self, sources: Sources, transcript: Transcript | None) -> None:
        self.areas = list(sources)
        self.bytes = self.exchanges = 0
        self._transcript = transcript

    def open(self, side: type[Side]) -> None:
        self._deliver(dict.fromkeys(self.areas, Call(Operator.open, side)))

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        return self.part("side").ask(step, messages)

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        return self.ask(step, dict.fromkeys(self.areas, message))

    def part(self, name: str) -> "Part":
        """Return a way to reach one part of every operator."""
        return Part(self, name)

    def tell(
        self, step: Callable[[Operator, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        """Have operators themselves take a step, rather than their sides of a method."""
        return self.exchange({area: Call(step, m) for area, m in messages.items()})

    def tell_all(
        self, step: Callable[[Operator, Message], Reply], message: Message
    ) -> dict[str, Reply]:
        """Send every operator the same message."""
        return self.tell(step, dict.fromkeys(self.areas, message))

    def fetch(self, step: Callable[[Operator, Message], Reply], message: Message) -> list[Reply]:
        """Get results for a caller who owns all the data; that is no exchange among areas."""
        calls = dict.fromkeys(self.areas, Call(step, message))
        return list(self._deliver(calls).values())

    def hosts(self) -> dict[str, str]:
        """Return the name of each area's worker, if it has one."""
        return {}

    @abstractmethod
    def misfit(self, extent: Extent, method: Method) -> str | None:
        """Say why a market does not fit in memory where the areas live, if it does not."""

    @abstractmethod
    def close(self) -> None:
        """Let the operators go."""

    @abstractmethod
    def _deliver(self, calls: Mapping[str, Call]) -> dict[str, Any]: ...

    def exchange(self, calls: Mapping[str, Call]) -> dict[str, Any]:
        """Deliver calls, and note the traffic."""
        replies = self._deliver(calls)
        if len(self.areas) > 1:
            self.exchanges += 1
            self.bytes += sum(size_of(calls[a].message) + size_of(replies[a]) for a in calls)
        for area, call in calls.items() if self._transcript else ():
            assert self._transcript is not None
            self._transcript.write(EXCHANGE, area, call.step.__name__, call.message)
            self._transcript.write(area, EXCHANGE, call.step.__name__, replies[area])
        return replies


@dataclass(frozen=True)
class Part:
    """The `Post` to the part of each operator that has this `name`."""

    crew: Crew
    name: str

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        return self.crew.exchange({area: Call(step, m, self.name) for area, m in messages.items()})

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        return self.ask(step, dict.fromkeys(self.crew.areas, message))


class LocalCrew(Crew):
    """Areas in this process. Steps that have proved long run side by side on threads."""

    def __init__(self, sources: Sources, transcript: Transcript | None = None) -> None:
        super().__init__(sources, transcript)
        self._operators = operators(sources)
        self._long_steps: set[Callable[[Any, Any], Any]] = {Operator.open}
        self._seconds = dict.fromkeys(sources, 0.0)  # the slowest areas start first

    def misfit(self, extent: Extent, method: Method) -> str | None:
        return extent.misfit(method)

    def close(self) -> None:
        self._operators.clear()

    def _deliver(self, calls: Mapping[str, Call]) -> dict[str, Any]:
        def serve(area: str) -> Any:
            start = perf_counter()
            reply = calls[area](self._operators[area])
            self._seconds[area] += perf_counter() - start
            return reply

        first, start = next(iter(calls.values())), perf_counter()
        if first.step in self._long_steps:
            order = sorted(calls, key=self._seconds.__getitem__, reverse=True)
            replies = dict(zip(order, threads.each(serve, order), strict=True))
            return {area: replies[area] for area in calls}
        replies = {area: call(self._operators[area]) for area, call in calls.items()}
        if first.part and perf_counter() - start > _WORTH_A_THREAD * len(calls):
            self._long_steps.add(first.step)
        return replies
