"""A host on a Dask worker. It is an actor, so that Dask neither spills nor moves it."""

import asyncio
import pickle
import traceback
import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from io import StringIO
from operator import contains
from queue import SimpleQueue
from threading import Thread
from typing import Any

import cloudpickle
import dask
import psutil
from distributed import Worker, get_worker

from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.dask import internals
from pypsa_ocd.runtime.dask.checkpoints import CheckpointStore, folder_of
from pypsa_ocd.runtime.dask.comm import DaskComm
from pypsa_ocd.runtime.dask.rpc import ActorRef
from pypsa_ocd.runtime.host import WORKERS, Host, HostCall
from pypsa_ocd.runtime.messages import MessageLog


@dataclass(frozen=True)
class HostSetup:
    """An actor's first message."""

    hosts: Sequence[ActorRef]  # by rank
    token: str  # names the folder of its checkpoints
    replicas: Sequence[ActorRef]  # keep copies of them on other disks
    aliases: Mapping[str, str] | None  # for its `MessageLog`; with None, messages are only counted
    spec: bytes  # its pickled `HostSpec`


@dataclass(frozen=True)
class CallResult:
    """A round's reply or error, and the `bytes` and `lines` of the messages that it took."""

    reply: Any
    error: Exception | None
    bytes: int
    lines: str


class CheckpointingHost(Host):
    """A host that saves its workers' state, and what they publish, in checkpoints."""

    def __init__(self, setup: HostSetup, worker: Worker, comm: DaskComm, log: MessageLog) -> None:
        super().__init__(pickle.loads(setup.spec).build(), comm, log)
        self._store = CheckpointStore(folder_of(worker, setup.token), setup.replicas, comm.call)
        self._memory = worker.memory_manager

    def publish_and_save(self, name: str, *arguments: Any) -> None:
        self.hand_to_main(values := self.read_workers(*arguments))
        self._store.save(name, values)

    def recall(self, name: str) -> None:
        self.hand_to_main(self._store.load(name))

    def save(self, name: str) -> None:
        workers = self.groups[WORKERS].objects
        self._store.save(name, {key: worker.state() for key, worker in workers.items()})

    def resume(self, name: str) -> None:
        for key, state in self._store.load(name).items():
            self.groups[WORKERS].objects[key].resume(state)

    def copy_to(self, replicas: Sequence[ActorRef]) -> None:
        self._store.copy_to(replicas)

    def _allowance(self) -> int:
        limit = self._memory.memory_limit
        if not (limit and dask.config.get("distributed.worker.memory.terminate")):
            return super()._allowance()
        return max(limit - psutil.Process().memory_info().rss, 0)


class HostActor:
    """Serves rounds on a thread of its own. That is no task, so it goes on if the worker pauses."""

    def __init__(self, rank: int, host_names: Sequence[str]) -> None:
        internals.check_worker(worker := get_worker())
        is_wanted = partial(contains, worker.state.actors, worker.get_current_task())
        self._comm = DaskComm(worker, rank, host_names, is_wanted)
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._rounds = 0
        Thread(target=_CallServer(worker, self._comm).run, args=[self._jobs], daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    async def serve(self, number: int, request: bytes) -> bytes | None:
        """Return a pickled `CallResult`, or None if Dask has restarted this actor in mid-run."""
        if number != self._rounds:
            return None
        self._rounds += 1
        result: Future[bytes] = Future()
        self._jobs.put((number, request, result))
        return await asyncio.wrap_future(result)

    async def deliver(self, key: bytes, *frames: Any) -> None:
        self._comm.deliver(pickle.loads(key), list(frames))

    async def count_sent(self, to: int) -> int:
        return self._comm.sent[to]


class _CallServer:
    """The first round brings a `HostSetup`, and each later one a list of calls."""

    def __init__(self, worker: Worker, comm: DaskComm) -> None:
        self._worker, self._comm, self._lines = worker, comm, StringIO()
        self._log = MessageLog()

    def run(self, jobs: SimpleQueue[Any]) -> None:
        with threads.all_cores(self._worker.state.nthreads):
            for number, request, result in iter(jobs.get, None):
                if result.set_running_or_notify_cancel():
                    result.set_result(self._result(number, request))

    def _result(self, number: int, request: bytes) -> bytes:
        try:
            return self._pickled(self._serve(number, pickle.loads(request)), None)
        except Exception as error:
            if not isinstance(error, InputError | InfeasibleError):
                error.add_note(f"On a worker:\n{''.join(traceback.format_tb(error.__traceback__))}")
            try:
                pickle.loads(result := self._pickled(None, error))
            except Exception:  # a user's own error may not survive pickling
                return self._pickled(None, RuntimeError(repr(error)))
            return result

    def _pickled(self, reply: Any, error: Exception | None) -> bytes:
        return cloudpickle.dumps(CallResult(reply, error, self._log.bytes, self._lines.getvalue()))

    def _serve(self, number: int, request: HostSetup | Sequence[HostCall]) -> Any:
        self._log.bytes = 0
        self._lines.seek(0)
        self._lines.truncate()
        if isinstance(request, HostSetup):
            return self._set_up(request)
        self._comm.begin(number, request[-1].step, self._hosts, self._log)
        try:
            reply = self._host.serve(request)
        except Exception:
            self._comm.announce_failure()
            raise
        self._comm.flush()
        return reply

    def _set_up(self, setup: HostSetup) -> None:
        self._hosts = setup.hosts
        self._log = MessageLog(None if setup.aliases is None else self._lines, setup.aliases)
        self._host = CheckpointingHost(setup, self._worker, self._comm, self._log)
