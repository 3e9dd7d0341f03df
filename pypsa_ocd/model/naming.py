"""Descriptions of variables and constraints for error messages, in terms of the user's assets."""

import re
from collections.abc import Sequence

from pypsa_ocd.data.periods import spelled
from pypsa_ocd.errors import listed
from pypsa_ocd.model.model import MarketModel

NAME_SEPARATOR = " | "  # a border variable is named "component | tie | port"
# By pattern of a family's name. Any other family, such as a user's, is quoted by its name.
_DESCRIPTIONS = {
    r"Border-flow-(\w+)-.*": r"the flow over \1",
    r"Border-potential-(\w+)-.*|(\w+)-flow_law": r"the flow law of \1\2",
    r"Border-limit-(.*)": r"the share in GlobalConstraint '\1' of area",
    r"Grid-potential": "the voltage of Bus",
    r"(\w+)-(reach|reserve)_(up|down)": r"the \3-reserve of \1",
    r"(\w+)-redispatch.*": r"the redispatch of \1",
    r"Zone-net_position": "the net position of zone",
    r"Zone-grid_balance|Zone-dc_law": "the balance of a grid in the flow-based domain, number",
    r"Domain-limit": "the margin of the flow-based domain's constraint",
    r"(\w+)-activation.*": r"the activation of \1",
    r"(\w+)-.*-reserve": r"the headroom for reserve of \1",
    r"Generator-(output|availability)": "the availability of Generator",
    r"(\w+)-(schedule|frozen)": r"the schedule of \1",
    r"(\w+)-([a-z]+)_level": r"the \2 level of \1",
    r"(\w+)-loss(_.*)?": r"the losses of \1",
    r"Load-shed": "the shedding of Load",
    r"(\w+)-[ps]": r"the power of \1",
    r"GlobalConstraint-(.*)": r"GlobalConstraint '\1'",
}


def when(model: MarketModel, stage: int, snapshot: int) -> str:
    """Describe a stage (0 is day-ahead, s is scenario s) and a snapshot's position (-1 is none)."""
    scenarios, text = model.case.uncertainty.probabilities.index, "in the day-ahead stage"
    if stage:
        text = f"in real time, in scenario '{scenarios[stage - 1]}'"
    return text + (f" at snapshot '{spelled(model.snapshots[snapshot])}'" if snapshot >= 0 else "")


def describe(family: str, members: Sequence[str]) -> str:
    """Describe some members of a family, as in "the up-reserve of Generator 'gas'"."""
    if family.startswith("Border-"):
        ties = (name.partition(NAME_SEPARATOR)[2].rpartition(NAME_SEPARATOR)[0] for name in members)
        members = [tie or name for tie, name in zip(ties, members, strict=True)]
    names = listed(dict.fromkeys(name for name in members if name))
    for pattern, words in _DESCRIPTIONS.items():
        if found := re.fullmatch(pattern, family):
            return f"{found.expand(words)} {names}".rstrip()
    return f"{family} of {names}" if names else family
