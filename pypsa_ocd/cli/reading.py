"""From the command line's files and flags to the arguments of `clear` and `split`."""

import re
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd
import pypsa

import pypsa_ocd
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.components import add_note
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.options import check_count
from pypsa_ocd.data.periods import as_text
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.snapshots import BETWEEN_DATES, are_between
from pypsa_ocd.designs import option_classes, read_all_options
from pypsa_ocd.engine.placement import check_fits_here
from pypsa_ocd.engine.progress import follow
from pypsa_ocd.errors import InputError, listed, quiet
from pypsa_ocd.methods import read_method

_DRAWS_PER_STRATUM, _MIN_DRAWS, _MAX_DRAWS = 10, 100, 2000
_LONG_DRAW = 2e6  # draws × snapshots × generators, from which drawing can take seconds
_MAX_CAPACITY = 1e9  # MW; an infinite capacity still needs a finite weight
_POSITIONS = re.compile(r"(-?\d+)?:(-?\d+)?")
_FORMS = "a day (2013-01-15), a range of dates (2013-01-15..2013-01-17), or positions (48:72)"
_FILE_FORMAT = ("dayfirst", "decimal", "encoding")
_DRAWN = "The scenarios are drawn around the forecast, from assumed errors and not from data."


def read_grid(arguments: Namespace) -> tuple[pypsa.Network, pd.Index]:
    """Return the network, and the snapshots that were asked for."""
    n = pypsa_ocd.read_network(arguments.network, **_given(arguments, *_FILE_FORMAT))
    return n, n.snapshots if arguments.snapshots is None else pick(n.snapshots, arguments.snapshots)


def read_market(arguments: Namespace) -> tuple[pypsa.Network, Scenarios | None, dict[str, Any]]:
    """Return the network, the scenarios and the keywords for `clear` or `split`."""
    if arguments.scenarios and arguments.draw is not None:
        raise InputError("Give a scenario file or --draw, not both.")
    for flag in ("seed", "error", "generators") if arguments.draw is None else ():
        if getattr(arguments, flag) is not None:
            raise InputError(f"--{flag} is for drawn scenarios, so it needs --draw N.")
    (n, snapshots), areas = read_grid(arguments), arguments.areas
    if arguments.fix_capacities:
        n = pypsa_ocd.fix_capacities(n)
    if areas is not None and areas.isdecimal() and areas not in n.buses:
        areas = pypsa_ocd.partition(n, int(areas))
    keywords = _extension_keywords(arguments, n, areas)
    stratify = all(extension.takes_strata for extension in read_all_options(keywords))
    if arguments.draw is not None and arguments.command == "clear" and not arguments.scheduler:
        _check_before_drawing(arguments, n, snapshots, areas, keywords)
    scenarios = _scenarios(arguments, n, snapshots, stratify)
    if arguments.add_bids:
        n = pypsa_ocd.add_reserve_bids(n, electric_carriers=arguments.electric_carriers or ())
    if arguments.schedule_at_expectation and scenarios is not None:
        n = pypsa_ocd.schedule_at_expectation(n, scenarios, snapshots=snapshots)
    options = {"voll": arguments.voll, "electric_carriers": arguments.electric_carriers or ()}
    return n, scenarios, {"areas": areas, "snapshots": snapshots, **options, **keywords}


def _extension_keywords(arguments: Namespace, n: pypsa.Network, areas: Any) -> dict[str, Any]:
    file_format = {name: getattr(arguments, name) for name in _FILE_FORMAT}
    market = {"network": n, "areas": areas, **file_format}
    keywords: dict[str, Any] = {}
    for extension in option_classes():
        names = (flag.removeprefix("--").replace("-", "_") for flag in extension.flags)
        keywords |= extension.from_flags(_given(arguments, *names), market)
    return keywords


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def draw(
    arguments: Namespace, n: pypsa.Network, snapshots: pd.Index, stratify: bool = True
) -> Scenarios:
    """Return --draw scenarios: strata of a larger sample, or else equally likely draws."""
    with quiet():
        part = n if n.has_scenarios else subset(n, snapshots=snapshots)
    options = _given(arguments, "generators", "error", "seed")
    count = check_count("--draw", arguments.draw)
    size = _sample_size(count) if stratify else count
    is_long = size * len(snapshots) * len(n.generators) > _LONG_DRAW
    with follow(is_long and not arguments.quiet) as progress:
        options["progress"] = lambda done: progress.phase(f"drawn {done:,} of {size:,} scenarios")
        drawn = Scenarios.from_forecast(part, size, **options)
    units = n.generators
    built = units[["p_nom", "p_nom_opt"]].max(axis=1).clip(lower=1)
    weights = units.p_nom.mask(units.p_nom_extendable, built) * units.sign
    return drawn.stratify(count, weights.clip(upper=_MAX_CAPACITY).fillna(0.0))


def _sample_size(strata: int) -> int:
    return max(min(_DRAWS_PER_STRATUM * strata, _MAX_DRAWS), _MIN_DRAWS, strata)


def _check_before_drawing(
    arguments: Namespace,
    n: pypsa.Network,
    snapshots: pd.Index,
    areas: Any,
    keywords: dict[str, Any],
) -> None:
    """Refuse a market that is too large before a long draw, and not after it."""
    count = check_count("--draw", arguments.draw)
    if _sample_size(count) * len(snapshots) * len(n.generators) <= _LONG_DRAW or n.has_scenarios:
        return
    with warnings.catch_warnings(action="ignore"):  # the clearing gives them
        case = prepare(n, areas=areas, snapshots=snapshots, options=read_all_options(keywords))
    check_fits_here(case, read_method(arguments.method), min(count, arguments.reduce or count))


def pick(snapshots: pd.Index, text: str) -> pd.Index:
    """Return the snapshots that --snapshots names; a range of dates includes its last."""
    text = text.strip()
    if positions := _POSITIONS.fullmatch(text):
        first, end = (int(digits) if digits else None for digits in positions.groups())
        is_beyond = max(abs(first or 0), abs(end or 0)) > len(snapshots)
        chosen = snapshots[:0] if is_beyond else snapshots[first:end]
    elif isinstance(snapshots, pd.DatetimeIndex) and re.match(r"\d{4}-\d", text):
        chosen = _between(snapshots, BETWEEN_DATES.split(text))
    else:
        chosen = snapshots[as_text(snapshots) == text]
        if chosen.empty and snapshots.nlevels > 1:
            chosen = snapshots[as_text(snapshots.get_level_values("period")) == text]
        if chosen.empty and text.isdecimal():
            chosen = snapshots[int(text) : int(text) + 1]
    if chosen.empty:
        raise InputError(
            f"--snapshots {text} does not lie within the network's {len(snapshots):,} snapshots, "
            f"from {listed(snapshots[:1])} to {listed(snapshots[-1:])}. Give {_FORMS}."
        )
    return chosen


def _between(snapshots: pd.DatetimeIndex, ends: list[str]) -> pd.Index:
    try:
        first, last = ends * 2 if len(ends) == 1 else ends
        return snapshots[are_between(snapshots, first, last)]
    except ValueError:
        raise InputError(f"--snapshots cannot read {listed(ends)}. Give {_FORMS}.") from None


def _scenarios(
    arguments: Namespace, n: pypsa.Network, snapshots: pd.Index, stratify: bool
) -> Scenarios | None:
    if arguments.draw is not None:
        scenarios = draw(arguments, n, snapshots, stratify)
        add_note(n, _DRAWN)
    elif arguments.scenarios:
        file_format = _given(arguments, "sheet", *_FILE_FORMAT)
        scenarios = pypsa_ocd.read_scenarios(arguments.scenarios, **file_format)
    elif arguments.schedule_at_expectation or arguments.reduce is not None:
        flag = "--reduce" if arguments.reduce is not None else "--schedule-at-expectation"
        raise InputError(f"{flag} needs scenarios: give a file, or --draw N.")
    else:
        return None
    return scenarios if arguments.reduce is None else scenarios.reduce(arguments.reduce)
