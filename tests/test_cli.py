import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import clear_areas, load
from pypsa_ocd.cli import main
from tests.small_cases import two_buses


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    n, scenarios = two_buses()
    n.export_to_netcdf("grid.nc")
    scenarios.rename(columns=str.upper).to_csv("wind.csv")
    n.loads["p_set"] = 999.0
    n.export_to_netcdf("short.nc")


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


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("presses", [1, 2])
def test_a_first_ctrl_c_keeps_the_best_iterate_and_a_second_gives_up(
    presses, monkeypatch, tmp_path
):
    def press(_, iteration):
        for _ in range(presses * (iteration.iteration == 3)):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("pypsa_ocd.execution.progress.Progress.show", press)
    handler = signal.getsignal(signal.SIGINT)
    assert main(["clear", "grid.nc", "wind.csv", "--quiet", "--out", "r.nc"]) == 130
    assert signal.getsignal(signal.SIGINT) is handler
    assert (tmp_path / "r.nc").exists() == (presses == 1)
    if presses == 1:
        assert (load("r.nc").status, load("r.nc").iterations) == ("interrupted", 3)


def test_split_writes_files_that_clear(capsys):
    assert main(["split", "grid.nc", "wind.csv", "--out", "areas"]) == 0
    paths = dict(line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert clear_areas(paths).total_cost == approx(1090)


def test_reproduce_sets_live_runs_beside_the_paper(tmp_path):
    (tmp_path / "zones.csv").write_text("zone,hour,a,b,c\n1,19,0,0,0\n1,20,0.5,0.7,0.8\n")
    assert main(["reproduce", "--wind", "zones.csv", "--quiet"]) == 0
    assert [len(list(tmp_path.glob(f"paper/{kind}_*"))) for kind in ("table", "figure")] == [5, 3]
    table = pd.read_csv("paper/table_cost_hvdc.csv", index_col=0)
    assert table.paper["central cost"] == 78973.51
    assert table.loc["gap %", ["ocd", "newton"]].max() < 0.01
