"""`Executor`: calls methods of objects that live in this process or on a cluster.

A *host* holds some of the objects in one process, and has a rank in the `Comm` between the hosts.
"""

from abc import abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from pypsa_ocd.runtime.comm import Comm
from pypsa_ocd.runtime.groups import Group, Reply
from pypsa_ocd.runtime.host import MAIN, WORKERS, Host, HostCall
from pypsa_ocd.runtime.messages import MessageLog


class Effect(Enum):
    """Which state a call changes on the hosts. That decides whether a recovery must replay it."""

    NOTHING = auto()
    WORKERS = auto()  # only that of the objects from `spawn`
    LASTING = auto()  # that of main or attached objects


@dataclass(frozen=True, eq=False)
class HostSpec:
    """The `names` of a host's main objects, and what builds them there.

    The host may run on the `allowed` machines, or on any if there are none.
    """

    names: list[str]
    build: Callable[[], Mapping[str, Any]]
    allowed: tuple[str, ...] = ()


class Executor(Group):
    """The group of the *main* objects, which stay on their hosts until `close`.

    Beside them, `attach` makes objects that stay as long, and `spawn` makes *workers* for one
    computation (objects, not Dask's workers). All are called in the same way. `exchanges` counts
    the round trips.
    """

    def __init__(self, hosted: list[list[str]], log: MessageLog | None) -> None:
        self.hosted, self.names = hosted, sorted(name for names in hosted for name in names)
        self.host_names = [" + ".join(names) or f"host {i}" for i, names in enumerate(hosted)]
        self.log, self.exchanges, self._groups = log or MessageLog(), 0, 1
        self._deferred: list[list[HostCall]] = [[] for _ in hosted]
        self._is_alone = len(self.names) == len(hosted) == 1

    @property
    def bytes(self) -> int:
        """The size of all messages so far. A single object has nobody to send anything to."""
        return 0 if self._is_alone else self.log.bytes

    def attach(self, factory: Callable[[Any], Any], threaded: bool = False) -> Group:
        """Make a lasting `factory(main object)` beside each main object."""
        group, self._groups = self._groups, self._groups + 1
        self.broadcast(HostCall(Host.create_each, (group, factory, threaded)), Effect.LASTING)
        return RemoteGroup(self, group)

    @contextmanager
    def spawn(
        self, factory: Callable[..., Any], setups: Sequence[Any] | None = None
    ) -> Iterator["Workers"]:
        """Make the workers of one computation, and free them afterwards.

        That is a `factory(main object)` beside each main object or, given a setup for each host,
        one `factory(HostContext, setup)` per host.
        """
        self._remove_workers()
        workers = Workers(self, WORKERS, per_host=setups is not None)
        if setups is None:
            self.broadcast(HostCall(Host.create_each, (WORKERS, factory, True)), Effect.WORKERS)
        else:
            by_host = dict(zip(self.host_names, setups, strict=True))
            calls = [HostCall(Host.create_one, (factory, *job), "spawn") for job in by_host.items()]
            self.deliver(calls, Effect.WORKERS)
            self.log_round_trip("spawn", by_host, {}, per_host=True)
        yield workers
        self._remove_workers()

    def fetch(self, step: Callable[[Any], Reply]) -> list[Reply]:
        """Call the main objects without logging it, for a caller who owns their data anyway."""
        calls = [HostCall(Host.call, (MAIN, step, dict.fromkeys(names))) for names in self.hosted]
        replies = ChainMap(*self.deliver(calls, Effect.LASTING))
        return [replies[name] for name in self.names]

    def free_bytes(self) -> list[int]:
        """Return the memory that each host may still take."""
        return self.broadcast(HostCall(Host.free_bytes), Effect.NOTHING)

    def machines(self) -> dict[str, str]:
        """Return the name of each main object's machine, if it has one."""
        return {}

    def checkpoint(self) -> None:
        """Mark an iteration's start, where each worker's `state()` may be saved to `resume`."""

    def close(self) -> None:
        """Free the hosts and their objects."""

    def broadcast(self, call: HostCall, effect: Effect) -> list[Any]:
        """Have every host serve the same call."""
        return self.deliver([call] * len(self.hosted), effect)

    def deliver(self, calls: Sequence[HostCall], effect: Effect, defer: bool = False) -> list[Any]:
        """Have each host serve its call, after any that were deferred."""
        batches = [[*earlier, call] for earlier, call in zip(self._deferred, calls, strict=True)]
        self._deferred = batches if defer else [[] for _ in calls]
        return [] if defer else self._send(batches, effect)

    def log_round_trip(
        self, step: str, messages: Mapping[str, Any], replies: Mapping[str, Any], per_host: bool
    ) -> None:
        """Count and log a round trip. A lone host's worker logs its own inner calls instead."""
        self.exchanges += not (self._is_alone or any(self._deferred))
        if not per_host or len(self.hosted) > 1:
            self.log.add_calls(step, messages, replies)

    def publish(self, arguments: tuple[Any, ...], step: str) -> None:
        """Have every host pass its workers' replies to its main objects; see `Workers.publish`."""
        self.broadcast(HostCall(Host.publish, arguments, step), Effect.LASTING)

    def _remove_workers(self) -> None:
        self._deferred = [[] for _ in self.hosted]
        self.broadcast(HostCall(Host.remove_workers), Effect.NOTHING)

    def _call(
        self, step: Callable[..., Reply], messages: dict[str, Any], defer: bool
    ) -> dict[str, Reply]:
        return RemoteGroup(self, MAIN).call(step, messages, defer=defer)

    @abstractmethod
    def _send(self, batches: Sequence[Sequence[HostCall]], effect: Effect) -> list[Any]:
        """Have each host serve its calls, in one round trip."""


class RemoteGroup(Group):
    """One group of objects on an executor's hosts, which know it by its `number`."""

    def __init__(self, executor: Executor, number: int, per_host: bool = False) -> None:
        self._executor, self._number, self._per_host = executor, number, per_host
        self._hosted = [[name] for name in executor.host_names] if per_host else executor.hosted
        self.names = executor.host_names if per_host else executor.names

    def _call(
        self, step: Callable[..., Reply], messages: dict[str, Any], defer: bool
    ) -> dict[str, Reply]:
        shares = ({n: messages[n] for n in names if n in messages} for names in self._hosted)
        calls = [HostCall(Host.call, (self._number, step, part), step.__name__) for part in shares]
        effect = Effect.WORKERS if self._number == WORKERS else Effect.LASTING
        replies = ChainMap(*self._executor.deliver(calls, effect, defer))
        self._executor.log_round_trip(step.__name__, messages, replies, self._per_host)
        return {} if defer else {name: replies[name] for name in messages}


class Workers(RemoteGroup):
    """The objects of one computation."""

    def publish(self, step: Callable[..., Any], message: Any) -> None:
        """Call the workers, and pass each reply to its main object's `receive`, on the same host.

        A worker that serves a whole host replies with a dict by name. The values are checkpointed.
        """
        executor = self._executor
        executor.publish((step, message, self._per_host), "publish")
        executor.log_round_trip("publish", dict.fromkeys(executor.host_names, message), {}, True)


class LocalExecutor(Executor):
    """Objects in this process. With a `comm` it is one host of several that run the same code."""

    def __init__(
        self, objects: Mapping[str, Any], log: MessageLog | None = None, comm: Comm | None = None
    ) -> None:
        self._comm = comm = comm or Comm()
        super().__init__(comm.allgather("names", list(objects)), log)
        self._host = Host(objects, comm, self.log)

    def close(self) -> None:
        del self._host

    def _send(self, batches: Sequence[Sequence[HostCall]], effect: Effect) -> list[Any]:
        return self._comm.allgather("replies", self._host.serve(batches[self._comm.rank]))
