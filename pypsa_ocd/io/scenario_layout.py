"""What the rows and columns of a scenario file mean, in each of its layouts."""

import re
from itertools import dropwhile
from operator import not_

import numpy as np
import pandas as pd

from pypsa_ocd.data.scenarios.checking import PROBABILITY
from pypsa_ocd.errors import listed
from pypsa_ocd.io.spellings import is_number

LOAD = "load:"  # in front of a name, it marks a load in MW
_TIME_HEADINGS = ("timestamp", "datetime", "date", "time", "hour", "period", "timestep")
# Each role that a column can have, and the headings that give it that role.
_HEADINGS = {
    "scenario": ("scenario", "scenarios", "scenario id", "scenario name"),
    "snapshot": ("snapshot", "snapshots", *_TIME_HEADINGS),
    PROBABILITY: ("probability", "probabilities", "prob", "weight"),
    "remark": ("remark", "remarks", "note", "notes", "comment", "comments", "description"),
}
_LONG_HEADINGS = {
    "name": ("generator", "name", "load", "unit"),
    "value": ("value", "availability", "p max pu", "p set"),
    "component": ("component",),
    "attribute": ("attribute", "attr", "parameter"),
}
_ATTRIBUTES = {"": "", "p max pu": "generator", "availability": "generator", "p set": "load"}
_IN_PERCENT = re.compile(r"\s*[(\[]\s*%\s*[)\]]$|\s+%$")
_MARKED = re.compile(r"^'(?=[=+@-])")  # what keeps a spreadsheet from taking a name for a formula
_SUMMARY_ROWS = ("total", "totals", "sum", "grand total", "subtotal", "average")
_TITLE_ROWS = 200  # within which the header is looked for


def choose_sheet(sheets: dict[str, pd.DataFrame], name: str | None) -> pd.DataFrame:
    """Return the named sheet, or the only one that looks like scenarios."""
    if name is not None:
        if name not in sheets:
            raise ValueError(f"there is no sheet '{name}', only {listed(sheets)}")
        return sheets[name]
    filled = [title for title, rows in sheets.items() if len(rows)]
    likely = [title for title in filled if any(map(_names_scenario, _top(sheets[title]).values()))]
    likely = likely or filled
    if len(likely) > 1:
        raise ValueError(f"the sheets {listed(likely)} all hold data; name one (sheet=, --sheet)")
    return sheets[likely[0]] if likely else pd.DataFrame([[""]], dtype=object)[:0]


def below_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Skip any title, and return the cells by line and heading."""
    marked = cells[np.array([cell[:1] == "#" for cell in cells[0]], bool)]
    ends_in_number = marked.iloc[:, -1].map(is_number).astype(bool)
    is_comment = (marked.iloc[:, 2:] == "").all(axis=1) & ~ends_in_number
    cells = cells.drop(marked.index[is_comment])
    rows = _top(cells)
    # Leading index columns may lack a heading, as when pandas wrote them.
    full = [line for line, row in rows.items() if row[-1] and all(dropwhile(not_, row))]
    named = [line for line, row in rows.items() if _names_scenario(row) and sum(map(bool, row)) > 1]
    header = next(iter(named + full), None)
    if header is None:
        raise ValueError("there is no header row that names every column")
    repeats_header = (cells.to_numpy() == np.array(rows[header], object)).all(axis=1)
    table = cells[(cells.index > header) & ~repeats_header]
    if table.empty:
        raise ValueError(f"there are no scenarios below the header in line {header}")
    table = table.set_axis(rows[header], axis=1)
    table = table.loc[:, (table.columns != "") | (table.to_numpy() != "").any(axis=0)]
    last = table.columns[-1]
    if is_number(last) and re.search("[.,]", last) and not named:
        raise ValueError(f"line {header} holds numbers where the generators' names should stand")
    return table


def to_long(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row per value: `scenario`, `name`, `value`, and any other role found."""
    found = {_role(heading, _HEADINGS | _LONG_HEADINGS) for heading in table.columns}
    is_long = {"name", "value"} <= found
    # A lone column "name" holds the scenarios' names.
    by_asset = "snapshot" in found or "name" not in table.columns.str.casefold()
    # `across` is the layout with a row per asset and a column per scenario.
    across = "name" in found and not {"scenario", "value"} & found and by_asset
    known = _HEADINGS | (_LONG_HEADINGS if is_long or across else {})
    roles = [_role(heading, known) for heading in table.columns]
    headings = list(table.columns.str.casefold())
    if "period" in headings and "timestep" in headings:
        roles[headings.index("period")] = "period"
    table = table.copy()
    for i, heading in enumerate(table.columns):
        cells = table.iloc[:, i]
        if _IN_PERCENT.search(heading):
            table.iloc[:, i] = cells.str.rstrip("%") + "%"
        if roles[i] is None and not heading:
            roles[i] = _unnamed_role(i, roles, cells)
    lacks_scenarios = not across and "scenario" not in roles
    if lacks_scenarios and roles[0] is None and _holds_labels(table.iloc[:, 0]):
        roles[0] = "scenario"
    keys, others = _key_columns(table, roles), table.loc[:, [role is None for role in roles]]
    if "name" in keys:
        is_load = _marks_loads(keys) | ("load" in table.columns.str.casefold())
        keys["name"] = keys["name"].mask(is_load, LOAD + keys["name"][is_load])
    if across:
        return _scenarios_across(keys, others)
    keys = _with_scenarios(keys, table.columns)
    return keys if is_long else _melt(keys, others, "name")


def _top(cells: pd.DataFrame) -> dict[int, list[str]]:
    top = cells.head(_TITLE_ROWS)
    return dict(zip(top.index, top.to_numpy().tolist(), strict=True))


def _plain(heading: str) -> str:
    return re.sub(r"[\s_-]+", " ", _IN_PERCENT.sub("", heading).casefold())


def _role(heading: str, roles: dict[str, tuple[str, ...]]) -> str | None:
    plain = _plain(heading)
    return next((role for role, spellings in roles.items() if plain in spellings), None)


def _names_scenario(row: list[str]) -> bool:
    return any(_role(cell, _HEADINGS) == "scenario" for cell in row if cell[:1] in "sS")


def _unnamed_role(position: int, roles: list[str | None], cells: pd.Series) -> str:
    if position == 0 and "scenario" in roles and cells.str.isdecimal().all():
        return "row number"
    if position > 1:
        raise ValueError(f"line {cells.ne('').idxmax()} has a value in a column without a heading")
    return "snapshot" if "scenario" in roles else "scenario"


def _holds_labels(cells: pd.Series) -> bool:
    """Tell whether a column holds names or row numbers, and so no availabilities."""
    if str(cells.name).casefold().startswith(LOAD):
        return False
    counts = cells.str.isdecimal().all() and not cells.isin(["0", "1"]).all()
    return bool(counts or not any(map(is_number, cells.unique())))


def _key_columns(table: pd.DataFrame, roles: list[str | None]) -> pd.DataFrame:
    """Return one column per role. A date and a time column together give the snapshot."""
    keys = pd.DataFrame(index=table.index)
    for role in dict.fromkeys(filter(None, roles)):
        found = table.loc[:, [other == role for other in roles]]
        found = found.sort_index(axis=1, key=lambda headings: headings.str.casefold())
        if found.shape[1] > 1 and list(found.columns.str.casefold()) != ["date", "time"]:
            raise ValueError(f"the columns {listed(found.columns)} all give the {role}; keep one")
        keys[role] = found.iloc[:, 0]
        if found.shape[1] > 1:  # Excel shows a date alone as its midnight
            keys[role] = keys[role].str.removesuffix(" 00:00:00") + " " + found.iloc[:, 1]
    return keys


def _marks_loads(keys: pd.DataFrame) -> pd.Series:
    """Mark the rows of loads, and refuse any component or attribute that scenarios cannot hold."""
    blank = pd.Series("", keys.index, object)
    components, attributes = keys.get("component", blank), keys.get("attribute", blank)
    is_load = pd.Series(False, keys.index)
    pairs = pd.concat([components, attributes], axis=1).drop_duplicates()
    for line, component, attribute in pairs.itertuples():
        kinds = {component.casefold().rstrip("s"), _ATTRIBUTES.get(_plain(attribute), "other")}
        kinds.discard("")
        if len(kinds) > 1 or not kinds <= {"generator", "load"}:
            raise ValueError(
                f"line {line} gives '{' '.join(filter(None, (component, attribute)))}', but "
                "scenarios hold only a generator's p_max_pu and a load's p_set"
            )
        if "load" in kinds:
            is_load |= (components == component) & (attributes == attribute)
    return is_load


def _with_scenarios(keys: pd.DataFrame, headings: pd.Index) -> pd.DataFrame:
    if "scenario" not in keys:
        if len(keys.columns.difference([PROBABILITY, "remark"])):
            raise ValueError(
                f"there is no column 'scenario' among {listed(headings)}. If each scenario has a "
                "column of its own, add a column 'generator'"
            )
        keys["scenario"] = pd.Series(map(str, range(len(keys))), keys.index, object)
    if "snapshot" in keys or "name" in keys:  # merged cells leave the repeats empty
        keys["scenario"] = keys.scenario.mask(keys.scenario == "").ffill().fillna("")
    _check_filled(keys)
    for line, label in keys.scenario.drop_duplicates().items():
        if label.casefold() in _SUMMARY_ROWS:
            raise ValueError(f"line {line} is named '{label}', like a summary; remove or rename it")
    return keys


def _scenarios_across(keys: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Read a table with a column per scenario, and maybe a row of their probabilities."""
    labels = keys.filter(["name", "snapshot"])
    distinct = pd.unique(labels.to_numpy().ravel())
    spellings = [label for label in distinct if _role(label, _HEADINGS) == PROBABILITY]
    is_probability = labels.isin(spellings).any(axis=1)
    _check_filled(keys[~is_probability])
    long = _melt(keys[~is_probability], others[~is_probability], "scenario")
    if is_probability.any():
        long[PROBABILITY] = others[is_probability].to_numpy()[0].repeat((~is_probability).sum())
    return long


def _check_filled(keys: pd.DataFrame) -> None:
    for role in keys.columns.intersection(["scenario", "period", "snapshot", "name"]):
        for line in keys.index[keys[role] == ""][:1]:
            raise ValueError(f"line {line} has no {role}")


def _melt(keys: pd.DataFrame, others: pd.DataFrame, role: str) -> pd.DataFrame:
    """Return a row per cell of `others`, whose headings give that `role`."""
    if others.empty:
        wanted = "generator" if role == "name" else role
        raise ValueError(f"there is no column of a {wanted}, only {listed(keys.columns)}")
    names = [_MARKED.sub("", _IN_PERCENT.sub("", heading)) for heading in others.columns]
    long = keys.iloc[np.tile(np.arange(len(keys)), len(names))]
    added = {role: np.array(names, object).repeat(len(keys)), "value": others.to_numpy().ravel("F")}
    return long.assign(**{key: pd.Series(added[key], long.index, object) for key in added})
