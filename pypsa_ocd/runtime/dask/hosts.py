"""Hosts on Dask workers, which are made anew and brought up to date if one is lost."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import Any
from uuid import uuid4

import cloudpickle
from distributed import Future

from pypsa_ocd.engine.host import Call, Look
from pypsa_ocd.engine.placement import Placement
from pypsa_ocd.errors import AreaLostError
from pypsa_ocd.runtime.dask.actor import CallResult, CheckpointingHost, HostActor, HostSetup
from pypsa_ocd.runtime.dask.call_log import CallLog, Retention
from pypsa_ocd.runtime.dask.checkpoints import CheckpointReplica
from pypsa_ocd.runtime.dask.cluster import Cluster, WorkerLostError
from pypsa_ocd.runtime.dask.comm import PeerFailedError, UnreachableError
from pypsa_ocd.runtime.dask.rpc import ActorRef
from pypsa_ocd.runtime.hosts import BaseMessenger, Effect
from pypsa_ocd.runtime.messages import MessageLog

_SAVE_EVERY = 5  # iterations
_LOSSES = 4  # without a state saved in between; by then the market itself is likely the cause
_RETURN = 10.0  # seconds to wait for a lost worker, before another takes on its host as well


class DaskMessenger(BaseMessenger):
    """A loss is mended here, so that neither the clearing nor the method notices it.

    The hosts stay the same in number and in what they hold, wherever they run. So the journal's
    rounds lead to the very same numbers again.
    """

    def __init__(
        self, placement: Placement, transcript: MessageLog | None, cluster: Cluster
    ) -> None:
        super().__init__(placement, transcript)
        self._cluster, self._seats, self._token = cluster, placement.seats, uuid4().hex
        self._journal, self._names = CallLog(), count()
        self._homes: dict[int, str] = {}
        self._residents: list[Future] = []
        self._depots: list[dict[str, Future]] = [{} for _ in self._seats]
        self._rounds = self._marks = self._losses = 0

    def homes(self) -> dict[str, str]:
        known = self._cluster.known
        return {a: known[home].name for i, home in self._homes.items() for a in self.hosted[i]}

    def mark(self) -> None:
        if self._marks and self._marks % _SAVE_EVERY == 0:
            # Two files take turns, since a host may be lost before all have written the newer.
            name = f"state-{self._marks // _SAVE_EVERY % 2}"
            self._attempt(self._for_all(Call(CheckpointingHost.save, name)), saves=True)
            self._note("save", *[[None] * len(self.hosted)] * 2)
            self._journal.forget(Retention.SAVE)
            self._journal.add(Retention.SAVE, self._for_all(Call(CheckpointingHost.resume, name)))
            self._losses = 0
        self._marks += 1

    def drop(self) -> None:
        self._journal.forget(Retention.RUN)
        self._marks = 0
        super().drop()

    def close(self) -> None:
        self._dismiss()
        self._cluster.release(self._homes.values())
        self._cancel([depot for own in self._depots for depot in own.values()])
        self._depots = []
        self._journal.close()

    def _look(self, order: Look) -> None:
        name = f"solution-{next(self._names)}"
        self._attempt(
            self._for_all(Call(CheckpointingHost.look_and_save, (order, name))), saves=True
        )
        self._journal.add(Retention.CLEARING, self._for_all(Call(CheckpointingHost.recall, name)))
        self._losses = 0

    def _deliver(self, calls: Sequence[Sequence[Call]], effect: Effect) -> list[Any]:
        orders = [pickle.dumps(own) for own in calls]
        reports = self._attempt(orders, may_fail=True)
        terms = {
            Effect.WORK: Retention.SAVE if self._marks else Retention.RUN,
            Effect.OPERATORS: Retention.CLEARING,
        }
        if effect in terms:
            self._journal.add(terms[effect], orders, any(own.error for own in reports))
        _raise_first(reports)
        return [own.reply for own in reports]

    def _for_all(self, call: Call) -> list[bytes]:
        return [pickle.dumps([call])] * len(self.hosted)

    def _attempt(
        self, orders: Sequence[bytes], may_fail: bool = False, saves: bool = False
    ) -> list[CallResult]:
        """Have the hosts serve a round, however often they must be made anew for that."""
        while True:
            try:
                if not self._residents:
                    self._hire()
                    for earlier, failed in self._journal:
                        self._serve(earlier, failed)
                if saves:
                    self._replace_lost_depots()
                reports = self._serve(orders, may_fail)
                break
            except WorkerLostError as lost:
                self._mourn(lost)
        for own in reports:
            self._ledger.bytes += own.bytes
            if self._ledger.transcript:
                self._ledger.transcript.copy(own.lines)
        return reports

    def _serve(self, orders: Sequence[bytes], may_fail: bool) -> list[CallResult]:
        number, self._rounds = self._rounds, self._rounds + 1
        replies = self._cluster.call(self._refs, "serve", [(number, own) for own in orders])
        if None in replies:
            raise WorkerLostError(self._homes[replies.index(None)])
        reports = [pickle.loads(own) for own in replies]
        for error in (own.error for own in reports):
            if isinstance(error, UnreachableError):
                raise WorkerLostError(self._homes[error.args[0]]) from error
        if not may_fail:
            _raise_first(reports)
        return reports

    def _mourn(self, lost: WorkerLostError) -> None:
        """Let all hosts go, and free the places of those whose worker is lost."""
        self._dismiss()
        address, self._losses = lost.args[0], self._losses + 1
        places = [place for place, home in self._homes.items() if home == address]
        if self._losses == _LOSSES:
            raise AreaLostError(
                f"Area '{self._name(places[0] if places else 0)}' lost its worker {_LOSSES} times. "
                "Is it out of memory, or can the workers not reach each other?"
            ) from lost
        self._cluster.release([self._homes.pop(place) for place in places])

    def _hire(self) -> None:
        """Start an actor for each host, and those that keep its files."""
        cluster, seats = self._cluster, self._seats
        patience = _RETURN if self._rounds else 0.0
        for place in sorted(range(len(seats)), key=lambda i: len(seats[i].allowed) or 2**30):
            if place not in self._homes:
                self._homes[place] = cluster.place(
                    self._name(place), seats[place].allowed, patience
                )
        homes = [self._homes[place] for place in range(len(seats))]
        self._residents = [
            cluster.submit(home, HostActor, place, self.labels, actor=True)
            for place, home in enumerate(homes)
        ]
        self._copies = [self._find_depots(place) for place in range(len(seats))]
        for home, resident in zip(homes, self._residents, strict=True):
            cluster.finish(home, resident)
        self._refs = [
            ActorRef(home, own.key) for home, own in zip(homes, self._residents, strict=True)
        ]
        records, self._rounds = self._ledger.transcript is not None, 0
        briefs = (
            HostSetup(
                self._refs, f"{self._token}-{place}", own, records, cloudpickle.dumps(seat.sources)
            )
            for place, (seat, own) in enumerate(zip(seats, self._copies, strict=True))
        )
        self._serve([pickle.dumps(own) for own in briefs], may_fail=False)

    def _find_depots(self, place: int) -> list[ActorRef]:
        """Give a host a depot at home, and return those that it has on other allowed disks."""
        cluster, depots, home = self._cluster, self._depots[place], self._homes[place]
        ready, disk = cluster.ready(self._seats[place].allowed), cluster.known[home].disk
        elsewhere = [own for own in ready if cluster.known[own].disk != disk]
        kept = [own for own in elsewhere if own in depots]
        if elsewhere and not kept:
            kept = [elsewhere[place % len(elsewhere)]]
        for address in (home, *kept):
            if address not in depots or depots[address].status != "finished":
                depots[address] = cluster.submit(
                    address, CheckpointReplica, f"{self._token}-{place}", actor=True
                )
            cluster.finish(address, depots[address])
        return [ActorRef(address, depots[address].key) for address in kept]

    def _replace_lost_depots(self) -> None:
        keepers = {depot.address for own in self._copies for depot in own}
        if keepers and keepers - self._cluster.workers().keys():
            self._copies = [self._find_depots(place) for place in range(len(self._seats))]
            orders = [pickle.dumps([Call(CheckpointingHost.copy_to, own)]) for own in self._copies]
            self._serve(orders, may_fail=False)

    def _name(self, place: int) -> str:
        return (self.hosted[place] or self.areas)[0]

    def _dismiss(self) -> None:
        residents, self._residents = self._residents, []
        self._cancel(residents)

    def _cancel(self, actors: Sequence[Future]) -> None:
        with suppress(OSError):  # a scheduler that has gone holds nothing
            self._cluster.client.cancel(list(actors))


def _raise_first(reports: Sequence[CallResult]) -> None:
    """Raise the first error that is not just the echo of another."""
    errors = [own.error for own in reports if own.error]
    if errors:
        raise min(errors, key=lambda error: isinstance(error, PeerFailedError))
