"""Which host holds what."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pypsa_ocd.areas.cloning import clone
from pypsa_ocd.areas.terms import state_terms
from pypsa_ocd.data.case import WHOLE_SYSTEM, Case, ExtraFunctionality
from pypsa_ocd.engine.agent import Sources
from pypsa_ocd.engine.sizing import ProblemSize
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.methods.messenger import WorkSplit
from pypsa_ocd.methods.newton import Newton

Names = tuple[str, ...]  # of the workers that may serve; none stands for any
_GROUP = 50  # the fewest scenarios that are worth a copy of the day-ahead stage


@dataclass(frozen=True, eq=False)
class HostSpec:
    """A host: the areas that it builds, and the workers on which it may run."""

    sources: Sources
    allowed: Names = ()


@dataclass(frozen=True, eq=False)
class Placement:
    """The hosts of one clearing. Without `sharing`, each works on its own areas."""

    seats: list[HostSpec]
    sharing: WorkSplit | None = None


def place_case(
    case: Case,
    extras: Mapping[str, ExtraFunctionality] | None,
    method: Method | None,
    coupled: bool,
    memories: Sequence[float],
) -> list[Placement]:
    """Spread a caller's own case over workers with so much memory, or keep it in this process.

    Without `extras` by area, it is cleared as one area. Snapshots that nothing couples go into
    lanes of their own, on as few workers each as memory allows, since those need not talk at all.
    """
    if len(memories) < 2:
        return [Placement([HostSpec(_sources(case, extras, case.areas))])]
    snapshots, settings = case.network.snapshots, method or Newton()
    extent = ProblemSize.of(state_terms(case if extras is None else clone(case, case.areas)))
    sizes = {area: float(own.variables) for area, own in extent.sizes.items()}
    needed = 1 if coupled else int(extent.need(settings) // min(memories)) + 1
    lanes = 1 if coupled else int(np.clip(len(memories) // needed, 1, len(snapshots)))
    by_scenario = extent.together == 1
    shares = extent.scenarios // _GROUP if by_scenario else extent.together
    shares = shares if isinstance(settings, Newton) else 1
    hosts = min(len(memories) // lanes, max(len(sizes), shares))
    is_cut = hosts > 1 and shares >= (hosts if by_scenario else 2)
    sharing = WorkSplit(by_scenario, _middles(sizes)) if is_cut else None
    parts = np.array_split(np.arange(len(snapshots)), lanes)
    return [
        Placement(
            [HostSpec(_sources(lane, extras, own)) for own in _balance(sizes, hosts)], sharing
        )
        for lane in ([case] if lanes == 1 else (case.during(snapshots[part]) for part in parts))
    ]


def place_folders(
    folders: Mapping[str, Path], allowed: Mapping[str, Names], count: Callable[[Names], int]
) -> Placement:
    """Give each area its own host. Those with the same workers, and too few of them, share one."""
    alike: dict[Names, list[str]] = defaultdict(list)
    for area in folders:
        alike[allowed.get(area, ())].append(area)
    seats = []
    for names, areas in alike.items():
        hosts = int(np.clip(count(names), 1, len(areas)))
        seats += [HostSpec({a: folders[a] for a in areas[i::hosts]}, names) for i in range(hosts)]
    return Placement(seats)


def _middles(sizes: Mapping[str, float]) -> dict[str, float]:
    """Line the areas up from 0 to 1, and return the middle of each."""
    shares = np.divide(list(sizes.values()), sum(sizes.values()))
    return dict(zip(sizes, (np.cumsum(shares) - shares / 2).tolist(), strict=True))


def _balance(sizes: Mapping[str, float], hosts: int) -> list[list[str]]:
    """Give each area, from the largest on, to the host that has least."""
    groups: list[list[str]] = [[] for _ in range(hosts)]
    for area in sorted(sizes, key=sizes.__getitem__, reverse=True):
        min(groups, key=lambda own: sum(sizes[other] for other in own)).append(area)
    return [sorted(own) for own in groups]


def _sources(
    case: Case, extras: Mapping[str, ExtraFunctionality] | None, areas: Sequence[str]
) -> dict[str, Case]:
    """Return each area's case: its own for one with extras, and one for all the rest."""
    if extras is None:
        return {WHOLE_SYSTEM: case} if areas else {}
    cases = {
        a: replace(clone(case, [a]), extra_functionality=extras[a]) for a in areas if a in extras
    }
    if rest := [area for area in areas if area not in cases]:
        cases |= dict.fromkeys(rest, clone(case, rest))
    return dict(sorted(cases.items()))
