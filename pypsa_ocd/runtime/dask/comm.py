"""Messages between ranks, sent directly from Dask worker to Dask worker."""

import asyncio
import pickle
from collections.abc import Callable, Coroutine, Hashable, Sequence
from concurrent.futures import CancelledError, Future, wait
from threading import Condition
from time import monotonic
from typing import Any

from distributed import Worker

from pypsa_ocd.runtime.comm import Comm
from pypsa_ocd.runtime.dask.rpc import ActorRef, from_frames, invoke, notify, to_frames
from pypsa_ocd.runtime.messages import MessageLog

_POLL = 0.2  # seconds between checks that the caller still needs this host
_AUDIT = 20.0  # seconds between checks for a lost message
_FAILED = "failed"


class UnreachableError(Exception):
    """A message to or from the rank `args[0]` did not arrive."""


class PeerFailedError(Exception):
    """Another rank has raised an error, so its messages will not come."""


class DaskComm(Comm):
    """Messages arrive on the worker's event loop, and the host's threads wait for them.

    Each is stored by (round, sender, tag), where a round is one batch of calls to all hosts. Small
    messages are not acknowledged, but counted at both ends, which shows if one is lost.
    """

    def __init__(
        self, worker: Worker, rank: int, host_names: Sequence[str], is_wanted: Callable[[], bool]
    ) -> None:
        self.rank, self.size = rank, len(host_names)
        self._worker, self._host_names, self._is_wanted = worker, host_names, is_wanted
        self._arrived: dict[tuple[int, int, Hashable], list[Any]] = {}
        self._arrival = Condition()
        self.sent, self._received = [0] * self.size, [0] * self.size
        self._sending: list[tuple[int, Future[Any]]] = []

    def begin(self, number: int, step: str, hosts: Sequence[ActorRef], log: MessageLog) -> None:
        """Start a round."""
        self._round, self._step, self._hosts, self._log = number, step, hosts, log
        with self._arrival:
            self._arrived = {key: data for key, data in self._arrived.items() if key[0] >= number}
        self._sending = []

    def send(self, to: int, tag: Hashable, payload: Any) -> None:
        self._log.add(self._host_names[self.rank], self._host_names[to], self._step, payload)
        self._send(to, tag, payload)

    def receive(self, sender: int, tag: Hashable) -> Any:
        key, expected = (self._round, sender, tag), 0
        while (frames := self._await(key, monotonic() + _AUDIT)) is None:
            if self._received[sender] < expected:
                raise UnreachableError(sender)
            try:
                expected = self.call(self._hosts[sender], "count_sent", self.rank)
            except (OSError, KeyError) as error:
                raise UnreachableError(sender) from error
        return from_frames(frames)

    def deliver(self, key: tuple[int, int, Hashable], frames: list[Any]) -> None:
        """Store a message that has arrived."""
        with self._arrival:
            self._arrived[key] = frames
            self._received[key[1]] += len(frames) == 1
            self._arrival.notify_all()

    def flush(self) -> None:
        """Wait until all messages of this round are sent."""
        while wait([sent for _, sent in self._sending], _POLL).not_done:
            self._check()
        self._check()

    def announce_failure(self) -> None:
        """Tell the other ranks not to wait for this one."""
        for peer in self.peers:
            self._send(peer, _FAILED, None)

    def call(self, ref: ActorRef, method: str, *args: Any) -> Any:
        """Call any other actor, and wait for its reply."""
        reply = self._start(invoke, ref, method, *args)
        while wait([reply], _POLL).not_done:
            self._check()
        return reply.result()

    def _await(self, key: tuple[int, int, Hashable], deadline: float) -> list[Any] | None:
        with self._arrival:
            while key not in self._arrived and monotonic() < deadline:
                if any((self._round, peer, _FAILED) in self._arrived for peer in self.peers):
                    raise PeerFailedError
                if not self._arrival.wait(_POLL):
                    self._check()
            return self._arrived.pop(key, None)

    def _send(self, to: int, tag: Hashable, payload: Any) -> None:
        key, frames = pickle.dumps((self._round, self.rank, tag)), to_frames(payload)
        with self._arrival:
            self.sent[to] += len(frames) == 1
        rpc = notify if len(frames) == 1 else invoke
        self._sending.append((to, self._start(rpc, self._hosts[to], "deliver", key, *frames)))

    def _start(
        self, rpc: Callable[..., Coroutine[Any, Any, Any]], ref: ActorRef, method: str, *args: Any
    ) -> Future[Any]:
        call = rpc(self._worker.rpc(ref.address), ref, method, *args)
        return asyncio.run_coroutine_threadsafe(call, self._worker.loop.asyncio_loop)

    def _check(self) -> None:
        if not self._is_wanted():
            raise CancelledError
        for to, sent in self._sending:
            if sent.done() and (error := sent.exception()):
                raise UnreachableError(to) from error
