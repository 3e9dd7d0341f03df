"""The one way to call objects, wherever they live: `group.call(step, message)`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any, TypeVar

from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.messages import MessageLog

Reply = TypeVar("Reply")
_WORTH_A_THREAD = 3e-4  # seconds per object; shorter steps are mostly Python, which threads slow


class Group(ABC):
    """Named objects of one kind, which are reached only through messages. A *step* is a method."""

    names: list[str]

    def call(
        self, step: Callable[..., Reply], message: Any = None, *, defer: bool = False
    ) -> dict[str, Reply]:
        """Run `step(object, message)` on each object, and return the replies by name.

        Without a message it is `step(object)`. A dict gives each object that it names a message
        of its own, and leaves the others out. With `defer` the call may travel with the next one,
        which saves a round trip, so its replies are lost.
        """
        by_name = message if isinstance(message, dict) else dict.fromkeys(self.names, message)
        return self._call(step, by_name, defer)

    @abstractmethod
    def _call(
        self, step: Callable[..., Reply], messages: dict[str, Any], defer: bool
    ) -> dict[str, Reply]: ...


class LocalGroup(Group):
    """`objects` in this process. If `threaded`, a step that was slow once runs in parallel."""

    def __init__(
        self, objects: Mapping[str, Any], threaded: bool = True, log: MessageLog | None = None
    ) -> None:
        self.objects, self.names = objects, list(objects)
        self._threaded, self._log = threaded, log
        self._long_steps: set[Callable[..., Any]] = set()
        self._seconds = dict.fromkeys(objects, 0.0)  # the slowest objects start first

    def _call(
        self, step: Callable[..., Reply], messages: dict[str, Any], defer: bool
    ) -> dict[str, Reply]:
        def serve(name: str) -> Reply:
            start, target, message = perf_counter(), self.objects[name], messages[name]
            reply = step(target) if message is None else step(target, message)
            self._seconds[name] += perf_counter() - start
            return reply

        if step in self._long_steps:
            order = sorted(messages, key=self._seconds.__getitem__, reverse=True)
            found = dict(zip(order, threads.each(serve, order), strict=True))
            replies = {name: found[name] for name in messages}
        else:
            start, replies = perf_counter(), {name: serve(name) for name in messages}
            if self._threaded and perf_counter() - start > _WORTH_A_THREAD * len(messages):
                self._long_steps.add(step)
        if self._log:
            self._log.add_calls(step.__name__, messages, replies)
        return replies
