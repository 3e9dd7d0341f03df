"""The objects that one process holds for an `Executor`."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.comm import Comm
from pypsa_ocd.runtime.groups import LocalGroup
from pypsa_ocd.runtime.memory import available_bytes
from pypsa_ocd.runtime.messages import MessageLog

MAIN, WORKERS = 0, -1  # the numbers of two groups; attached ones count up from 1


@dataclass(frozen=True)
class HostCall:
    """A method of `Host` with its arguments, and the name of the `step` for the log."""

    method: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    step: str = ""


@dataclass(frozen=True, eq=False)
class HostContext:
    """What a host gives to a worker that serves all its main `objects`.

    A host without peers gives its `log` too, for the calls that the worker makes inside.
    """

    objects: Mapping[str, Any]
    comm: Comm
    log: MessageLog | None


class Host:
    """Holds groups of objects by number. `Executor` describes them."""

    def __init__(self, objects: Mapping[str, Any], comm: Comm, log: MessageLog) -> None:
        self._context = HostContext(objects, comm, None if comm.peers else log)
        self.groups = {MAIN: LocalGroup(objects, threaded=False)}

    def serve(self, calls: Sequence[HostCall]) -> Any:
        """Run the calls in order, and return the last one's reply."""
        # An infeasible problem drives iterates to overflow, which the stopping rules then see.
        with np.errstate(all="ignore"):
            return [call.method(self, *call.arguments) for call in calls][-1]

    def call(self, group: int, step: Callable[..., Any], messages: dict[str, Any]) -> Any:
        return self.groups[group].call(step, messages)

    def create_each(self, group: int, factory: Callable[[Any], Any], threaded: bool) -> None:
        main = self._context.objects
        sources = list(main.values())
        made = threads.each(factory, sources) if threaded else map(factory, sources)
        self.groups[group] = LocalGroup(dict(zip(main, made, strict=True)), threaded)

    def create_one(self, factory: Callable[..., Any], name: str, setup: Any) -> None:
        self.groups[WORKERS] = LocalGroup({name: factory(self._context, setup)})

    def read_workers(
        self, step: Callable[..., Any], message: Any, per_host: bool
    ) -> dict[str, Any]:
        """Return what a step of the workers gives for each main object."""
        workers = self.groups[WORKERS].objects
        replies = {name: step(worker, message) for name, worker in workers.items()}
        return replies.popitem()[1] if per_host else replies

    def publish(self, *arguments: Any) -> None:
        self.hand_to_main(self.read_workers(*arguments))

    def hand_to_main(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._context.objects[name].receive(value)

    def remove_workers(self) -> None:
        self.groups.pop(WORKERS, None)

    def free_bytes(self) -> int:
        return min(available_bytes(), self._allowance())

    def _allowance(self) -> int:
        """Return the bytes left under a limit that is set for this host alone."""
        return sys.maxsize
