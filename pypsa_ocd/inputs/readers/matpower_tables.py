"""The tables of a MATPOWER case file, with MatACDC's, under their documented column names.

The parser `matpowercaseframes` (2.1.1) fails on ragged rows, and skips DC tables that are
written as cell arrays. Published cases have both.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.readers.text import read_text

# Columns after "|" may be absent.
_COLUMNS = {
    "bus": "id type pd qd gs bs area vm va kv",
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
_ALIASES = {"dcbus": "busdc", "dcconv": "convdc", "dcbranch": "branchdc", "pol": "dcpol"}
_HEADER = re.compile(r"^[ \t]*%column_names%(.*)\n\s*(?:\w+\.)?(\w+)\s*=", re.MULTILINE)
_NOT_CODE = re.compile(r"^\s*%\{\s*$.*?^\s*%\}\s*$|'[^'\n]*'|%[^\n]*", re.MULTILINE | re.DOTALL)
_ASSIGNMENT = re.compile(
    r"(?:^|;)\s*(?:\w+\.)?(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[^;\n]*)", re.MULTILINE
)
_COMPUTED = re.compile(r"^\s*\w+\.(\w+)\s*\(.*\)\s*=", re.MULTILINE)


@dataclass(frozen=True)
class CaseFile:
    """A case file's assignments, as text by name, and the column names that it declares."""

    path: Path
    values: dict[str, str] = field(default_factory=dict)
    headers: dict[str, list[str]] = field(default_factory=dict)

    def number(self, name: str, default: float | None = None) -> float:
        """Return a scalar."""
        rows = self.rows(name)
        if not rows and default is None:
            raise InputError(f"'{self.path}' is no MATPOWER case: it has no mpc.{name}.")
        return float(rows[0][0] if rows else default or 0)

    def rows(self, name: str) -> list[list[float]]:
        """Return a matrix, whose rows may differ in length."""
        body = self.values.get(name, "").strip()
        if body[:1] in ("[", "{") and body[-1] not in "]}":
            raise InputError(f"In '{self.path}', mpc.{name} has no closing bracket. Is it cut off?")
        lines = (line.replace(",", " ").split() for line in re.split(r"[;\n]", body.strip("[]{}")))
        try:
            return [[float(cell) for cell in line] for line in lines if line]
        except ValueError as error:
            raise InputError(
                f"In '{self.path}', mpc.{name} must hold plain numbers: {error}."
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
        padded = [(row + [np.nan] * len(columns))[: len(columns)] for row in rows]
        table = pd.DataFrame(padded, range(1, len(rows) + 1), columns, dtype=float)
        return table.reindex(columns=list(dict.fromkeys([*columns, *_COLUMNS[name].split()])))


def parse_case(path: Path) -> CaseFile:
    """Read the literal assignments of a case file. It is never run."""
    text = read_text(path)
    headers = {_known(name): names.lower().split() for names, name in _HEADER.findall(text)}
    code = re.sub(r"\.\.\.[^\n]*\n", " ", _NOT_CODE.sub("", text))
    for name in {*map(_known, _COMPUTED.findall(code))} & {*_COLUMNS, "gencost"}:
        raise InputError(
            f"'{path}' changes mpc.{name} with MATLAB code, which is not run. Load it in MATPOWER, "
            "and write it out with savecase."
        )
    return CaseFile(path, {_known(name): body for name, body in _ASSIGNMENT.findall(code)}, headers)


def _known(name: str) -> str:
    return _ALIASES.get(name, name)
