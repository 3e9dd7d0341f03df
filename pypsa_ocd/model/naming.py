"""Naming a variable or a row in a message, by the user's assets."""

import re
from collections.abc import Sequence

from pypsa_ocd.errors import listed
from pypsa_ocd.model.model import MarketModel

NAME_SEPARATOR = " | "  # within the names of the border's members: component, tie and port
# The market's own families. PyPSA's and a user's keep the names that their author knows.
_OWN = {
    r"Border-flow-(\w+)-.*": r"the flow over \1",
    r"Border-potential-(\w+)-.*|(\w+)-flow_law": r"the flow law of \1\2",
    r"Border-limit-(.*)": r"the share in GlobalConstraint '\1' of area",
    r"Grid-potential": "the voltage of Bus",
    r"(\w+)-(reach|reserve)_(up|down)": r"the \3-reserve of \1",
    r"(\w+)-.*-reserve": r"the headroom for reserve of \1",
    r"Generator-(output|availability)": "the availability of Generator",
    r"(\w+)-(schedule|frozen)": r"the schedule of \1",
    r"(\w+)-([a-z]+)_level": r"the \2 level of \1",
    r"(\w+)-loss(_curve)?": r"the losses of \1",
    r"Load-shed": "the shedding of Load",
    r"(\w+)-[ps]": r"the power of \1",
    r"GlobalConstraint-(.*)": r"GlobalConstraint '\1'",
}


def when(model: MarketModel, stage: int, snapshot: int) -> str:
    """Spell a stage, where 0 is day-ahead, and a snapshot's position, or -1 for none."""
    scenarios = model.case.uncertainty.probabilities.index
    text = (
        f"in real time, in scenario '{scenarios[stage - 1]}'" if stage else "in the day-ahead stage"
    )
    return text + (f" at snapshot '{model.snapshots[snapshot]}'" if snapshot >= 0 else "")


def describe(family: str, members: Sequence[str]) -> str:
    """Spell some members of a family."""
    if family.startswith("Border-"):
        members = [
            own.partition(NAME_SEPARATOR)[2].rpartition(NAME_SEPARATOR)[0] or own for own in members
        ]
    names = listed(dict.fromkeys(own for own in members if own))
    for pattern, words in _OWN.items():
        if found := re.fullmatch(pattern, family):
            return f"{found.expand(words)} {names}".rstrip()
    return f"{family} of {names}" if names else family
