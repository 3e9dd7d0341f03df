"""What the command line's commands do. Each returns whether its runs converged."""

import json
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pandas as pd

import pypsa_ocd
from pypsa_ocd.areas.files import earlier_files
from pypsa_ocd.cli.outputs import check_outputs, check_result_outputs, write_outputs
from pypsa_ocd.cli.reading import draw, read_grid, read_market
from pypsa_ocd.cli.stdout import answering
from pypsa_ocd.data.case import area_name
from pypsa_ocd.data.physics import ELECTRICITY
from pypsa_ocd.engine.progress import Progress, follow
from pypsa_ocd.errors import InputError, warn
from pypsa_ocd.methods import METHODS, method_class
from pypsa_ocd.methods.run import Method, Status
from pypsa_ocd.result import Result
from pypsa_ocd.results.spreadsheets import write_scenarios
from pypsa_ocd.results.tables import deterministic_note, holds_reserves, ties_by_carrier
from pypsa_ocd.studies import paper

_CONNECT_SECONDS = 10


def clear(arguments: Namespace) -> bool:
    """Clear a market from files."""
    method = _method(arguments)
    check_result_outputs(arguments)
    with answering() as answer:
        network, scenarios, options = read_market(arguments)
        with ExitStack() as stack:
            client = stack.enter_context(_client(arguments.scheduler))
            with follow(not arguments.quiet, arguments.time_limit) as progress:
                stack.enter_context(_interruptible(progress))
                options |= {"client": client, "timeout": arguments.timeout, "progress": progress}
                try:
                    result = pypsa_ocd.clear(network, scenarios, method=method, **options)
                except Exception as error:
                    _write_earlier_windows(getattr(error, "result", None), arguments)
                    raise
                progress.note_result()
            try:
                answer.append(_json_summary(result) if arguments.json else _text_summary(result))
            finally:
                write_outputs(result, arguments)
    if arguments.json and not arguments.quiet and result.real_time.prices.empty:
        print(deterministic_note(result), file=sys.stderr)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.converged


def scenarios(arguments: Namespace) -> bool:
    """Draw scenarios, and write them to a file."""
    check_outputs(arguments)
    with answering() as answer:
        drawn = draw(arguments, *read_grid(arguments))
        assert drawn.generators is not None
        write_scenarios(drawn.generators.join(drawn.probabilities, "scenario"), arguments.out)
        answer.append(str(arguments.out))
    return True


def split(arguments: Namespace) -> bool:
    """Write each area's files, and print where."""
    only = arguments.only
    check_outputs(arguments, lambda folder: earlier_files(folder, only and area_name(only)))
    with answering() as answer:
        network, scenarios, options = read_market(arguments)
        folders = pypsa_ocd.split(network, scenarios, arguments.out, only=only, **options)
        answer += [f"{area}\t{folder}" for area, folder in folders.items()]
    return True


def report(arguments: Namespace) -> bool:
    """Write the report of a saved result."""
    arguments.out = arguments.out or arguments.result.with_suffix(".html")
    check_outputs(arguments)
    with answering() as answer:
        pypsa_ocd.load(arguments.result).to_html(arguments.out)
        answer.append(str(arguments.out))
    return True


def diff(arguments: Namespace) -> bool:
    """Print one saved result's indicators less another's."""
    check_outputs(arguments)
    with answering() as answer:
        sides = pypsa_ocd.load(arguments.result), pypsa_ocd.load(arguments.reference)
        found = pypsa_ocd.difference(*sides, by=arguments.by)
        answer.append(repr(found))
        if arguments.report:
            found.to_html(arguments.report)
    return all(side.converged for side in sides)


def demo(arguments: Namespace) -> bool:
    """Clear the two-area case, and measure the gap to the central optimum."""
    with answering() as answer:
        case = pypsa_ocd.examples.rts_two_area()
        with follow(not arguments.quiet, arguments.time_limit) as progress:
            result = pypsa_ocd.clear(*case, method=_method(arguments), progress=progress)
        central = pypsa_ocd.clear(*case, method="central", progress=False).total_cost
        gap = abs(result.total_cost / central - 1)
        answer += [_text_summary(result), f"\nCentral optimum {central:,.2f}; gap {gap:.1e} of it"]
    return result.converged


def reproduce(arguments: Namespace) -> bool:
    """Write and print the paper's tables beside ours."""
    check_outputs(arguments, lambda out: [*out.glob("table_*.csv"), *out.glob("figure_*.png")])
    file = arguments.wind
    with answering() as answer:
        wind = (
            paper.read_wind(file, arguments.zone, arguments.hour) if file else arguments.scenarios
        )
        tables, converged = paper.reproduce(wind, arguments.out, not arguments.quiet)
        for name, table in tables.items():
            answer.append(f"{name}\n{table.to_string(float_format='{:.7g}'.format)}\n")
        source = file or "seeded draws that resemble the Danish scenarios"
        answer.append(f"Wind: {source}. Files: {arguments.out}")
    return converged


def _write_earlier_windows(result: Result | None, arguments: Namespace) -> None:
    """Write what a failed run has left. A failure to do so must not hide the run's own."""
    try:
        if result is not None:
            write_outputs(result, arguments)
    except (InputError, RuntimeError) as error:
        warn(str(error))


def _method(arguments: Namespace) -> str | Method:
    if arguments.max_iterations is None:
        return arguments.method
    iterative = [name for name in METHODS if hasattr(method_class(name), "max_iterations")]
    if arguments.method not in iterative:
        raise InputError(f"--max-iterations needs --method {' or --method '.join(iterative)}.")
    return method_class(arguments.method)(max_iterations=arguments.max_iterations)


@contextmanager
def _interruptible(progress: Progress) -> Iterator[None]:
    """Let a first Ctrl-C end the run with what it has, if anything, and let that be written."""

    def interrupt(*_: object) -> None:
        if not progress.interrupt():
            raise KeyboardInterrupt

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        yield


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=_CONNECT_SECONDS)
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install the extra 'distributed'.") from error
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at '{address}': {error}") from error
    with client:
        yield client


def _text_summary(result: Result) -> str:
    up, down = (table.sum(axis=1).mean() for table in (result.reserves.up, result.reserves.down))
    costs = result.costs.loc[:, result.costs.round(2).any()]
    parts = [repr(result), f"Expected costs\n{_formatted(costs)}"]
    if holds_reserves(result):
        parts.append(f"Mean reserves: {up:,.1f} MW up, {down:,.1f} MW down")
    if len(result.ties):
        for carrier, ties in ties_by_carrier(result).items():
            of = "" if carrier == ELECTRICITY else f" of {carrier}"
            shown = _formatted(ties[["area0", "area1", "flow", "price_spread"]])
            parts.append(f"Ties{of}, day-ahead\n{shown}")
    return "\n\n".join(parts)


def _formatted(table: pd.DataFrame) -> str:
    return table.to_string(float_format=lambda x: f"{round(x, 2) + 0.0:,.2f}", max_rows=30)


def _json_summary(result: Result) -> str:
    fields = ("total_cost", "objective", "method", "status", "converged", "iterations")
    summary = {name: getattr(result, name) for name in fields}
    if result.gap is not None:
        summary |= {name: np.asarray(getattr(result, name)).tolist() for name in ("bound", "gap")}
    costs, ties = result.costs, result.ties.reset_index()
    summary["costs"] = json.loads(costs.to_json(orient="index", double_precision=15))
    summary["ties"] = json.loads(ties.to_json(orient="records", double_precision=15))
    # JSON has no NaN and no infinity, so they become null.
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)
