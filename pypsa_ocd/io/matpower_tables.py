"""The tables of a MATPOWER case file, with MatACDC's, under their documented column names.

The parser `matpowercaseframes` (2.1.1) fails on ragged rows, and skips DC tables that are
written as cell arrays. Published cases have both.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io.matlab import MatReadError, loadmat

from pypsa_ocd.errors import InputError
from pypsa_ocd.io.arithmetic import evaluate
from pypsa_ocd.io.matlab_script import NOT_RUN, read_assignments
from pypsa_ocd.io.text import read_text

# Columns after "|" may be absent.
_COLUMNS = {
    "bus": "id type pd qd gs bs area vm va kv | zone",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "from to r x b rate rate_b rate_c tap shift status | angmin angmax",
    "dcline": "from to status pf pt qf qt vf vt pmin pmax | qminf qmaxf qmint qmaxt loss0 loss1",
    "busdc": "busdc_i grid pdc vdc basekvdc vdcmax vdcmin | cdc area",
    "convdc": "busdc_i busac_i type_dc type_ac p_g q_g islcc vtar rtf xtf transformer tm bf filter "
    "rc xc reactor basekvac vmmax vmmin imax status | lossa lossb losscrec losscinv droop pdcset "
    "vdcset dvdcset pacmax pacmin",
    "branchdc": "fbusdc tbusdc r l c ratea rateb ratec status",
}
# MatACDC itself puts a converter's AC bus in the bus table, and has fewer converter columns.
_ORIGINAL_COLUMNS = {
    "busdc": "busdc_i busac_i grid pdc vdc basekvdc vdcmax vdcmin | cdc",
    "convdc": "busdc_i type_dc type_ac p_g q_g vtar rtf xtf bf rc xc basekvac "
    "vmmax vmmin imax status",
}
_ORIGINAL_WIDTH = 24
# The columns that the linear model reads, so that NaN must not stand in them.
_NO_GAPS = {
    "bus": "id type pd gs",
    "gen": "bus status pmax pmin",
    "branch": "from to r x rate tap shift status",
    "dcline": "from to status pmin pmax",
    "busdc": "busdc_i pdc basekvdc vdcmax vdcmin",
    "convdc": "busdc_i status",
    "branchdc": "fbusdc tbusdc r ratea status",
}
_ALIASES = {"dcbus": "busdc", "dcconv": "convdc", "dcbranch": "branchdc", "pol": "dcpol"}
_HEADER = re.compile(r"^[ \t]*%column_names%(.*)\n\s*(?:\w+\.)?(\w+)\s*=", re.MULTILINE)
_TEXT = re.compile(r"""(?<![\w\])}.'])'[^'\n]*'|"[^"\n]*\"""")
_DECIMAL_COMMA = re.compile(r"(?<=\d)[ \t]+-?\d+,\d+(?=[ \t;\n\]])")  # in a row with spaces
_READ = {*_COLUMNS, "gencost", "baseMVA", "dcpol"}


@dataclass(frozen=True)
class CaseFile:
    """A case file's assignments, as text or arrays by name, and its declared column names."""

    path: Path
    values: dict[str, Any] = field(default_factory=dict)
    headers: dict[str, list[str]] = field(default_factory=dict)

    def number(self, name: str, default: float | None = None) -> float:
        """Return a scalar."""
        rows = self.rows(name)
        if not rows and default is None:
            raise InputError(f"'{self.path}' is no MATPOWER case: it has no mpc.{name}.")
        if rows and not 0 < rows[0][0] < np.inf:
            raise InputError(f"In '{self.path}', mpc.{name} must be positive, not {rows[0][0]:g}.")
        return float(rows[0][0] if rows else default or 0)

    def rows(self, name: str) -> list[list[float]]:
        """Return a matrix, whose rows may differ in length."""
        body = self.values.get(name, "")
        if not isinstance(body, str):
            return np.atleast_2d(body).astype(float).tolist() if np.size(body) else []
        body = body.strip()
        is_matrix = body[:1] in "[{"
        if "," in body and (found := _DECIMAL_COMMA.search(body)):
            raise InputError(
                f"In '{self.path}', mpc.{name} has '{found[0].strip()}', which looks like a "
                "decimal comma. MATLAB reads two numbers. Write a point, or a space after it."
            )
        body = _TEXT.sub(" NaN ", body) if is_matrix else body  # a name keeps its column
        lines = re.split(r"[;\n]", body.strip("[]{}")) if is_matrix else [body.replace(" ", "")]
        try:
            return [list(map(evaluate, cells)) for line in lines if (cells := _cells(line))]
        except ValueError as error:
            raise InputError(
                f"In '{self.path}', mpc.{name} must hold plain numbers: {error}. {NOT_RUN}"
            ) from error

    def table(self, name: str) -> pd.DataFrame:
        """Return a table, with its rows numbered from 1 and NaN in absent columns."""
        rows = self.rows(name)
        converters = self.rows("convdc")
        original = bool(converters) and len(converters[0]) <= _ORIGINAL_WIDTH
        layout = _ORIGINAL_COLUMNS.get(name, _COLUMNS[name]) if original else _COLUMNS[name]
        required, standard = layout.split("|")[0].split(), layout.replace("|", "").split()
        declared = self.headers.get(name, [])
        columns = declared if set(required) <= set(declared) else standard
        for number, row in enumerate(rows, 1):
            if len(row) <= max(map(columns.index, required)):
                raise InputError(
                    f"In '{self.path}', row {number} of mpc.{name} has {len(row)} columns, but "
                    f"needs {len(required)}."
                )
            if name in ("bus", "gen", "branch") and len(row) != len(rows[0]):
                raise InputError(
                    f"In '{self.path}', row {number} of mpc.{name} has {len(row)} columns, and "
                    f"row 1 has {len(rows[0])}. Is a value missing?"
                )
        padded = [(row + [np.nan] * len(columns))[: len(columns)] for row in rows]
        table = pd.DataFrame(padded, range(1, len(rows) + 1), columns, dtype=float)
        table = table.loc[:, ~table.columns.duplicated()]
        for column in _NO_GAPS[name].split():
            if (gaps := table[column].isna()).any():
                raise InputError(
                    f"In '{self.path}', row {gaps.idxmax()} of mpc.{name} has a missing value "
                    f"(NaN) in {column}, its column {columns.index(column) + 1}. Fill it in."
                )
        return table.reindex(columns=list(dict.fromkeys([*columns, *_COLUMNS[name].split()])))


def parse_case(path: Path) -> CaseFile:
    """Read the literal assignments of a case file. It is never run."""
    text = read_text(path)
    headers = {_known(name): names.lower().split() for names, name in _HEADER.findall(text)}
    try:
        assigned = read_assignments(text, {*_READ, *_ALIASES})
    except ValueError as error:
        raise InputError(f"In '{path}', {error}") from error
    values = _by_known_name(path, assigned)
    return CaseFile(path, values, headers)


def load_case(path: Path) -> CaseFile:
    """Read a case that MATLAB saved: as a struct, or with each table as a variable."""
    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError as error:
        raise InputError(f"'{path}' is in MATLAB's format 7.3. Save it with -v7.") from error
    except (MatReadError, OSError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"'{path}' is damaged, or no MATLAB file: {error}.") from error
    cases = [value for value in variables.values() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1:
        raise InputError(f"'{path}' holds {len(cases)} cases. Save one alone.")
    found = cases[0] if cases else variables
    return CaseFile(path, _by_known_name(path, {k: v for k, v in found.items() if k[:2] != "__"}))


def _cells(line: str) -> list[str]:
    """Split a row as MATLAB does: 1 -2 is two numbers, and 1 - 2 is one."""
    return re.sub(r"\s*([*/^])\s*|\s+([+-])\s+", r"\1\2", line).replace(",", " ").split()


def _by_known_name(path: Path, values: dict[str, Any]) -> dict[str, Any]:
    for alias, name in _ALIASES.items():
        if alias in values and name in values:
            raise InputError(f"'{path}' has both mpc.{alias} and mpc.{name}. Keep one.")
    return {_known(name): value for name, value in values.items()}


def _known(name: str) -> str:
    return _ALIASES.get(name, name)
