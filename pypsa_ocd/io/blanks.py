"""Empty cells in a network's tables. Each takes PyPSA's default, with a warning."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.data.components import PORT_ATTRS
from pypsa_ocd.data.gaps import can_matter, inputs, is_read, needs_value
from pypsa_ocd.errors import listed, warn
from pypsa_ocd.io.text_escapes import plain_text
from pypsa_ocd.io.workbooks import StoredNumber

WEIGHTINGS = ("objective", "stores", "generators", "weightings")
_FURTHER_PORT = re.compile(rf"({PORT_ATTRS})([2-9]|\d\d+)")


def default_of(c: pypsa.Components, attr: str) -> Any:
    """Return the default of an input, also of a further port's, or None for any other column."""
    table = c.defaults
    if (port := _FURTHER_PORT.fullmatch(attr)) and "bus1" in table.index:
        attr = port[1] if port[1] in table.index else f"{port[1]}1"
    is_input = attr in table.index and table.status[attr].startswith("Input")
    return table.default[attr] if is_input else None


def fill_assets(
    c: pypsa.Components, head: pd.Series, body: pd.DataFrame, source: str
) -> pd.DataFrame:
    """Return the rows of a component's table, with their empty cells filled."""
    blank = (body == "").set_axis(head, axis=1)
    if c.name == "GlobalConstraint" and {"type", "constant"} <= set(head):
        # Such a row holds only the dual of a user's own constraint. Defaults would make it a cap.
        is_limit = ~(blank["type"] & blank["constant"])
        body, blank = body[is_limit], blank[is_limit]
    names = body.iloc[:, int(head.iloc[0] == "scenario")]
    for column, attr in head[blank.any().to_numpy()].items():
        if not needs_value(default := default_of(c, attr)):
            continue
        body.loc[blank[attr], column] = _cell(default)
        port = _FURTHER_PORT.fullmatch(attr)
        gaps = blank[attr] & ~blank.get(f"bus{port[2]}", blank[attr]) if port else blank[attr]
        if gaps.any() and can_matter(c.name, attr):
            _warn(source, f"{c.name} {listed(names[gaps])} has no {attr}", default)
    return body


def fill_series(
    c: pypsa.Components, attr: str, names: pd.Series, body: pd.DataFrame, source: str
) -> None:
    """Fill the empty cells of a time series, whose first column holds the snapshots."""
    if not needs_value(default := default_of(c, attr)):
        return
    blank = body.iloc[:, 1:] == ""
    if blank.any(axis=None):
        body.iloc[:, 1:] = body.iloc[:, 1:].mask(blank, _cell(default))
        assets = listed(map(plain_text, names.iloc[1:][blank.any()]))
        lines = _lines(body.index[blank.any(axis=1)])
        if can_matter(c.name, attr):
            _warn(source, f"{c.name} {assets} has no {attr} in line {lines}", default)


def fill_weightings(head: pd.Series, body: pd.DataFrame, source: str) -> None:
    """Fill the empty weightings in the table of snapshots."""
    for column, weighting in head[head.isin(WEIGHTINGS)].items():
        if (blank := body[column] == "").any():
            body.loc[blank, column] = "1"
            _warn(source, f"line {_lines(body.index[blank])} has no weighting '{weighting}'", 1)


def warn_about_filled(
    n: pypsa.Network, component: str, stored: Mapping[str, pd.Series], source: str
) -> None:
    """Name the missing values of a binary file that the model reads. PyPSA has filled them in."""
    c = n.c[component]
    for attr, default in inputs(c).items():
        if attr in stored and needs_value(default) and stored[attr].hasnans:
            read = is_read(n, component, attr)
            names = stored[attr].index[stored[attr].isna()].unique(-1).astype(str)
            names = names.intersection(read.index[read].unique("name"))
            if attr in c.dynamic:
                names = names.difference(c.dynamic[attr].columns.unique(-1))
            if len(names):
                _warn(source, f"{component} {listed(names)} has no {attr}", default)


def _cell(default: Any) -> str:
    return StoredNumber(f"{default:g}") if isinstance(default, float) else str(default)


def _lines(numbers: Iterable[int]) -> str:
    return listed(numbers).replace("'", "")


def _warn(source: str, gap: str, default: Any) -> None:
    warn(f"In {source}, {gap}, so it gets PyPSA's default of {_cell(default)}.")
