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
from pypsa_ocd.cli.outputs import check_outputs, write_all
from pypsa_ocd.cli.reading import draw, read_grid, read_market
from pypsa_ocd.engine.progress import Progress, follow
from pypsa_ocd.errors import InputError
from pypsa_ocd.methods import METHODS, method_class
from pypsa_ocd.methods.run import Method, Status
from pypsa_ocd.result import Result
from pypsa_ocd.results.spreadsheets import write_scenarios
from pypsa_ocd.results.tables import deterministic_note, holds_reserves
from pypsa_ocd.studies import paper

_CONNECT_SECONDS = 10


def clear(arguments: Namespace) -> bool:
    """Clear a market from files."""
    out, method = arguments.out, _method(arguments)
    export = {".nc": "save", ".xlsx": "to_excel"}.get(out.suffix.lower() if out else "", "to_csv")
    outputs = {"--out": out, "--report": arguments.report}
    folders = ["--out"] if export == "to_csv" else []
    check_outputs(outputs, [arguments.network, arguments.scenarios], folders)

    def write(result: Result) -> None:
        writers = {out: getattr(result, export), arguments.report: result.to_html}
        write_all({path: writer for path, writer in writers.items() if path})

    network, scenarios, options = read_market(arguments)
    with _client(arguments.scheduler) as client, _interruptible_progress(arguments) as progress:
        options |= {"client": client, "timeout": arguments.timeout, "progress": progress}
        try:
            result = pypsa_ocd.clear(network, scenarios, method=method, **options)
        except Exception as error:
            if earlier_windows := getattr(error, "result", None):
                write(earlier_windows)
            raise
    try:
        print(_json_summary(result) if arguments.json else _text_summary(result))
        if arguments.json and not arguments.quiet and result.real_time.prices.empty:
            print(deterministic_note(result), file=sys.stderr)
    finally:  # a closed pipe must not lose the run
        write(result)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.converged


def scenarios(arguments: Namespace) -> bool:
    """Draw scenarios, and write them to a file."""
    check_outputs({"--out": arguments.out}, [arguments.network])
    drawn = draw(arguments, *read_grid(arguments))
    assert drawn.generators is not None
    write_scenarios(drawn.generators.join(drawn.probabilities, "scenario"), arguments.out)
    print(arguments.out)
    return True


def split(arguments: Namespace) -> bool:
    """Write each area's files, and print where."""
    check_outputs({"--out": arguments.out}, [], ["--out"])
    network, scenarios, options = read_market(arguments)
    folders = pypsa_ocd.split(network, scenarios, arguments.out, only=arguments.only, **options)
    print("\n".join(f"{area}\t{folder}" for area, folder in folders.items()))
    return True


def report(arguments: Namespace) -> bool:
    """Write the report of a saved result."""
    path = arguments.out or arguments.result.with_suffix(".html")
    check_outputs({"--out": path}, [arguments.result])
    pypsa_ocd.load(arguments.result).to_html(path)
    print(path)
    return True


def demo(arguments: Namespace) -> bool:
    """Clear the two-area case, and measure the gap to the central optimum."""
    case = pypsa_ocd.examples.rts_two_area()
    with follow(not arguments.quiet, arguments.time_limit) as progress:
        result = pypsa_ocd.clear(*case, method=_method(arguments), progress=progress)
    central = pypsa_ocd.clear(*case, method="central", progress=False).total_cost
    print(_text_summary(result))
    print(f"\nCentral optimum {central:,.2f}; gap {abs(result.total_cost / central - 1):.1e} of it")
    return result.converged


def reproduce(arguments: Namespace) -> bool:
    """Write and print the paper's tables beside ours."""
    check_outputs({"--out": arguments.out}, [], ["--out"])
    file = arguments.wind
    wind = paper.read_wind(file, arguments.zone, arguments.hour) if file else arguments.scenarios
    tables, converged = paper.reproduce(wind, arguments.out, not arguments.quiet)
    for name, table in tables.items():
        print(f"{name}\n{table.to_string(float_format='{:.7g}'.format)}\n")
    source = file or "seeded draws that resemble the Danish scenarios"
    print(f"Wind: {source}. Files: {arguments.out}")
    return converged


def _method(arguments: Namespace) -> str | Method:
    if arguments.max_iterations is None:
        return arguments.method
    iterative = [name for name in METHODS if hasattr(method_class(name), "max_iterations")]
    if arguments.method not in iterative:
        raise InputError(f"--max-iterations needs --method {' or --method '.join(iterative)}.")
    return method_class(arguments.method)(max_iterations=arguments.max_iterations)


@contextmanager
def _interruptible_progress(arguments: Namespace) -> Iterator[Progress]:
    """Show progress, and let a first Ctrl-C end the run with its best iterate, if it has one."""

    def interrupt(*_: object) -> None:
        if not progress.interrupt():
            raise KeyboardInterrupt

    with follow(not arguments.quiet, arguments.time_limit) as progress, ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        yield progress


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
        ties = result.ties[["area0", "area1", "flow", "price_spread"]]
        parts.append(f"Ties, day-ahead\n{_formatted(ties)}")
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
    return json.dumps(summary, indent=2)
