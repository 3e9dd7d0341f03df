"""What the rows and columns of a network's tables mean: titles, headings, units and totals."""

import re
from difflib import get_close_matches

import pandas as pd
import pypsa

from pypsa_ocd.data.components import PORT_ATTRS
from pypsa_ocd.data.gaps import OPTIONAL, can_matter, inputs
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.io.blanks import WEIGHTINGS
from pypsa_ocd.io.spellings import is_number
from pypsa_ocd.io.text_escapes import LABELS

_TITLE_ROWS = 10
_SNAPSHOT_COLUMNS = {"snapshot", "period", "timestep", *WEIGHTINGS}
_SUMMARY = re.compile(
    r"((grand|sub)\s?)?totals?:?|(sum|summe|gesamt|somme|suma|totale|totaal|average|mean):?", re.I
)
# A heading with a unit: in brackets, or after a separator if it is one of power, energy or money.
_WITH_UNIT = re.compile(
    r"(.+?)[\s_]*[(\[]\s*(.*?)\s*[)\]]"
    r"|(.+?)(?:[\s_]+in)?[\s_,/]+((?:[kmgt](?:wh?|va?)|eur|usd|[€$£%])(?:\s*(?:/|_per_)\s*\w+)*)",
    re.IGNORECASE,
)
_CURRENCY = re.compile(r"^(currency|euros?|eur|usd|gbp|chf|[dns][kreo]k|pln|czk|[€$£¥])")
_NO_UNIT = ("", "-", "1", "pu", "p.u.", "perunit", "perunitofp_nom", "n/a", "nan")
_SAME_UNIT = {"mva": "mw", "hours": "h", "ω": "ohm", "tonnes": "t", "tco2": "t", "years": "a"}
# The units of our own columns. Reserve is paid per MW and hour, which has three usual spellings.
_OWN_UNITS = {
    r"reserve_\w+_max": ("MW",),
    r"reserve_\w+_cost": ("currency/MW/h", "currency/MW", "currency/MWh"),
    r"activation_\w+_cost": ("currency/MWh",),
    r"resistance": ("Ohm",),
}
_LIKENESS = 0.9  # of a misspelled heading to an attribute: one slip in ten letters


def asset_table(cells: pd.DataFrame, c: pypsa.Components, source: str) -> pd.DataFrame:
    """Return a component's table from its heading on, with PyPSA's headings and the names first."""
    known = {*c.defaults.index, *LABELS, *OPTIONAL}
    table = _from_header(cells, known)
    head = table.iloc[0].copy()
    if head.iloc[0] == "" and "name" in head.to_numpy() and table.iloc[1:, 0].str.isdecimal().all():
        table, head = table.iloc[:, 1:], head.iloc[1:]  # pandas wrote its row numbers
    table = _without_unnamed(table, source).copy()
    for column, heading in table.iloc[0, 1:].items():
        if heading not in known:
            table[column] = _without_unit(table[column], c, known - set(table.iloc[0]), source)
    _warn_about_misspelled(table.iloc[0], c, known, source)
    # An asset has a bus, and a summary has none. Other tables may refer to any bus or carrier.
    buses = table.loc[:, table.iloc[0].isin(["bus", "bus0"])]
    return _without_total(table, source, keep=(buses != "").all(axis=1))


def snapshot_table(cells: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return the snapshots' labels and weightings, and warn about any other column."""
    table = _without_unnamed(_from_header(cells, _SNAPSHOT_COLUMNS), source)
    if table.iloc[0, 0] in WEIGHTINGS:  # PyPSA takes the first column for the rows' labels
        table.insert(0, -1, ["", *map(str, range(len(table) - 1))])
    head = table.iloc[0, 1:]
    if len(other := head[~head.isin(_SNAPSHOT_COLUMNS)]):
        warn(f"In {source}, the column {listed(other)} is not read: it is no snapshot weighting.")
    return _without_total(table.drop(columns=other.index), source)


def series_table(cells: pd.DataFrame, assets: pd.Index, source: str) -> pd.DataFrame:
    """Skip any title above a series, and put its snapshots in the first column."""
    has_one_cell_on_top = min(cells.shape) > 1 and not any(cells.iloc[0, 1:])
    if has_one_cell_on_top and not is_number(cells.iloc[1, -1]):
        cells = cells.loc[(cells.iloc[:, 1:] != "").any(axis=1).idxmax() :]
    if len(cells) > 2 and cells.iloc[0, 0] not in LABELS:  # a row may group the columns
        first, second = (cells.iloc[row, 1:] for row in (0, 1))
        if not first.isin(assets).any() and not any(map(is_number, second)):
            cells = cells.iloc[int(second.isin(assets).any()) :]
    later = ~cells.iloc[0].str.casefold().isin(["", "snapshot"])
    table = cells[later.sort_values(kind="stable").index]
    return _without_total(_without_unnamed(table, source), source)


def _spelled(heading: str) -> str:
    return re.sub(r"[\s-]+", "_", heading.lower())


def _name_and_unit(heading: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(heading)
    return (_spelled(found[1] or found[3]), found[2] or found[4] or "") if found else ("", "")


def _from_header(table: pd.DataFrame, known: set[str]) -> pd.DataFrame:
    """Skip any title, spell known headings as PyPSA does, and put the names first."""
    top = table.head(_TITLE_ROWS)
    spelled = top.map(_spelled)
    is_known = spelled.isin(known) | spelled.map(lambda cell: bool(_port_attribute(cell, known)))
    if not is_known.any(axis=None):
        return table
    line = is_known.sum(axis=1).idxmax()
    table = table.loc[line:].copy()
    table.loc[line] = spelled.loc[line].where(is_known.loc[line], table.loc[line])
    later = ~table.loc[line].isin(["scenario", "name", ""])
    return table[later.sort_values(kind="stable").index]


def _port_attribute(heading: str, known: set[str]) -> bool:
    """Tell whether a heading belongs to a further port, as bus2 and efficiency2 do."""
    found = re.fullmatch(rf"(bus|{PORT_ATTRS})\d+", heading)
    return bool(found) and "bus1" in known


def _without_unnamed(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Drop columns without a heading, other than the first, and refuse them if they hold numbers.

    A decimal comma in a file with commas makes such a column, and shifts the values before it.
    """
    unnamed = table.columns[1:][(table.iloc[0, 1:] == "").to_numpy()]
    for line, row in table[unnamed].iterrows() if len(unnamed) else ():
        if any(map(is_number, row)):
            raise InputError(
                f"In {source}, line {line} has a number in a column without a heading. If a "
                "decimal comma split a number, write a point, or separate the cells by semicolons."
            )
    return table.drop(columns=unnamed)


def _without_unit(
    column: pd.Series, c: pypsa.Components, absent: set[str], source: str
) -> pd.Series:
    """Read a column such as "p_nom (MW)" as that attribute, if the unit is PyPSA's."""
    heading = column.iloc[0]
    attr, unit = _name_and_unit(heading)
    if attr not in absent:
        return column
    own = (units for pattern, units in _OWN_UNITS.items() if re.fullmatch(pattern, attr))
    wanted, *others = next(own, (c.defaults.unit.get(attr, ""),))
    if unit == "%" and not _plain_unit(wanted):
        column = column.map(lambda cell: cell.rstrip("% ") + "%" if is_number(cell) else cell)
    elif _plain_unit(unit) not in map(_plain_unit, (wanted, *others)):
        if not can_matter(c.name, attr) or attr in c.defaults.index.difference(list(inputs(c))):
            return column
        expected = f"in {wanted}" if _plain_unit(wanted) else "without a unit"
        raise InputError(
            f"{source} has the column '{heading}', but PyPSA's {attr} is {expected}. Convert it "
            f"and name it '{attr}', or give it another name if it is not meant."
        )
    return column.mask(column.index == column.index[0], attr)


def _plain_unit(unit: object) -> str:
    text = re.sub(r"\s+", "", str(unit).lower())
    if text in _NO_UNIT:
        return ""
    text = re.sub(r"_?per_?", "/", _CURRENCY.sub("currency", text))
    return "/".join(_SAME_UNIT.get(part, part) for part in text.split("/"))


def _warn_about_misspelled(
    head: pd.Series, c: pypsa.Components, known: set[str], source: str
) -> None:
    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    wanted = (attr for attr in (*inputs(c), *OPTIONAL) if can_matter(c.name, attr))
    absent = {letters(attr): attr for attr in wanted if attr not in head.to_numpy()}
    for heading in head.iloc[1:]:
        if heading not in known and not _port_attribute(heading, known):
            name = _name_and_unit(heading)[0] or heading
            for match in get_close_matches(letters(name), absent, 1, _LIKENESS):
                warn(
                    f"In {source}, the column '{heading}' has no effect. If it is "
                    f"{absent[match]}, name it so."
                )


def _without_total(table: pd.DataFrame, source: str, keep: pd.Series | None = None) -> pd.DataFrame:
    """Drop rows named like a summary, with a warning. Of those to `keep`, name the last row."""
    labels = table.iloc[1:, 0]
    for line, label in labels[[bool(_SUMMARY.fullmatch(label)) for label in labels]].items():
        if keep is None or not keep[line]:
            warn(f"In {source}, line {line} is not read: '{label}' looks like a summary.")
            table = table.drop(line)
        elif line == labels.index[-1] and len(labels) > 1:
            warn(
                f"In {source}, the last row is read as a component named '{label}'. Remove it if "
                "it is a summary."
            )
    return table
