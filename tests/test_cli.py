import ctypes
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pypsa_ocd
from pypsa_ocd import InputError, clear_areas, load
from pypsa_ocd.cli import main
from pypsa_ocd.cli.reading import pick
from tests.small_cases import shared, two_buses


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, (n, scenarios) = tmp_path_factory.mktemp("originals"), two_buses()
    n.export_to_netcdf(folder / "grid.nc")
    scenarios.rename(columns=str.upper).to_csv(folder / "wind.csv")
    n.loads["p_set"] = 999.0
    n.export_to_netcdf(folder / "short.nc")
    return folder


@pytest.fixture(autouse=True)
def files(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path, dirs_exist_ok=True))


def test_help_does_not_import_pypsa():
    command = [sys.executable, "-X", "importtime", "-m", "pypsa_ocd", "clear", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--scheduler" in run.stdout
    assert not {"pypsa", "pandas", "numpy"} & {
        line.split("|")[-1].strip() for line in run.stderr.splitlines()
    }


def test_clear_prints_json_and_saves_what_report_reads(capsys, tmp_path):
    assert (
        main(["clear", "grid.nc", "wind.csv", "--areas", "2", "--json", "--out", "result.nc"]) == 0
    )
    output = capsys.readouterr()
    summary = json.loads(output.out)
    assert (summary["total_cost"], summary["status"]) == (approx(1090), "converged")
    assert "iteration" in output.err
    assert list(load("result.nc").costs.index) == ["1", "2"]
    assert main(["report", "result.nc"]) == 0
    assert "1,090.00" in (tmp_path / "result.html").read_text()


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["absent.nc"], 2, "error: There is no file or folder 'absent.nc'"),
        (["short.nc", "--method", "central"], 3, "error: The market is infeasible"),
        (
            ["grid.nc", "wind.csv", "--method", "ocd", "--max-iterations", "2"],
            4,
            "warning: 'ocd' did not",
        ),
    ],
)
def test_each_failure_has_its_exit_code_and_one_line(arguments, code, text, capsys):
    assert main(["clear", "--quiet", *arguments]) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"pypsa-ocd: {text}")


@pytest.mark.filterwarnings("default")
def test_the_time_limit_holds_for_the_default_method_and_the_result_is_written():
    assert main(["clear", "grid.nc", "wind.csv", "--time-limit", "1e-9", "--out", "r.nc"]) == 4
    assert load("r.nc").status == "time_limit"


@pytest.mark.one_quick_case
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("presses", [1, 2])
def test_a_first_ctrl_c_keeps_the_best_iterate_and_a_second_gives_up(
    presses, monkeypatch, tmp_path
):
    def press(_, iteration):
        for _ in range(presses * (iteration.iteration == 3)):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("pypsa_ocd.engine.progress.Progress.show", press)
    handler = signal.getsignal(signal.SIGINT)
    assert main(["clear", "grid.nc", "wind.csv", "--quiet", "--out", "r.nc"]) == 130
    assert signal.getsignal(signal.SIGINT) is handler
    assert (tmp_path / "r.nc").exists() == (presses == 1)
    if presses == 1:
        assert (load("r.nc").status, load("r.nc").iterations) == ("interrupted", 3)


@pytest.mark.filterwarnings("default")
def test_a_first_ctrl_c_keeps_the_windows_that_central_has_finished(monkeypatch):
    def press(_, text):
        if text.startswith("window 2"):
            signal.raise_signal(signal.SIGINT)

    n, _ = two_buses()
    n.set_snapshots(range(4))
    monkeypatch.setattr("pypsa_ocd.read_network", lambda _: n)
    monkeypatch.setattr("pypsa_ocd.engine.progress.Progress.phase", press)
    flags = ["--horizon", "1", "--method", "central", "--quiet", "--out", "out"]
    assert main(["clear", "grid.nc", *flags]) == 130
    run = pd.read_csv("out/run.status.csv").iloc[0]
    assert (run.status, run.total_cost) == ("interrupted", approx(2 * 1000))


@pytest.fixture
def solved(tie_result, monkeypatch):
    """Have `clear` return `solved.result` at once, after calling `solved.meanwhile`."""

    def solved(*_, **__):
        solved.meanwhile()
        return solved.result

    solved.result, solved.meanwhile = tie_result, lambda: None
    monkeypatch.setattr("pypsa_ocd.cli.commands.read_market", lambda _: (None, None, {}))
    monkeypatch.setattr("pypsa_ocd.clear", solved)
    return solved


def test_a_first_ctrl_c_while_writing_does_not_lose_the_result(solved, monkeypatch, tmp_path):
    def save(_, path):
        signal.raise_signal(signal.SIGINT)
        path.touch()

    monkeypatch.setattr(pypsa_ocd.Result, "save", save)
    assert main(["clear", "grid.nc", "--out", "r.nc"]) == 0
    assert (tmp_path / "r.nc").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="calls the C library")
def test_stdout_holds_only_the_answer_whatever_a_library_prints(solved, capfd):
    def chatter():
        print("from Python")
        os.write(1, b"from the descriptor\n")
        ctypes.CDLL(None).printf(b"from C's buffer")

    solved.meanwhile = chatter
    assert main(["clear", "grid.nc", "--json"]) == 0
    ctypes.CDLL(None).fflush(None)
    output = capfd.readouterr()
    assert json.loads(output.out)["total_cost"] == approx(1170)
    assert output.err.count("from ") == 3


def test_the_summaries_show_the_gap_and_any_kind_of_cost(solved, capsys):
    costs = solved.result.costs.assign(novel=[12.5, 0.0])
    solved.result = replace(solved.result, costs=costs, gap=0.25, bound=-np.inf)
    assert main(["clear", "grid.nc"]) == 0
    assert re.search(r"(?s)25(\.0+)? ?%.*novel.*12\.50", capsys.readouterr().out)
    assert main(["clear", "grid.nc", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (summary["gap"], summary["bound"], summary["costs"]["NA"]["novel"]) == (0.25, None, 12.5)


def test_split_writes_files_that_clear(capsys):
    assert main(["split", "grid.nc", "wind.csv", "--out", "areas"]) == 0
    paths = dict(line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert clear_areas(paths).total_cost == approx(1090)


@pytest.mark.slow
def test_reproduce_sets_live_runs_beside_the_paper(tmp_path):
    (tmp_path / "zones.csv").write_text("zone,hour,a,b,c\n1,19,0,0,0\n1,20,0.5,0.7,0.8\n")
    assert main(["reproduce", "--wind", "zones.csv", "--quiet"]) == 0
    assert [len(list(tmp_path.glob(f"paper/{kind}_*"))) for kind in ("table", "figure")] == [5, 3]
    table = pd.read_csv("paper/table_cost_hvdc.csv", index_col=0)
    assert table.paper["central cost"] == 78973.51
    assert table.loc["gap %", ["ocd", "newton"]].max() < 0.01


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["--out", "grid.nc"], "would overwrite the input 'grid.nc'"),
        (["--report", "./sub/../wind.csv"], "would overwrite the input 'wind.csv'"),
        (["--out", "a.nc", "--report", "a.nc"], "would overwrite --out"),
        (["--report", "grid.nc/day.html"], "cannot be written"),
        (["--report", "."], "is a folder"),
    ],
)
def test_outputs_are_checked_before_solving(outputs, message, capsys, monkeypatch):
    monkeypatch.setattr("pypsa_ocd.cli.commands.read_market", None)
    assert main(["clear", "grid.nc", "wind.csv", *outputs]) == 2
    assert message in capsys.readouterr().err


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "clear grid.nc out/history.csv --out out",
        "clear grid.nc linked.csv --out out",
        "clear grid.nc twin.csv --out out",
        "clear grid.nc --reserve-up out/history.csv --out out",
        "clear grid.nc --reserve-down wind.csv --report wind.csv",
        "clear grid.nc out/security.binding.csv --out out",
        "clear net --out net",
        "clear net --report net/buses.csv",
        "clear net --out out",
        "scenarios net --out net/scenarios.csv",
        "split net --out net",
        "split areas/W/network.nc --out areas",
        "split areas/W/network.nc --only W --out areas",
        "report grid.nc --out out/../grid.nc",
        "reproduce --wind out/table_cost_hvdc.csv --out out",
    ],
)
def test_no_command_replaces_an_input(command, capsys):
    tables = "history.csv", "security.binding.csv", "table_cost_hvdc.csv"
    for name in (*(f"out/{table}" for table in tables), "net/buses.csv", "areas/W/network.nc"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("an input", "utf-8-sig")
    Path("areas/W/area.json").write_text('{"format": "pypsa-ocd area", "area": "W"}')
    Path("linked.csv").symlink_to("out/history.csv")
    Path("twin.csv").hardlink_to("out/history.csv")
    Path("net/loads.csv").symlink_to("../out/history.csv")
    before = contents()
    assert main(command.split()) == 2
    assert re.search("would overwrite the input|table of the network", capsys.readouterr().err)
    assert contents() == before


def test_outputs_may_lie_beside_the_inputs(solved):
    before = contents()
    for _ in range(2):
        assert main(["clear", "grid.nc", "wind.csv", "--out", "."]) == 0
    assert before.items() < contents().items()


@pytest.mark.slow
def test_an_output_that_fails_does_not_take_the_others_with_it(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("pypsa_ocd.results.spreadsheets._SHEET_ROWS", 0)
    assert main(["clear", "grid.nc", "--out", "r.xlsx", "--report", "r.html", "--quiet"]) == 2
    output = capsys.readouterr()
    assert "too large for Excel" in output.err
    assert load(re.search("saved as '(.*?)'", output.err)[1]).total_cost == approx(1000)
    assert "deterministic" in output.out
    assert "--draw" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "first", "count"),
    [
        ("2013-01-15", "2013-01-15", 24),
        ("2013-01-15..2013-01-17", "2013-01-15", 72),
        ("2013-01-15:2013-01-16", "2013-01-15", 48),
        ("2013-01-15 06:00/2013-01-15 08:00", "2013-01-15 06:00", 3),
        ("2013-02", "2013-02-01", 28 * 24),
        ("48:72", "2013-01-03", 24),
        (":2", "2013-01-01", 2),
    ],
)
def test_snapshots_are_picked_by_date_or_position(text, first, count):
    chosen = pick(pd.date_range("2013", periods=8760, freq="h"), text)
    assert (chosen[0], len(chosen)) == (pd.Timestamp(first), count)


@pytest.mark.parametrize("text", ["2014-01-15", "8750:8770", "5:5", "2013-13-45", "tomorrow"])
def test_snapshots_that_do_not_exist_are_refused_with_the_forms_that_work(text):
    with pytest.raises(InputError, match="48:72"):
        pick(pd.date_range("2013", periods=8760, freq="h"), text)


def test_every_flag_that_a_message_names_exists(capsys):
    for command in ("clear", "scenarios"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    source = "".join(path.read_text() for path in Path(pypsa_ocd.__file__).parent.rglob("*.py"))
    assert set(re.findall(r"(?<=[ (])--[a-z][a-z-]+", source)) <= flags | {"--help"}


@pytest.fixture
def planned():
    """Two days of a network that was solved for investment, under a cap on both together."""
    n, _ = two_buses()
    n.set_snapshots(pd.date_range("2013-01-14", periods=4, freq="12h"))
    n.generators.loc["wind", "p_min_pu"] = 0.0
    n.generators.loc["unit", ["p_nom", "p_nom_extendable", "p_nom_opt", "capital_cost"]] = (
        0,
        True,
        200,
        1e5,
    )
    n.generators.loc["unit", "e_sum_max"] = 1.0
    n.export_to_netcdf("planned.nc")
    return ["planned.nc", "--snapshots", "2013-01-15", "--quiet"]


@pytest.mark.filterwarnings("default")
def test_a_day_cut_from_a_planned_year_warns_unless_capacities_are_fixed(planned, capsys):
    assert main(["clear", *planned]) == 3
    assert re.search("2 of 4 snapshots .*'unit'.* --fix-capacities", capsys.readouterr().err)
    assert main(["clear", *planned, "--fix-capacities", "--json"]) == 0
    output = capsys.readouterr()
    assert (json.loads(output.out)["total_cost"], output.err) == (approx(2 * 1000), "")


@pytest.mark.one_quick_case
@pytest.mark.parametrize("file", ["drawn.csv", "drawn.xlsx"])
def test_written_scenarios_are_those_that_are_drawn(file, planned):
    assert main(["scenarios", *planned, "--draw", "3", "--seed", "7", "--out", file]) == 0
    market = [*planned[1:], "--fix-capacities", "--schedule-at-expectation", "--out", "r.nc"]
    assert main(["clear", "planned.nc", "--draw", "3", "--seed", "7", *market]) == 0
    result, drawn = load("r.nc"), pypsa_ocd.read_scenarios(file)
    written = drawn.generators.wind
    assert drawn.probabilities.iloc[0] < 0.05
    available = result.real_time.dispatch.wind + result.real_time.spill.wind
    assert available.to_numpy() == approx(100 * written.to_numpy())
    assert result.day_ahead.dispatch.wind.tolist() == approx(
        list(drawn.probabilities.to_numpy() @ available.unstack().to_numpy())
    )


@pytest.mark.slow
def test_the_readmes_command_on_a_year_of_pypsa_eur(tmp_path):
    n = pypsa_ocd.read_network(shared("outside/pypsa-workflows/eur-6-expansion.nc"))
    week = {(c.name, attr): table for c in n.components for attr, table in c.dynamic.items()}
    n.set_snapshots(pd.date_range("2013", periods=8760, freq="h"))
    for (component, attr), table in week.items():
        n.c[component].dynamic[attr] = table.iloc[np.arange(8760) % len(table)].set_axis(
            n.snapshots
        )
    n.export_to_netcdf("grid.nc")
    readme = (Path(__file__).parents[1] / "README.md").read_text().replace("\\\n", "")
    assert main(re.search(r"pypsa-ocd (clear grid.nc .*)", readme)[1].split()) == 0
    assert "All checks pass" in (tmp_path / "day.html").read_text(encoding="utf-8")
