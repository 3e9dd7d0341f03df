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

from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.extensions import extension_classes
from pypsa_ocd.methods import METHODS


class Exit(IntEnum):
    """The exit codes."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    NOT_CONVERGED = 4
    INTERRUPTED = 130


_EPILOG = "exit codes: 0 done, 1 failure, 2 bad input, 3 infeasible, 4 not converged, 130 Ctrl-C"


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
    """Import the libraries, and spare the garbage collector their objects, which all stay."""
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

    def command(name: str, text: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", epilog=_EPILOG
        )
        own.add_argument("--quiet", action="store_true", help="show no progress")
        own.add_argument("--traceback", action="store_true", help="show where an error arose")
        return own

    clear = command("clear", "clear a market")
    _add_market(clear)
    _add_method(clear)
    add = clear.add_argument
    add(
        "--scheduler", metavar="ADDRESS", help="run the areas on the workers of this Dask scheduler"
    )
    add(
        "--timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="to wait for a worker (default: 60)",
    )
    add("--out", type=Path, metavar="PATH", help="save the result: .nc, .xlsx, or a folder for CSV")
    add("--report", type=Path, metavar="FILE", help="write an HTML report")
    add("--json", action="store_true", help="print the summary as JSON")

    scenarios = command("scenarios", "draw scenarios around the forecast, into a file to edit")
    _add_grid(scenarios)
    _add_drawing(scenarios, 10)
    scenarios.add_argument(
        "--out",
        type=Path,
        default=Path("scenarios.csv"),
        metavar="FILE",
        help=".csv or .xlsx (default: scenarios.csv)",
    )

    split = command("split", "write one folder of files per area")
    _add_market(split)
    split.add_argument(
        "--out", type=Path, default=Path("areas"), metavar="FOLDER", help="default: areas"
    )
    split.add_argument("--only", metavar="AREA", help="write this area alone")

    report = command("report", "write the HTML report of a saved result")
    report.add_argument("result", type=Path, metavar="RESULT", help="a .nc file from clear --out")
    report.add_argument("--out", type=Path, metavar="FILE", help="default: RESULT with .html")

    _add_method(command("demo", "clear the paper's two-area case, and compare with central"))

    add = command("reproduce", "write the paper's tables and figures from live runs").add_argument
    add("--wind", type=Path, metavar="FILE", help="availability by scenario, or by zone and hour")
    add("--zone", type=int, default=1, help="the zone to read from that file (default: 1)")
    add("--hour", type=int, default=20, help="the hour to read from that file (default: 20)")
    add(
        "--scenarios",
        type=int,
        default=100,
        metavar="N",
        help="how many to draw without a file (default: 100)",
    )
    add("--out", type=Path, default=Path("paper"), metavar="FOLDER", help="default: paper")
    return parser


def _add_grid(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "network",
        type=Path,
        metavar="NETWORK",
        help="PyPSA's .nc, .h5, .xlsx or CSV folder, or MATPOWER's .m or .mat",
    )
    add(
        "--snapshots",
        metavar="WHICH",
        help="a day (2013-01-15), dates (2013-01-15..2013-01-17) or positions (48:72)",
    )
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2030 is in February",
    )
    add("--encoding", metavar="NAME", help="the code page of CSV files, such as cp1250")


def _add_drawing(parser: argparse.ArgumentParser, count: int | None) -> None:
    add = parser.add_argument_group("drawn scenarios").add_argument
    add(
        "--draw",
        type=int,
        default=count,
        metavar="N",
        help="draw many around the forecast, and keep N strata of them"
        + (f" (default: {count})" if count else ""),
    )
    add("--seed", type=int, help="default: 0")
    add(
        "--error",
        type=float,
        help="their standard deviation per unit, at half output (default: 0.1)",
    )
    add(
        "--generators",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the uncertain generators or carriers (default: wind)",
    )


def _add_market(parser: argparse.ArgumentParser) -> None:
    _add_grid(parser)
    add = parser.add_argument
    add("scenarios", type=Path, metavar="SCENARIOS", nargs="?", help="CSV or Excel table")
    add("--sheet", help="the sheet of an Excel file that holds the scenarios")
    add("--reduce", type=int, metavar="K", help="keep so many representative scenarios")
    add(
        "--areas",
        metavar="COLUMN|N",
        help="a column of the buses (default: area), or a number to cut into",
    )
    add(
        "--voll",
        type=float,
        default=1000.0,
        help="value of lost load, per MWh, or inf (default: 1000)",
    )
    add("--add-bids", action="store_true", help="give units without a reserve bid a default one")
    add(
        "--fix-capacities",
        action="store_true",
        help="take a solved network's capacities, and drop its limits on the whole period",
    )
    add(
        "--schedule-at-expectation",
        action="store_true",
        help="schedule uncertain generators at their mean",
    )
    add(
        "--electric-carriers",
        nargs="+",
        metavar="CARRIER",
        help="further bus carriers that count as electric",
    )
    _add_drawing(parser, None)
    for settings in extension_classes("settings"):
        group = parser.add_argument_group(settings.__doc__[:-1].lower())
        for flag, how in settings.flags.items():
            group.add_argument(flag, default=None, **how)


def _add_method(parser: argparse.ArgumentParser) -> None:
    choices = ("auto", *METHODS)
    parser.add_argument("--method", choices=choices, default="auto", help="default: auto")
    parser.add_argument(
        "--max-iterations", type=int, metavar="N", help="with --method ocd or newton"
    )
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="then take the best iterate so far"
    )
