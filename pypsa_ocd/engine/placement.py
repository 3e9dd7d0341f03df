"""Placing the areas of a clearing on the workers of a cluster."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from pypsa_ocd.areas.cloning import clone
from pypsa_ocd.areas.terms import area_terms
from pypsa_ocd.data.case import WHOLE_SYSTEM, Case, ExtraFunctionality
from pypsa_ocd.data.options import Options
from pypsa_ocd.engine.agent import Sources, make_agents
from pypsa_ocd.engine.sizing import ProblemSize
from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.run import Method
from pypsa_ocd.optim.problem import WorkSplit
from pypsa_ocd.runtime.executor import HostSpec
from pypsa_ocd.runtime.memory import available_bytes

Names = tuple[str, ...]  # of the workers that may serve; none stands for any
_GROUP = 50  # the fewest scenarios that are worth a copy of the day-ahead stage


@dataclass(frozen=True, eq=False)
class Placement:
    """The hosts of one clearing. Without a `split`, each works on its own areas."""

    hosts: list[HostSpec]
    split: WorkSplit | None = None


def place_case(
    case: Case,
    extras: Mapping[str, ExtraFunctionality] | None,
    method: Method | None,
    memories: Sequence[float],
) -> list[Placement]:
    """Spread a caller's own case over workers with so much memory, or keep it in this process.

    Without `extras` by area, it is cleared as one area. Snapshots that nothing couples are cut
    into separate clearings, on as few workers each as memory allows, since those need not talk.
    """
    if len(memories) < 2:
        return [Placement([_host(_sources(case, extras, case.areas), case.options)])]
    snapshots, settings = case.network.snapshots, method or Newton()
    terms = area_terms(case if extras is None else clone(case, case.areas))
    size = ProblemSize.of(terms, case.options)
    sizes = {area: float(stated.size.variables) for area, stated in terms.items()}
    coupled = size.coupled or bool(extras)
    needed = 1 if coupled else int(size.need(settings) // min(memories)) + 1
    clearings = 1 if coupled else int(np.clip(len(memories) // needed, 1, len(snapshots)))
    by_scenario = size.together == 1
    shares = size.scenarios // _GROUP if by_scenario else size.together
    shares = shares if settings.is_interior_point else 1
    hosts = min(len(memories) // clearings, max(len(sizes), shares))
    is_cut = hosts > 1 and shares >= (hosts if by_scenario else 2)
    split = WorkSplit(by_scenario, _middles(sizes)) if is_cut else None
    parts = np.array_split(np.arange(len(snapshots)), clearings)
    placements = []
    for part in [case] if clearings == 1 else (case.during(snapshots[some]) for some in parts):
        sources = (_sources(part, extras, areas) for areas in _balance(sizes, hosts))
        placements.append(Placement([_host(one, case.options) for one in sources], split))
    return placements


def check_fits_here(case: Case, method: Method | None, scenarios: int) -> None:
    """Refuse a market that this process could not clear, once it had so many scenarios."""
    is_one = len(case.areas) == 1 or (method is not None and method.is_central)
    terms = area_terms(case if is_one else clone(case, case.areas))
    size = replace(ProblemSize.of(terms, case.options), scenarios=scenarios)
    methods, free = [method] if method else [Newton(), Central()], available_bytes()
    if all(size.need(one) > free for one in methods):  # `ocd` needs as much as `central`
        raise InputError(f"The market is too large for memory: {size.misfit(methods[0], free)}.")


def place_folders(
    folders: Mapping[str, Path],
    allowed: Mapping[str, Names],
    count: Callable[[Names], int],
    defaults: Options,
) -> Placement:
    """Give each area its own host. Those with the same workers, and too few of them, share one."""
    alike: dict[Names, list[str]] = defaultdict(list)
    for area in folders:
        alike[allowed.get(area, ())].append(area)
    specs = []
    for names, areas in alike.items():
        hosts = int(np.clip(count(names), 1, len(areas)))
        for first in range(hosts):
            specs.append(
                _host({area: folders[area] for area in areas[first::hosts]}, defaults, names)
            )
    return Placement(specs)


def _host(sources: Sources, defaults: Options, allowed: Names = ()) -> HostSpec:
    return HostSpec(list(sources), partial(make_agents, sources, defaults), allowed)


def _middles(sizes: Mapping[str, float]) -> dict[str, float]:
    """Line the areas up from 0 to 1, and return the middle of each."""
    shares = np.divide(list(sizes.values()), sum(sizes.values()))
    return dict(zip(sizes, (np.cumsum(shares) - shares / 2).tolist(), strict=True))


def _balance(sizes: Mapping[str, float], hosts: int) -> list[list[str]]:
    """Give each area, from the largest on, to the host that has least."""
    groups: list[list[str]] = [[] for _ in range(hosts)]
    for area in sorted(sizes, key=sizes.__getitem__, reverse=True):
        min(groups, key=lambda group: sum(sizes[other] for other in group)).append(area)
    return [sorted(group) for group in groups]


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
