"""A host on a worker: an actor, so that Dask neither spills nor moves it."""

import asyncio
import pickle
import traceback
import weakref
from collections.abc import Sequence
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

from pypsa_ocd.engine.host import Call, Host, Look
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.dask.checkpoints import CheckpointStore, folder_of
from pypsa_ocd.runtime.dask.comm import DaskComm
from pypsa_ocd.runtime.dask.rpc import ActorRef
from pypsa_ocd.runtime.messages import MessageCounter, MessageLog


@dataclass(frozen=True)
class HostSetup:
    """What a resident is told first: who the others are, where it saves, and its areas."""

    hosts: Sequence[ActorRef]
    token: str
    copies: Sequence[ActorRef]
    records: bool
    sources: bytes


@dataclass(frozen=True)
class CallResult:
    """A round's reply or error, and the `bytes` and `lines` of the messages that it took."""

    reply: Any
    error: Exception | None
    bytes: int
    lines: str


class CheckpointingHost(Host):
    """A host whose states outlive its process."""

    def __init__(
        self, brief: HostSetup, worker: Worker, mail: DaskComm, ledger: MessageCounter
    ) -> None:
        super().__init__(pickle.loads(brief.sources), mail, ledger)
        self._shelf = CheckpointStore(folder_of(worker, brief.token), brief.copies, mail.call)
        self._memory = worker.memory_manager

    def _allowance(self) -> int:
        limit = self._memory.memory_limit
        if not (limit and dask.config.get("distributed.worker.memory.terminate")):
            return super()._allowance()
        return max(limit - psutil.Process().memory_info().rss, 0)

    def look_and_save(self, order: tuple[Look, str]) -> None:
        self.look(order[0])
        self._shelf.save(order[1], {area: own.seen for area, own in self.operators.items()})

    def copy_to(self, copies: Sequence[ActorRef]) -> None:
        self._shelf.copy_to(copies)

    def recall(self, name: str) -> None:
        self.show(self._shelf.load(name))

    def save(self, name: str) -> None:
        self._shelf.save(name, self.work.state())

    def resume(self, name: str) -> None:
        self.work.resume(self._shelf.load(name))


class HostActor:
    """Serves rounds on a thread of its own. It is no task, so a worker that pauses goes on."""

    def __init__(self, place: int, labels: Sequence[str]) -> None:
        worker = get_worker()
        self._mail = DaskComm(
            worker, place, labels, partial(contains, worker.state.actors, worker.get_current_task())
        )
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._rounds = 0
        Thread(target=_CallServer(worker, self._mail).run, args=[self._jobs], daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    async def serve(self, number: int, order: bytes) -> bytes | None:
        """Return a pickled `CallResult`, or None if Dask has made this actor anew in mid-run."""
        if number != self._rounds:
            return None
        self._rounds += 1
        report: Future[bytes] = Future()
        self._jobs.put((number, order, report))
        return await asyncio.wrap_future(report)

    async def deliver(self, key: bytes, *frames: Any) -> None:
        self._mail.deliver(pickle.loads(key), list(frames))

    async def count_sent(self, to: int) -> int:
        return self._mail.sent[to]


class _CallServer:
    """The first round brings a `HostSetup`, and each later one a list of calls."""

    def __init__(self, worker: Worker, mail: DaskComm) -> None:
        self._worker, self._mail, self._lines = worker, mail, StringIO()
        self._ledger = MessageCounter(None)

    def run(self, jobs: SimpleQueue[Any]) -> None:
        with threads.all_cores(self._worker.state.nthreads):
            for number, order, report in iter(jobs.get, None):
                if report.set_running_or_notify_cancel():
                    report.set_result(self._report(number, order))

    def _report(self, number: int, order: bytes) -> bytes:
        try:
            return self._pickled(self._serve(number, pickle.loads(order)), None)
        except Exception as error:
            if not isinstance(error, InputError | InfeasibleError):
                error.add_note(f"On a worker:\n{''.join(traceback.format_tb(error.__traceback__))}")
            try:
                pickle.loads(report := self._pickled(None, error))
            except Exception:  # a user's own error may not survive pickling
                return self._pickled(None, RuntimeError(repr(error)))
            return report

    def _pickled(self, reply: Any, error: Exception | None) -> bytes:
        return cloudpickle.dumps(
            CallResult(reply, error, self._ledger.bytes, self._lines.getvalue())
        )

    def _serve(self, number: int, order: HostSetup | Sequence[Call]) -> Any:
        self._ledger.bytes = 0
        self._lines.seek(0)
        self._lines.truncate()
        if isinstance(order, HostSetup):
            return self._settle_in(order)
        last = order[-1].message if isinstance(order[-1].message, Call) else order[-1]
        self._mail.begin(number, last.step.__name__, self._hosts, self._ledger)
        try:
            reply = self._host.serve(order)
        except Exception:
            self._mail.give_up()
            raise
        self._mail.flush()
        return reply

    def _settle_in(self, brief: HostSetup) -> None:
        self._hosts = brief.hosts
        self._ledger.transcript = MessageLog(self._lines) if brief.records else None
        self._host = CheckpointingHost(brief, self._worker, self._mail, self._ledger)
