"""Reaching sides that live in this process."""

from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

from pypsa_ocd.methods.messenger import Message, Reply, Witness
from pypsa_ocd.runtime import threads

_WORTH_A_THREAD = 3e-4  # seconds per area; shorter steps are mostly Python, which threads slow


class LocalPost:
    """A `Post` to some `sides`. Steps that have proved long run side by side on threads."""

    def __init__(self, sides: Mapping[str, Any], witness: Witness | None = None) -> None:
        self.sides, self._witness = sides, witness
        self._long_steps: set[Callable[[Any, Any], Any]] = set()
        self._seconds = dict.fromkeys(sides, 0.0)  # the slowest areas start first

    def ask(
        self, step: Callable[[Any, Message], Reply], messages: Mapping[str, Message]
    ) -> dict[str, Reply]:
        def serve(area: str) -> Reply:
            start = perf_counter()
            reply = step(self.sides[area], messages[area])
            self._seconds[area] += perf_counter() - start
            return reply

        if step in self._long_steps:
            order = sorted(messages, key=self._seconds.__getitem__, reverse=True)
            found = dict(zip(order, threads.each(serve, order), strict=True))
            replies = {area: found[area] for area in messages}
        else:
            start, replies = perf_counter(), {area: serve(area) for area in messages}
            if perf_counter() - start > _WORTH_A_THREAD * len(messages):
                self._long_steps.add(step)
        if self._witness:
            for area, message in messages.items():
                self._witness(area, step.__name__, message, replies[area])
        return replies

    def ask_all(self, step: Callable[[Any, Message], Reply], message: Message) -> dict[str, Reply]:
        return self.ask(step, dict.fromkeys(self.sides, message))
