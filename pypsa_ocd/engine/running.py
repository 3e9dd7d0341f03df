"""Running clearings here or on a cluster, and warning about those that fell short."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.placement import Placement
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.errors import ConvergenceWarning, InputError, warn
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.hosts import BaseMessenger, LocalMessenger
from pypsa_ocd.runtime.messages import MessageLog

if TYPE_CHECKING:
    from pypsa_ocd.runtime.dask.cluster import Cluster

Harvest = TypeVar("Harvest")


def clear_lanes(
    lanes: Sequence[Placement],
    harvest: Callable[[Clearing], Harvest],
    method: Method | None,
    progress: Progress,
    record: str | Path | None,
    cluster: "Cluster | None",
) -> list[tuple[Clearing, Harvest]]:
    """Clear each lane's snapshots, and harvest its results while its areas still exist."""

    def clear(messenger: BaseMessenger) -> tuple[Clearing, Harvest]:
        with closing(messenger):
            clearing = Clearing(messenger, method, progress).clear()
            return clearing, harvest(clearing)

    with _recording(record) as transcript, threads.all_cores():
        if cluster is None:
            return [clear(LocalMessenger(lane, transcript)) for lane in lanes]
        from pypsa_ocd.runtime.dask.lanes import on_cluster

        return on_cluster(clear, lanes, transcript, cluster)


@contextmanager
def _recording(record: str | Path | None) -> Iterator[MessageLog | None]:
    if record is None:
        yield None
        return
    try:
        file = Path(record).open("w", encoding="utf-8")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"'{record}' cannot be written: {error.strerror}.") from error
    with file:
        yield MessageLog(file)


def connect(client: Any, timeout: float) -> "Cluster | None":
    """Return the cluster behind a client, if there is one."""
    if client is None:
        return None
    if not all(hasattr(client, name) for name in ("submit", "scheduler")):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    from pypsa_ocd.runtime.dask.cluster import Cluster

    return Cluster(client, timeout)


def warn_about(clearings: Sequence[Clearing]) -> None:
    """Say where a run did not converge."""
    runs, clearing = [own for clearing in clearings for own in clearing.runs], clearings[0]
    if failed := [(span, run) for span, run in runs if not run.status.converged]:
        span, run = failed[0]
        best = run.history[run.best_iteration - 1]
        where = f" in {len(failed)} of {len(runs)} snapshots" if len(runs) > 1 else ""
        if clearing.rules.horizon:
            where = f" in {len(failed)} of {len(runs)} windows, first in {clearing.spell(span)}"
        errors = (
            f"a mismatch of {best.flow_mismatch:.3g} MW "
            f"and a price change of {best.price_change:.3g}"
        )
        warn(
            f"'{run.method}' did not converge{where}: {run.status} after {len(run.history)} "
            f"iterations. The result is its best iterate ({run.words or errors}).",
            ConvergenceWarning,
        )
