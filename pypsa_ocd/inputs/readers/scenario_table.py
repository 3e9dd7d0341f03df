"""Scenarios from a CSV or Excel table, in wide or long layout."""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.inputs.readers.cells import Rows, read_sheets
from pypsa_ocd.inputs.readers.spellings import decimal_mark, is_number, read_number, read_snapshots
from pypsa_ocd.inputs.readers.text import existing
from pypsa_ocd.inputs.scenarios import PROBABILITY, Scenarios

_HEADINGS = {
    "scenario": ("scenario", "scenarios", "scenario id", "scenario name"),
    "snapshot": (
        "snapshot",
        "snapshots",
        "timestamp",
        "datetime",
        "date",
        "time",
        "hour",
        "period",
    ),
    PROBABILITY: ("probability", "probabilities", "prob", "weight"),
    "remark": ("remark", "remarks", "note", "notes", "comment", "comments", "description"),
}
_LONG_HEADINGS = {
    "name": ("generator", "name", "load", "unit"),
    "value": ("value", "availability", "p max pu", "p set"),
    "component": ("component",),
}
_LOAD = "load:"  # in front of a name, it marks a load in MW
_IN_PERCENT = re.compile(r"\s*[(\[]\s*%\s*[)\]]$|\s+%$")
_SUMMARY_ROWS = ("total", "totals", "sum", "grand total", "subtotal", "average")


def read_scenarios(
    path: str | Path,
    *,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Scenarios:
    """Read scenarios from a CSV or Excel file. Names, those of scenarios too, stay text.

    A wide table has the columns `scenario`, optionally `snapshot` and `probability`, and one per
    generator. A long one has `generator` and `value` in place of the last. A name such as
    "load: Berlin" stands for a load, in MW.

    Parameters
    ----------
    sheet
        The sheet to read, if several of a workbook look like scenarios.
    dayfirst
        Whether 01/02/2030 is in February, if the file itself does not show it.
    encoding
        The code page, if it is neither Unicode nor Windows-1252.
    """
    path = existing(path)
    try:
        table = _below_header(_choose_sheet(read_sheets(path, encoding), sheet))
        return _to_scenarios(_to_long(table), dayfirst)
    except (ValueError, OSError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{cause}." if str(path) in cause else f"'{path}': {cause}.") from error


def _role(heading: str, roles: dict[str, tuple[str, ...]]) -> str | None:
    plain = re.sub(r"[\s_-]+", " ", _IN_PERCENT.sub("", heading).casefold())
    return next((role for role, spellings in roles.items() if plain in spellings), None)


def _names_scenario(row: list[str]) -> bool:
    return any(_role(cell, _HEADINGS) == "scenario" for cell in row)


def _choose_sheet(sheets: dict[str, Rows], name: str | None) -> Rows:
    if name is not None:
        if name not in sheets:
            raise ValueError(f"there is no sheet '{name}', only {listed(sheets)}")
        return sheets[name]
    filled = [own for own, rows in sheets.items() if rows]
    likely = [own for own in filled if any(map(_names_scenario, sheets[own].values()))] or filled
    if len(likely) > 1:
        raise ValueError(f"the sheets {listed(likely)} all hold data; name one with sheet")
    return sheets[likely[0]] if likely else {}


def _below_header(rows: Rows) -> pd.DataFrame:
    """Skip any title, and return the cells by line and heading."""
    rows = {
        line: row
        for line, row in rows.items()
        if not (row[0][:1] == "#" and not any(row[2:]) and not is_number(row[-1]))
    }
    # Up to two index columns may lack a heading, as when pandas wrote them.
    full = [
        line
        for line, row in rows.items()
        if row[-1] and "" not in "\0".join(row).lstrip("\0").split("\0")
    ]
    named = [line for line, row in rows.items() if _names_scenario(row) and sum(map(bool, row)) > 1]
    header = next(iter(named + full), None)
    if header is None:
        raise ValueError("there is no header row that names every column")
    body = {line: row for line, row in rows.items() if line > header and row != rows[header]}
    if not body:
        raise ValueError(f"there are no scenarios below the header in line {header}")
    table = pd.DataFrame.from_dict(body, "index", dtype=object).set_axis(rows[header], axis=1)
    table = table.loc[:, (table.columns != "") | (table != "").any().to_numpy()]
    if (
        all(is_number(cell) and re.search("[.,]", cell) for cell in table.columns[-1:])
        and not named
    ):
        raise ValueError(f"line {header} holds numbers where the generators' names should stand")
    return table


def _to_long(table: pd.DataFrame) -> pd.DataFrame:
    """Return text under `scenario`, `name`, `value` and maybe `snapshot` and `probability`."""
    is_long = {"name", "value"} <= {_role(heading, _LONG_HEADINGS) for heading in table.columns}
    roles = [_role(own, _HEADINGS | (_LONG_HEADINGS if is_long else {})) for own in table.columns]
    table = table.copy()
    for i, heading in enumerate(table.columns):
        cells = table.iloc[:, i]
        if _IN_PERCENT.search(heading):
            table.iloc[:, i] = cells.str.rstrip("%") + "%"
        if roles[i] is None and not heading:
            roles[i] = _unnamed_role(i, roles, cells)
    if "scenario" not in roles and roles[0] is None and _holds_labels(table.iloc[:, 0]):
        roles[0] = "scenario"
    keys = _key_columns(table, roles)
    others = table.loc[:, [role is None for role in roles]]
    if is_long:
        by_heading = any(own.casefold() == "load" for own in table.columns)
        is_load = by_heading | (
            keys.get("component", keys["name"].str[:0]).str.casefold().str.rstrip("s") == "load"
        )
        return keys.assign(name=keys["name"].mask(is_load, _LOAD + keys["name"]))
    if others.empty:
        raise ValueError(f"there is no column of a generator, only {listed(table.columns)}")
    names = [_IN_PERCENT.sub("", heading) for heading in others.columns]
    return pd.concat(
        keys.assign(name=name, value=others.iloc[:, i]) for i, name in enumerate(names)
    )


def _unnamed_role(position: int, roles: list[str | None], cells: pd.Series) -> str:
    if position == 0 and "scenario" in roles and cells.str.isdecimal().all():
        return "row number"
    if position > 1:
        raise ValueError(f"line {cells.ne('').idxmax()} has a value in a column without a heading")
    return "snapshot" if "scenario" in roles else "scenario"


def _holds_labels(cells: pd.Series) -> bool:
    counts = cells.str.isdecimal().all() and not cells.isin(["0", "1"]).all()
    return bool(counts or not cells.map(is_number).any())


def _key_columns(table: pd.DataFrame, roles: list[str | None]) -> pd.DataFrame:
    keys = pd.DataFrame(index=table.index)
    for role in dict.fromkeys(filter(None, roles)):
        own = table.loc[:, [other == role for other in roles]]
        if own.shape[1] > 1 and sorted(own.columns.str.casefold()) != ["date", "time"]:
            raise ValueError(f"the columns {listed(own.columns)} all give the {role}; keep one")
        keys[role] = own.sort_index(axis=1, key=lambda own: own.str.casefold()).agg(
            " ".join, axis=1
        )
    if "scenario" not in keys:
        if len(keys.columns.difference([PROBABILITY, "remark"])):
            raise ValueError(f"there is no column 'scenario' among {listed(table.columns)}")
        keys["scenario"] = list(map(str, range(len(keys))))
    if "snapshot" in keys or "name" in keys:  # merged cells leave the repeats empty
        for role in keys.columns.intersection(["scenario"]):
            keys[role] = keys[role].mask(keys[role] == "").ffill().fillna("")
    for role in keys.columns.intersection(["scenario", "snapshot", "name"]):
        for line in keys.index[keys[role] == ""][:1]:
            raise ValueError(f"line {line} has no {role}")
    for line, label in keys.scenario[keys.scenario.str.casefold().isin(_SUMMARY_ROWS)].items():
        raise ValueError(f"line {line} is named '{label}', like a summary; remove or rename it")
    return keys


def _to_scenarios(long: pd.DataFrame, dayfirst: bool | None) -> Scenarios:
    mark = decimal_mark(pd.concat([long[c] for c in ("value", PROBABILITY) if c in long]).unique())
    is_load = long["name"].str.casefold().str.startswith(_LOAD)
    long = long.assign(name=long["name"].mask(is_load, long["name"].str[len(_LOAD) :].str.strip()))
    index = [column for column in ("scenario", "snapshot") if column in long]
    if "snapshot" in long:
        long["snapshot"] = read_snapshots(long.snapshot.tolist(), dayfirst)
    tables = []
    for loads in (False, True):
        own = long[is_load == loads]
        for line, row in own[own.duplicated([*index, "name"])].head(1).iterrows():
            raise ValueError(
                f"line {line} gives '{row['name']}' in scenario '{row.scenario}' again"
            )
        values = _numbers(
            own, "value", lambda cell, loads=loads: read_number(cell, mark, not loads)
        )
        wide = own.assign(value=values).pivot(index=index, columns="name", values="value")
        rows = own.set_index(index).index.unique()
        tables.append(wide.reindex(index=rows, columns=own["name"].unique()) if len(own) else None)
    return Scenarios(tables[0], tables[1], _probabilities(long, mark))


def _numbers(long: pd.DataFrame, column: str, read: Callable[..., float]) -> list[float]:
    numbers = []
    for line, name, cell in zip(long.index, long["name"], long[column], strict=True):
        try:
            numbers.append(read(cell))
        except ValueError as error:
            where = f"'{name}'" if column == "value" else f"the {column}"
            raise ValueError(f"line {line}, for {where}: {error}") from None
    return numbers


def _probabilities(long: pd.DataFrame, mark: str | None) -> pd.Series | None:
    if PROBABILITY not in long:
        return None
    stated = long[long[PROBABILITY] != ""]
    values = pd.Series(_numbers(stated, PROBABILITY, lambda cell: read_number(cell, mark, True)))
    by_scenario = values.groupby(stated.scenario.to_numpy(), sort=False)
    for scenario in by_scenario.nunique().loc[lambda count: count > 1].index[:1]:
        raise ValueError(f"scenario '{scenario}' has more than one probability")
    return by_scenario.first().reindex(long.scenario.unique())
