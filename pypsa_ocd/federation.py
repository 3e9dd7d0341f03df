"""Clearing from one set of files per area, so that nobody holds the whole network."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.areas.cloning import clone, join_areas
from pypsa_ocd.areas.files import RESULT_FILE, write_areas
from pypsa_ocd.areas.ties import check_ties
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.case import DEFAULT_VOLL, area_name, prepare
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.snapshots import SnapshotSelection
from pypsa_ocd.designs import read_options_without_design
from pypsa_ocd.engine.agent import AreaAgent
from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.placement import place_folders
from pypsa_ocd.engine.progress import Observer, follow
from pypsa_ocd.engine.running import Execution
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.extensions import read_options
from pypsa_ocd.methods import read_method
from pypsa_ocd.methods.run import Method
from pypsa_ocd.result import Result, load
from pypsa_ocd.results.assembly import assemble, join_results
from pypsa_ocd.results.storage import write_result
from pypsa_ocd.results.summary import (
    AreaSummary,
    RunRecord,
    Summary,
    record_runs,
    summarise,
    summarise_area,
    warn_about_gap,
)
from pypsa_ocd.results.tables import context_of


@dataclass(frozen=True, eq=False, repr=False)
class BorderResult(Summary):
    """What the caller of `clear_areas` learns: a `Result`'s costs, ties, status and history.

    Each area's full results are in `paths[area]`, on its own worker.
    """

    paths: Mapping[str, Path]
    _fetch: Callable[[str], Result]

    def collect(self) -> Result:
        """Fetch every area's results and network, and join them into one `Result`."""
        parts = [self._fetch(area) for area in self.paths]
        for (area, path), part in zip(self.paths.items(), parts, strict=True):
            if not part.history.equals(self.history):
                raise InputError(f"'{path}' of area '{area}' has been overwritten by another run.")
        case = join_areas([context_of(part, whole=False).case for part in parts])
        return Result(**vars(join_results(case, self, parts)))


def split(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None,
    folder: str | Path,
    *,
    areas: str | pd.Series | None = None,
    only: str | None = None,
    snapshots: SnapshotSelection = None,
    voll: float = DEFAULT_VOLL,
    electric_carriers: Iterable[str] = (),
    **options: Any,
) -> dict[str, Path]:
    """Write one folder of files per area, for `clear_areas`.

    The results of an earlier run in the areas' folders are removed. Without `only`, so are the
    files of areas that the network no longer has.

    Parameters
    ----------
    network, scenarios
        As in `clear`.
    folder
        Where the areas' folders go.
    only
        The one area to write. With it, an operator prepares its own files, from a network that
        holds its own assets, its ties, and their far ends as bare buses of the neighbours.
    areas, snapshots, voll, electric_carriers, **options
        As in `clear`. They are stored in the files.

    Returns
    -------
    dict
        The folder of each area.

    Examples
    --------
    >>> clear_areas(split(network, scenarios, "areas"))
    """
    case = prepare(
        network,
        scenarios,
        areas=areas,
        snapshots=snapshots,
        voll=voll,
        electric_carriers=electric_carriers,
        options=read_options_without_design(options, "split()"),
    )
    check_ties(case.network)
    advise(case)
    wanted = case.areas if only is None else [area_name(only)]
    if not set(wanted) <= set(case.areas):
        raise InputError(f"There is no area '{only}'. The network has {listed(case.areas)}.")
    parent = Path(folder).expanduser().absolute()
    return write_areas(wanted, lambda area: clone(case, [area]), parent, is_whole=only is None)


def clear_areas(
    paths: Mapping[Any, str | Path],
    *,
    client: Any = None,
    workers: Mapping[Any, str | Sequence[str]] | None = None,
    method: str | Method = "auto",
    progress: bool | Observer | None = None,
    record: str | Path | None = None,
    timeout: float = 60.0,
) -> BorderResult:
    """Clear from the folders that `split` wrote. Each is opened only on its area's worker.

    Parameters
    ----------
    paths
        By area, the folder as its worker sees it.
    workers
        By area, the name or address of the worker that may hold it, or several. By default that
        is the worker named like the area; if no worker is named like any area, any worker. Numbers
        count as such names only if every area has its worker.
    client, method, progress, record, timeout
        As in `clear`, except that `central` is refused.

    Returns
    -------
    BorderResult
        The cost, the status and the ties. Each area's own tables stay in its folder, and
        `collect()` joins them into a `Result`.

    Examples
    --------
    >>> clear_areas({"north": "areas/north", "south": "areas/south"}, client=client).total_cost
    """
    if not isinstance(paths, Mapping) or not paths:
        raise InputError("paths must map each area to its folder, as split() returns it.")
    folders = dict(sorted((area_name(area), Path(path)) for area, path in paths.items()))
    settings = read_method(method)
    if settings and settings.is_central and len(folders) > 1:
        raise InputError("'central' needs all data in one place. Use clear() on the whole network.")
    allowed = _read_workers(workers, list(folders), client)
    with follow(progress) as followed:
        execution, defaults = Execution(followed, record, client, timeout), read_options({})
        cluster = execution.cluster
        if cluster and workers is None and cluster.are_named_like(folders):
            allowed = {area: (area,) for area in folders}
        placement = place_folders(
            folders, allowed, cluster.count if cluster else lambda _: 1, defaults
        )
        ((clearing, summary),) = execution.run([placement], settings, defaults, _write_results)
    files = {area: folder / RESULT_FILE for area, folder in folders.items()}
    homes = clearing.areas.machines()  # results lie on the machine that wrote them

    def fetch(area: str) -> Result:
        if cluster is None:
            return load(files[area])
        return cluster.run(area, (homes[area],), load, files[area])

    warn_about_gap(summary.gap)
    return clearing.deliver(BorderResult(**vars(summary), paths=files, _fetch=fetch))


def _write_results(clearing: Clearing) -> Summary:
    market = clearing.market
    record = record_runs([clearing], market["scenarios"], pd.Index(market["snapshots"]))
    orders = {area: record.for_ties(terms.ties) for area, terms in clearing.terms.items()}
    summaries = list(clearing.areas.call(write_area_result, orders).values())
    for message in (message for summary in summaries for message in summary.warnings):
        warn(message)
    record = record.at(summaries[0].snapshots)
    return summarise(record, summaries, clearing.options, np.array(market["probabilities"]))


def write_area_result(agent: AreaAgent, record: RunRecord) -> AreaSummary:
    """At an area: write all its results into its folder, and return only costs and tie ends."""
    assert agent.folder is not None
    case, (solution,) = agent.builder.case, agent.hand_over()
    summary = summarise_area(case, solution)
    result = assemble(case, solution, summary, record.at(case.network.snapshots))
    write_result(result, agent.folder / RESULT_FILE)
    return summary


def _read_workers(
    workers: Mapping[Any, str | Sequence[str]] | None, areas: list[str], client: Any
) -> dict[str, tuple[str, ...]]:
    if workers is None:
        return {}
    if client is None:
        raise InputError("workers names Dask workers, so it needs a client.")
    allowed = {area_name(area): tuple(map(str, as_list(names))) for area, names in workers.items()}
    if odd := {area for area, names in allowed.items() if names} ^ set(areas):
        raise InputError(
            f"workers and paths must name the same areas, but differ in {listed(odd)}."
        )
    return allowed
