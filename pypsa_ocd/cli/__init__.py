"""The command line: its arguments and exit codes. Nothing here imports PyPSA."""

import argparse
import gc
import logging
import sys
import warnings
from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

from pypsa_ocd.designs import option_classes
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.methods import METHODS


class Exit(IntEnum):
    """The exit codes."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    NOT_CONVERGED = 4
    INTERRUPTED = 130


def _option(kind: type, text: str = "", default: str | None = None, **more: Any) -> dict[str, Any]:
    """Return argparse's arguments for a flag with a value. The default is parsed like input."""
    if default:
        text = f"{text} (default: {default})" if text else f"default: {default}"
    return {"type": kind, "help": text, "default": default, **more}


def _switch(text: str, action: Any = "store_true") -> dict[str, Any]:
    return {"action": action, "help": text}


_EPILOG = "exit codes: 0 done, 1 failure, 2 bad input, 3 infeasible, 4 not converged, 130 Ctrl-C"
_DRAW_HELP = "draw many around the forecast, and keep N strata of them"

# Each table maps "flag METAVAR" to the arguments for argparse.
_COMMON = {
    "--quiet": _switch("show no progress"),
    "--traceback": _switch("show where an error arose"),
}
_GRID = {
    "network NETWORK": _option(
        Path, "PyPSA's .nc, .h5, .xlsx or CSV folder, or MATPOWER's .m or .mat"
    ),
    "--snapshots WHICH": _option(
        str, "a day (2013-01-15), dates (2013-01-15..2013-01-17) or positions (48:72)"
    ),
    "--dayfirst": _switch("whether 01/02/2030 is in February", argparse.BooleanOptionalAction),
    "--decimal MARK": _option(
        str, "the decimal mark, '.' or ',', of files that do not show it", choices=(".", ",")
    ),
    "--encoding NAME": _option(str, "the code page of CSV files, such as cp1250"),
}
_MARKET = {
    "scenarios SCENARIOS": _option(Path, "CSV or Excel table", nargs="?"),
    "--sheet": _option(str, "the sheet of an Excel file that holds the scenarios"),
    "--reduce K": _option(int, "keep so many representative scenarios"),
    "--areas COLUMN|N": _option(
        str, "a column of the buses (default: area), or a number to cut into"
    ),
    "--voll": _option(float, "value of lost load, per MWh, or inf", "1000"),
    "--add-bids": _switch("give units without a reserve bid a default one"),
    "--fix-capacities": _switch(
        "take a solved network's capacities, and turn its caps into prices"
    ),
    "--schedule-at-expectation": _switch("schedule uncertain generators at their mean"),
    "--electric-carriers CARRIER": _option(
        str, "further bus carriers that count as electric", nargs="+"
    ),
}
_DRAWING = {
    "--draw N": _option(int, _DRAW_HELP),
    "--seed": _option(int, "default: 0"),
    "--error": _option(float, "their standard deviation per unit, at half output (default: 0.1)"),
    "--generators NAME": _option(
        str, "the uncertain generators or carriers (default: wind)", nargs="+", action="extend"
    ),
}
_METHOD = {
    "--method": _option(str, default="auto", choices=("auto", *METHODS)),
    "--max-iterations N": _option(int, "with --method ocd or newton"),
    "--time-limit SECONDS": _option(float, "then take the best iterate so far"),
}
_CLEAR = {
    "--scheduler ADDRESS": _option(str, "run the areas on the workers of this Dask scheduler"),
    "--timeout SECONDS": _option(float, "to wait for a worker", "60"),
    "--out PATH": _option(Path, "save the result: .nc, .xlsx, or a folder for CSV"),
    "--solved-network FILE": _option(Path, "write it for PyPSA, as netCDF"),
    "--report FILE": _option(Path, "write an HTML report"),
    "--json": _switch("print the summary as JSON"),
}
_SCENARIOS = {
    "--draw N": _option(int, _DRAW_HELP, "10"),
    "--out FILE": _option(Path, ".csv or .xlsx", "scenarios.csv"),
}
_SPLIT = {
    "--out FOLDER": _option(Path, default="areas"),
    "--only AREA": _option(str, "write this area alone"),
}
_REPORT = {
    "result RESULT": _option(Path, "a .nc file from clear --out"),
    "--out FILE": _option(Path, "default: RESULT with .html"),
}
_DIFF = {
    "result RESULT": _option(Path, "a .nc file from clear --out"),
    "reference REFERENCE": _option(Path, "another, on the same snapshots"),
    "--by COLUMN": _option(str, "a column of the buses to group by (default: the areas)"),
    "--report FILE": _option(Path, "write an HTML report"),
}
_REPRODUCE = {
    "--wind FILE": _option(Path, "availability by scenario, or by zone and hour"),
    "--zone": _option(int, "the zone to read from that file", "1"),
    "--hour": _option(int, "the hour to read from that file", "20"),
    "--scenarios N": _option(int, "how many to draw without a file", "100"),
    "--out FOLDER": _option(Path, default="paper"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Results go to stdout; progress, warnings and errors to stderr."""
    arguments = _parser().parse_args(argv)
    logging.basicConfig(level=logging.WARNING)  # or else PyPSA switches on INFO
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            converged = getattr(_commands(), arguments.command)(arguments)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return Exit.INTERRUPTED
        except Exception as error:
            if arguments.traceback:
                raise
            known = {InputError: Exit.BAD_INPUT, InfeasibleError: Exit.INFEASIBLE}
            _say("error", error if type(error) in known else f"{type(error).__name__}: {error}")
            return known.get(type(error), Exit.FAILED)
    return Exit.DONE if converged else Exit.NOT_CONVERGED


@cache
def _commands() -> ModuleType:
    """Import the commands with the garbage collector off: the libraries' objects never die."""
    gc.disable()
    try:
        return import_module("pypsa_ocd.cli.commands")
    finally:
        gc.freeze()
        gc.enable()


def _say(kind: str, message: object) -> None:
    print(f"pypsa-ocd: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pypsa-ocd",
        description="Clear energy and reserves under wind uncertainty, area by area.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=version("pypsa-ocd"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    groups = dict.fromkeys(_DRAWING, "drawn scenarios")  # by flag, its heading in --help
    market = _GRID | _MARKET | _DRAWING
    for settings in option_classes("settings"):
        groups |= dict.fromkeys(settings.flags, settings.__doc__[:-1].lower())
        market |= {flag: {"default": None, **how} for flag, how in settings.flags.items()}

    def add(name: str, text: str, flags: dict[str, dict[str, Any]]) -> None:
        description = f"{text[0].upper()}{text[1:]}."
        command = commands.add_parser(name, help=text, description=description, epilog=_EPILOG)
        group = cache(command.add_argument_group)  # one per heading
        for usage, how in (_COMMON | flags).items():
            flag, _, metavar = usage.partition(" ")
            section = group(groups[usage]) if usage in groups else command
            section.add_argument(flag, **(how | {"metavar": metavar} if metavar else how))

    drawing = _GRID | _DRAWING | _SCENARIOS
    add("clear", "clear a market", market | _METHOD | _CLEAR)
    add("scenarios", "draw scenarios around the forecast, into a file to edit", drawing)
    add("split", "write one folder of files per area", market | _SPLIT)
    add("report", "write the HTML report of a saved result", _REPORT)
    add("diff", "show what a result saves against a reference, and who gains", _DIFF)
    add("demo", "clear the paper's two-area case, and compare with central", _METHOD)
    add("reproduce", "write the paper's tables and figures from live runs", _REPRODUCE)
    return parser
