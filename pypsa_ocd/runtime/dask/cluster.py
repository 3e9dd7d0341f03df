"""A Dask cluster: choosing its workers, and waiting for them in a way that notices a lost one."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath
from threading import Event, Lock
from typing import Any

import distributed
from distributed import Client, Future, KilledWorker

from pypsa_ocd.errors import AreaLostError, InputError, listed
from pypsa_ocd.runtime.dask import internals
from pypsa_ocd.runtime.dask.rpc import ActorRef, invoke

Names = tuple[str, ...]  # of the workers that may serve; none stands for any
_POLL = 0.25  # seconds between checks that an awaited worker is alive
_CONNECT_TIMEOUT = 2.0  # seconds for a worker to accept a direct connection
_SILENCE = 20.0  # the fewest seconds without a heartbeat after which a worker counts as lost


class WorkerLostError(Exception):
    """The worker at the address `args[0]` has gone, and its state is lost."""


@dataclass(frozen=True)
class WorkerInfo:
    """A worker. Its `disk` is its machine and scratch folder, which other workers may share."""

    name: str
    is_paused: bool
    memory: float
    disk: tuple[str, str]


class Cluster:
    """A client, and how many hosts each of its workers holds."""

    def __init__(self, client: Client, timeout: float) -> None:
        internals.check_client(client)
        self.client, self.timeout = client, timeout
        self.stopped = Event()
        self.known: dict[str, WorkerInfo] = {}  # every worker seen so far, by address
        self._load: Counter[str] = Counter()
        self._placing = Lock()
        self._connections: dict[str, Any] = {}

    def workers(self) -> dict[str, WorkerInfo]:
        """Return the live workers by address."""
        identity = self.client.sync(self.client.scheduler.identity, n_workers=-1)
        try:
            live = self._live(identity["workers"])
        except KeyError as error:
            raise internals.changed(f"the scheduler's entry {error}") from None
        self.known |= live
        return live

    def _live(self, workers: dict[str, dict[str, Any]]) -> dict[str, WorkerInfo]:
        newest = max((info["last_seen"] for info in workers.values()), default=0.0)
        return {
            address: WorkerInfo(
                str(info["name"]),
                info["status"] != "running",
                info["memory_limit"] or float("inf"),
                (info["host"], str(PurePath(info["local_directory"]).parent)),
            )
            for address, info in workers.items()
            if newest - info["last_seen"] <= max(self.timeout, _SILENCE)
        }

    def ready(self, allowed: Names = ()) -> list[str]:
        """Return the addresses of the allowed workers that take tasks, in the order given."""
        order = {
            address: [i for i, name in enumerate(allowed) if name in (address, worker.name)]
            for address, worker in self.workers().items()
            if not worker.is_paused
        }
        return sorted((at for at in order if order[at] or not allowed), key=order.__getitem__)

    def count(self, allowed: Names) -> int:
        """Return how many of the allowed workers take tasks."""
        return len(self.ready(allowed))

    def memories(self) -> list[float]:
        """Return the memory limit of each worker that takes tasks."""
        return [self.known[address].memory for address in self.ready()]

    def are_named_like(self, areas: Iterable[str]) -> bool:
        """Tell whether workers are meant to bear the areas' names. Dask itself numbers them."""
        matches = set(areas) & {worker.name for worker in self.workers().values()}
        return matches == set(areas) or not all(name.isdecimal() for name in matches)

    def place(self, area: str, allowed: Names, patience: float = 0.0) -> str:
        """Return the least busy allowed worker, waiting `patience` seconds for an idle one."""
        start = time.monotonic()
        while not self.stopped.is_set():
            fit, waited = self.ready(allowed), time.monotonic() - start
            with self._placing:
                address = min(fit, key=self._load.__getitem__, default=None)
                if address and (not self._load[address] or waited >= min(patience, self.timeout)):
                    self._load[address] += 1
                    return address
            if waited > self.timeout:
                raise AreaLostError(
                    f"No worker for area '{area}' came within {self.timeout:g} s. Start "
                    f"{f'the worker {listed(allowed)}' if allowed else 'a worker'}, or wait "
                    "longer (timeout=, --timeout). A worker that has paused for lack of memory "
                    "takes on no area."
                )
            time.sleep(_POLL)
        raise CancelledError

    def release(self, addresses: Iterable[str]) -> None:
        """Note that hosts have left their workers."""
        with self._placing:
            self._load.subtract(addresses)

    def submit(self, address: str, function: Callable[..., Any], *args: Any, **how: Any) -> Future:
        """Start a task on one worker and no other."""
        return self.client.submit(
            function, *args, workers=[address], allow_other_workers=False, pure=False, **how
        )

    def finish(self, address: str, task: Future) -> None:
        """Wait for a task to end. Dask itself would wait for ever for a lost or paused worker."""
        ended, last_awake = Event(), time.monotonic()
        task.add_done_callback(lambda _: ended.set())
        while not ended.wait(_POLL):
            if self.stopped.is_set():
                raise CancelledError
            worker = self.workers().get(address)
            if worker and not worker.is_paused:
                last_awake = time.monotonic()
            elif not worker or time.monotonic() - last_awake > self.timeout:
                raise WorkerLostError(address)
        error = task.exception() if task.status == "error" else None
        if task.cancelled() or isinstance(error, KilledWorker) or "Actor was lost" in str(error):
            raise WorkerLostError(address)
        if error:
            raise error

    def run(self, area: str, allowed: Names, function: Callable[..., Any], *args: Any) -> Any:
        """Run one task on a worker that may hold an area."""
        address = self.place(area, allowed)
        try:
            self.finish(address, task := self.submit(address, function, *args))
            return task.result(self.timeout + _SILENCE)
        except WorkerLostError:
            raise AreaLostError(f"The worker of area '{area}' was lost. Try again.") from None
        finally:
            self.release([address])

    def call(
        self, actors: Sequence[ActorRef], method: str, args: Sequence[Sequence[Any]]
    ) -> list[Any]:
        """Call a method of several actors at once."""
        loop = self.client.loop.asyncio_loop
        calls = {
            asyncio.run_coroutine_threadsafe(self._call(ref, method, its_args), loop): ref.address
            for ref, its_args in zip(actors, args, strict=True)
        }
        try:
            while True:
                done, waiting = futures.wait(calls, _POLL, futures.FIRST_EXCEPTION)
                for call in done:
                    error = None if call.cancelled() else call.exception()
                    if isinstance(error, InputError):
                        raise error
                    if call.cancelled() or error:
                        raise WorkerLostError(calls[call]) from error
                if not waiting:
                    return [call.result() for call in calls]
                if self.stopped.is_set():
                    raise CancelledError
                if gone := set(calls.values()) - self.workers().keys():
                    raise WorkerLostError(min(gone))
        finally:
            for call in calls:
                call.cancel()

    async def _call(self, ref: ActorRef, method: str, args: Sequence[Any]) -> Any:
        if ref.address not in self._connections:
            self._connections[ref.address] = await self._connect(ref.address)
        return await invoke(self._connections[ref.address], ref, method, *args)

    async def _connect(self, address: str) -> Any:
        """Talk to a worker directly if it can be reached, and else through the scheduler."""
        if self.client.direct_to_workers is not False:
            with suppress(OSError):
                await asyncio.wait_for(self.client.rpc(address).identity(), _CONNECT_TIMEOUT)
                return self.client.rpc(address)
        return distributed.actor.ProxyRPC(self.client.scheduler, address)
