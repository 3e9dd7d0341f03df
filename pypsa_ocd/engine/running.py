"""Running clearings here or on a cluster, and warning about those that fell short."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from pypsa_ocd.data.options import Options
from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.placement import Placement
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.errors import ConvergenceWarning, InputError, warn
from pypsa_ocd.io.record import open_record
from pypsa_ocd.methods.run import Method
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.executor import Executor, LocalExecutor

Collected = TypeVar("Collected")


class Execution:
    """Where clearings run: here, or on the `cluster` of a Dask client. `record` is a file."""

    def __init__(
        self,
        progress: Progress | None = None,
        record: str | Path | None = None,
        client: Any = None,
        timeout: float = 60.0,
    ) -> None:
        self._progress, self._record = progress or Progress(), record
        self.cluster: Any = None
        self._has_run = False
        if client is not None:
            if not all(hasattr(client, name) for name in ("submit", "scheduler")):
                raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
            from pypsa_ocd.runtime.dask.cluster import Cluster

            self.cluster = Cluster(client, timeout)

    def run(
        self,
        placements: Sequence[Placement],
        method: Method | None,
        defaults: Options,
        collect: Callable[[Clearing], Collected],
    ) -> list[tuple[Clearing, Collected]]:
        """Clear each placement's snapshots, and collect its results while its areas still exist."""

        def clear(areas: Executor) -> tuple[Clearing, Collected]:
            clearing = Clearing(areas, defaults, self._progress, placements[0].split).run(method)
            return clearing, collect(clearing)

        with open_record(self._record, self._has_run) as log, threads.all_cores():
            self._has_run = True
            if self.cluster is None:
                with closing(LocalExecutor(placements[0].hosts[0].build(), log)) as areas:
                    done = [clear(areas)]
            else:
                from pypsa_ocd.runtime.dask.executor import run_jobs

                done = run_jobs(clear, [one.hosts for one in placements], log, self.cluster)
        _warn_unless_converged([clearing for clearing, _ in done])
        return done


def _warn_unless_converged(clearings: Sequence[Clearing]) -> None:
    runs, clearing = [pair for clearing in clearings for pair in clearing.runs], clearings[0]
    planned = sum(len(clearing.spans) for clearing in clearings)
    if failed := [(span, run) for span, run in runs if not run.status.converged]:
        (span, run), share = failed[0], f"{len(failed)} of {planned}"
        best = run.history[run.best_iteration - 1]
        where = f" in {share} snapshots" if planned > 1 else ""
        if clearing.options.window:
            where = f" in {share} windows, first in {clearing.name_window(span)}"
        mismatch, change = best.flow_mismatch, best.price_change
        errors = f"a mismatch of {mismatch:.3g} MW and a price change of {change:.3g}"
        warn(
            f"'{run.method}' did not converge{where}: {run.status} after {len(run.history)} "
            f"iterations. The result is its best iterate ({run.message or errors}).",
            ConvergenceWarning,
        )
