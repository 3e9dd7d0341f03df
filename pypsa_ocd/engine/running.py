"""Running clearings here or on a cluster, and warning about those that fell short."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pypsa_ocd.data.options import Options
from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.placement import Placement
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.errors import ConvergenceWarning, InputError, warn
from pypsa_ocd.io.record import open_record
from pypsa_ocd.methods.run import Method
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.executor import Executor, LocalExecutor

if TYPE_CHECKING:
    from pypsa_ocd.runtime.dask.cluster import Cluster

Collected = TypeVar("Collected")


def run_clearings(
    placements: Sequence[Placement],
    collect: Callable[[Clearing], Collected],
    method: Method | None,
    defaults: Options,
    progress: Progress,
    record: str | Path | None,
    cluster: "Cluster | None",
) -> list[tuple[Clearing, Collected]]:
    """Clear each placement's snapshots, and collect its results while its areas still exist."""

    def clear(areas: Executor) -> tuple[Clearing, Collected]:
        clearing = Clearing(areas, defaults, progress, placements[0].split).run(method)
        return clearing, collect(clearing)

    with open_record(record) as log, threads.all_cores():
        if cluster is None:
            with closing(LocalExecutor(placements[0].hosts[0].build(), log)) as areas:
                return [clear(areas)]
        from pypsa_ocd.runtime.dask.executor import run_jobs

        return run_jobs(clear, [placement.hosts for placement in placements], log, cluster)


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
        if clearing.options.window:
            where = (
                f" in {len(failed)} of {len(runs)} windows, first in {clearing.name_window(span)}"
            )
        errors = (
            f"a mismatch of {best.flow_mismatch:.3g} MW "
            f"and a price change of {best.price_change:.3g}"
        )
        warn(
            f"'{run.method}' did not converge{where}: {run.status} after {len(run.history)} "
            f"iterations. The result is its best iterate ({run.message or errors}).",
            ConvergenceWarning,
        )
