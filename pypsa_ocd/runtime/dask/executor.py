"""Hosts on Dask workers. If one is lost, all restart and replay the log of their calls."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from itertools import count
from typing import Any, TypeVar
from uuid import uuid4

import cloudpickle
from distributed import Future

from pypsa_ocd.errors import AreaLostError
from pypsa_ocd.runtime.dask.actor import CallResult, CheckpointingHost, HostActor, HostSetup
from pypsa_ocd.runtime.dask.call_log import CallLog, Retention
from pypsa_ocd.runtime.dask.checkpoints import CheckpointReplica, StateLostError
from pypsa_ocd.runtime.dask.cluster import Cluster, WorkerLostError
from pypsa_ocd.runtime.dask.comm import PeerFailedError, UnreachableError
from pypsa_ocd.runtime.dask.rpc import ActorRef
from pypsa_ocd.runtime.executor import Effect, Executor, HostSpec
from pypsa_ocd.runtime.host import HostCall
from pypsa_ocd.runtime.messages import MessageLog

Result = TypeVar("Result")
_SAVE_EVERY = 5  # iterations
_MAX_LOSSES = 4  # lost workers between two checkpoints; so many point to the job as the cause
_RETURN = 10.0  # seconds to wait for a lost worker, before its host moves to a busy one
_MAX_STARTS = 3  # attempts at a job whose checkpoints are lost with a worker


def run_jobs(
    job: Callable[[Executor], Result],
    hosts_by_job: Sequence[Sequence[HostSpec]],
    log: MessageLog,
    cluster: Cluster,
) -> list[Result]:
    """Run a job on each set of hosts, in parallel. The first error ends them all."""

    def run_with_restarts(hosts: Sequence[HostSpec]) -> Result:
        for _ in range(_MAX_STARTS):
            with suppress(StateLostError), closing(DaskExecutor(hosts, log, cluster)) as executor:
                return job(executor)
        raise AreaLostError(f"A worker was lost with its saved state, {_MAX_STARTS} times.")

    if len(hosts_by_job) == 1:
        return [run_with_restarts(hosts_by_job[0])]
    with ThreadPoolExecutor(len(hosts_by_job)) as pool:
        try:
            jobs = [pool.submit(run_with_restarts, hosts) for hosts in hosts_by_job]
            for future in wait(jobs, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in jobs]
        finally:
            cluster.stopped.set()


class DaskExecutor(Executor):
    """Recovers from a lost worker, so that its callers never notice one.

    The hosts stay the same in number and in what they hold, wherever they run. They are
    deterministic, so replaying the logged calls leads to the very same numbers again.
    """

    def __init__(self, hosts: Sequence[HostSpec], log: MessageLog, cluster: Cluster) -> None:
        super().__init__([host.names for host in hosts], log.fork())
        self._cluster, self._specs, self._token = cluster, hosts, uuid4().hex
        self._call_log, self._publications = CallLog(), count()
        self._addresses: dict[int, str] = {}
        self._actors: list[Future] = []
        self._replicas: list[dict[str, Future]] = [{} for _ in hosts]
        self._rounds = self._iterations = self._losses = 0

    def machines(self) -> dict[str, str]:
        known = self._cluster.known
        return {n: known[at].name for i, at in self._addresses.items() for n in self.hosted[i]}

    def checkpoint(self) -> None:
        if self._iterations and self._iterations % _SAVE_EVERY == 0:
            # Two files take turns, since a host may be lost before all have written the newer.
            name = f"state-{self._iterations // _SAVE_EVERY % 2}"
            self._save(HostCall(CheckpointingHost.save, (name,)))
            self.exchanges += not self._is_alone
            self._call_log.forget(Retention.ITERATION)
            resume = HostCall(CheckpointingHost.resume, (name,), "resume")
            self._call_log.add(Retention.ITERATION, self._for_all(resume))
        self._iterations += 1

    def publish(self, arguments: tuple[Any, ...], step: str) -> None:
        name = f"published-{next(self._publications)}"
        self._save(HostCall(CheckpointingHost.publish_and_save, (name, *arguments), step))
        recall = HostCall(CheckpointingHost.recall, (name,))
        self._call_log.add(Retention.ALWAYS, self._for_all(recall))

    def close(self) -> None:
        self._stop_actors()
        self._cluster.release(self._addresses.values())
        self._cancel([replica for replicas in self._replicas for replica in replicas.values()])
        self._replicas = []
        self._call_log.close()

    def _remove_workers(self) -> None:
        self._call_log.forget(Retention.WORKERS)
        self._iterations = 0
        super()._remove_workers()

    def _send(self, batches: Sequence[Sequence[HostCall]], effect: Effect) -> list[Any]:
        pickled = [pickle.dumps(batch) for batch in batches]
        results = self._serve_or_recover(pickled, may_fail=True)
        if effect != Effect.NOTHING:
            of_workers = Retention.ITERATION if self._iterations else Retention.WORKERS
            retention = of_workers if effect == Effect.WORKERS else Retention.ALWAYS
            self._call_log.add(retention, pickled, any(result.error for result in results))
        _raise_original(results)
        return [result.reply for result in results]

    def _for_all(self, call: HostCall) -> list[bytes]:
        return [pickle.dumps([call])] * len(self.hosted)

    def _save(self, call: HostCall) -> None:
        self._serve_or_recover(self._for_all(call), saves=True)
        self._losses = 0

    def _serve_or_recover(
        self, batches: Sequence[bytes], may_fail: bool = False, saves: bool = False
    ) -> list[CallResult]:
        """Have each host serve its batch of calls. After a loss, restart them and try again."""
        while True:
            try:
                if not self._actors:
                    self._start_actors()
                    for earlier, failed in self._call_log:
                        self._serve(earlier, failed)
                if saves:
                    self._replace_lost_replicas()
                results = self._serve(batches, may_fail)
                break
            except WorkerLostError as lost:
                self._note_loss(lost)
        for result in results:
            self.log.extend(result.bytes, result.lines)
        return results

    def _serve(self, batches: Sequence[bytes], may_fail: bool) -> list[CallResult]:
        number, self._rounds = self._rounds, self._rounds + 1
        replies = self._cluster.call(self._refs, "serve", [(number, batch) for batch in batches])
        if None in replies:
            raise WorkerLostError(self._addresses[replies.index(None)])
        results = [pickle.loads(reply) for reply in replies]
        for error in (result.error for result in results):
            if isinstance(error, UnreachableError):
                raise WorkerLostError(self._addresses[error.args[0]]) from error
        if not may_fail:
            _raise_original(results)
        return results

    def _note_loss(self, lost: WorkerLostError) -> None:
        """Stop all hosts, and forget the address of those whose worker is lost."""
        self._stop_actors()
        self._losses += 1
        ranks = [rank for rank, address in self._addresses.items() if address == lost.args[0]]
        if self._losses == _MAX_LOSSES:
            name = self._name(ranks[0] if ranks else 0)
            raise AreaLostError(
                f"Area '{name}' lost its worker {_MAX_LOSSES} times. "
                "Is it out of memory, or can the workers not reach each other?"
            ) from lost
        self._cluster.release([self._addresses.pop(rank) for rank in ranks])

    def _start_actors(self) -> None:
        """Start an actor for each host, and the replicas of its checkpoints."""
        cluster, specs, ranks = self._cluster, self._specs, range(len(self._specs))
        patience = _RETURN if self._rounds else 0.0
        for rank in sorted(ranks, key=lambda rank: len(specs[rank].allowed) or 2**30):
            if rank not in self._addresses:
                name, allowed = self._name(rank), specs[rank].allowed
                self._addresses[rank] = cluster.place(name, allowed, patience)
        self._actors = [
            cluster.submit(self._addresses[rank], HostActor, rank, self.host_names, actor=True)
            for rank in ranks
        ]
        self._copies = [self._find_replicas(rank) for rank in ranks]
        for rank in ranks:
            cluster.finish(self._addresses[rank], self._actors[rank])
        self._refs = [ActorRef(self._addresses[rank], self._actors[rank].key) for rank in ranks]
        aliases, self._rounds = self.log.aliases if self.log.file else None, 0
        setups = (
            HostSetup(self._refs, f"{self._token}-{rank}", copies, aliases, cloudpickle.dumps(spec))
            for rank, (spec, copies) in enumerate(zip(specs, self._copies, strict=True))
        )
        self._serve([pickle.dumps(setup) for setup in setups], may_fail=False)

    def _find_replicas(self, rank: int) -> list[ActorRef]:
        """Give a host a replica on its own worker, and return those on other allowed disks."""
        cluster, replicas, home = self._cluster, self._replicas[rank], self._addresses[rank]
        ready, disk = cluster.ready(self._specs[rank].allowed), cluster.known[home].disk
        elsewhere = [address for address in ready if cluster.known[address].disk != disk]
        kept = [address for address in elsewhere if address in replicas]
        if elsewhere and not kept:
            kept = [elsewhere[rank % len(elsewhere)]]
        for address in (home, *kept):
            if address not in replicas or replicas[address].status != "finished":
                token = f"{self._token}-{rank}"
                replicas[address] = cluster.submit(address, CheckpointReplica, token, actor=True)
            cluster.finish(address, replicas[address])
        return [ActorRef(address, replicas[address].key) for address in kept]

    def _replace_lost_replicas(self) -> None:
        addresses = {replica.address for copies in self._copies for replica in copies}
        if addresses and addresses - self._cluster.workers().keys():
            self._copies = [self._find_replicas(rank) for rank in range(len(self._specs))]
            calls = (HostCall(CheckpointingHost.copy_to, (copies,)) for copies in self._copies)
            self._serve([pickle.dumps([call]) for call in calls], may_fail=False)

    def _name(self, rank: int) -> str:
        return (self.hosted[rank] or self.names)[0]

    def _stop_actors(self) -> None:
        actors, self._actors = self._actors, []
        self._cancel(actors)

    def _cancel(self, actors: Sequence[Future]) -> None:
        with suppress(OSError):  # a scheduler that has gone holds nothing
            self._cluster.client.cancel(list(actors))


def _raise_original(results: Sequence[CallResult]) -> None:
    """Raise the original error, skipping those that only report a peer's failure."""
    if errors := [result.error for result in results if result.error]:
        raise min(errors, key=lambda error: isinstance(error, PeerFailedError))
