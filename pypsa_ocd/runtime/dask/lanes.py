"""Clearings side by side on one cluster, each from a thread of the caller."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TypeVar

from pypsa_ocd.engine.placement import Placement
from pypsa_ocd.errors import AreaLostError
from pypsa_ocd.runtime.dask.checkpoints import StateLostError
from pypsa_ocd.runtime.dask.cluster import Cluster
from pypsa_ocd.runtime.dask.hosts import DaskMessenger
from pypsa_ocd.runtime.hosts import BaseMessenger
from pypsa_ocd.runtime.messages import MessageLog

Found = TypeVar("Found")
_STARTS = 3


def on_cluster(
    clear: Callable[[BaseMessenger], Found],
    lanes: Sequence[Placement],
    transcript: MessageLog | None,
    cluster: Cluster,
) -> list[Found]:
    """Clear each lane. The first error ends them all."""

    def persist(lane: Placement) -> Found:
        """If a lost worker took the only saved state along, start again, to the same result."""
        for _ in range(_STARTS):
            with suppress(StateLostError):
                return clear(DaskMessenger(lane, transcript, cluster))
        raise AreaLostError(f"A worker was lost with its saved state, {_STARTS} times.")

    if len(lanes) == 1:
        return [persist(lanes[0])]
    with ThreadPoolExecutor(len(lanes)) as pool:
        try:
            work = [pool.submit(persist, lane) for lane in lanes]
            done, _ = wait(work, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            return [future.result() for future in work]
        finally:
            cluster.stopped.set()
