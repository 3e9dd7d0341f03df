"""Letters between hosts, straight from worker to worker."""

import asyncio
import pickle
from collections.abc import Callable, Coroutine, Hashable, Sequence
from concurrent.futures import CancelledError, Future, wait
from threading import Condition
from typing import Any

from distributed import Worker

from pypsa_ocd.execution.remote.wire import Ref, from_frames, invoke, to_frames
from pypsa_ocd.execution.transcript import Ledger
from pypsa_ocd.solvers.mail import Mail

_PATIENCE = 0.2  # seconds between looks at whether anybody still waits for this host
_FAILED = "failed"


class UnreachableError(Exception):
    """A letter to the host at the place `args[0]` did not arrive."""


class PeerFailedError(Exception):
    """Another host has met an error, so its letters will not come."""


class Mailbox(Mail):
    """Letters arrive on the worker's event loop, and the host's threads wait for them.

    Each is filed under the number of its round, in which all hosts serve one list of calls.
    """

    def __init__(
        self, worker: Worker, place: int, labels: Sequence[str], is_wanted: Callable[[], bool]
    ) -> None:
        self.place, self.places = place, len(labels)
        self._worker, self._labels, self._is_wanted = worker, labels, is_wanted
        self._arrived: dict[tuple[int, int, Hashable], list[Any]] = {}
        self._change = Condition()
        self._sending: list[tuple[int, Future[Any]]] = []

    def begin(self, number: int, step: str, hosts: Sequence[Ref], ledger: Ledger) -> None:
        """Start a round."""
        self._round, self._step, self._hosts, self._ledger = number, step, hosts, ledger
        with self._change:
            self._arrived = {key: own for key, own in self._arrived.items() if key[0] >= number}
        self._sending = []

    def send(self, to: int, tag: Hashable, letter: Any) -> None:
        self._ledger.note(self._labels[self.place], self._labels[to], self._step, letter)
        self._post(to, tag, letter)

    def receive(self, sender: int, tag: Hashable) -> Any:
        key = self._round, sender, tag
        with self._change:
            while key not in self._arrived:
                if any((self._round, peer, _FAILED) in self._arrived for peer in self.peers):
                    raise PeerFailedError
                if not self._change.wait(_PATIENCE):
                    self._check()
            frames = self._arrived.pop(key)
        return from_frames(frames)

    def deliver(self, key: tuple[int, int, Hashable], frames: list[Any]) -> None:
        """File a letter that has arrived."""
        with self._change:
            self._arrived[key] = frames
            self._change.notify_all()

    def flush(self) -> None:
        """Wait until all letters of this round have arrived."""
        while wait([own for _, own in self._sending], _PATIENCE).not_done:
            self._check()
        self._check()

    def give_up(self) -> None:
        """Tell the others not to wait."""
        for peer in self.peers:
            self._post(peer, _FAILED, None)

    def call(self, ref: Ref, method: str, *args: Any) -> Any:
        """Call any other actor, and wait for its reply."""
        reply = self._start(ref, method, *args)
        while wait([reply], _PATIENCE).not_done:
            self._check()
        return reply.result()

    def _post(self, to: int, tag: Hashable, letter: Any) -> None:
        key = pickle.dumps((self._round, self.place, tag))
        self._sending.append((to, self._start(self._hosts[to], "deliver", key, *to_frames(letter))))

    def _start(self, ref: Ref, method: str, *args: Any) -> Future[Any]:
        worker = self._worker
        call: Coroutine[Any, Any, Any] = invoke(worker.rpc(ref.address), ref, method, *args)
        return asyncio.run_coroutine_threadsafe(call, worker.loop.asyncio_loop)

    def _check(self) -> None:
        if not self._is_wanted():
            raise CancelledError
        for to, sent in self._sending:
            if sent.done() and (error := sent.exception()):
                raise UnreachableError(to) from error
