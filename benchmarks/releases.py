"""Time against an earlier commit, in turns: `python -m benchmarks.releases COMMIT [CASE ...]`.

Each run is a fresh process, which clears a small case first so that compiling is not timed.
"""

import json
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
# By name: the market, the calls in one process of which the fastest counts, and the turns.
CASES = {
    "hour": ("cases.paper('HVDC', cases.danish_wind())", 5, 5),
    "rts-gmlc": ("cases.rts_gmlc_day(20)", 1, 5),
    "europe-256": ("cases.europe('europe-256', 10)", 1, 3),
}
_TIMING = """
import json, pathlib, time, warnings
import pypsa_ocd
from benchmarks import cases
assert pathlib.Path(pypsa_ocd.__file__).is_relative_to(pathlib.Path.cwd())
warnings.simplefilter("ignore")
cases.SHARED = pathlib.Path({shared!r})
cases.DANISH_WIND = cases.SHARED / "rts96" / cases.DANISH_WIND.name
pypsa_ocd.clear(*pypsa_ocd.examples.rts_day(wind=3))
market, seconds = {market}, []
for _ in range({calls}):
    start, result = time.perf_counter(), pypsa_ocd.clear(*market, progress=False)
    seconds.append(time.perf_counter() - start)
print(json.dumps([min(seconds), result.total_cost, result.iterations]))
"""


def timed(tree: Path, market: str, calls: int) -> list[float]:
    """Return the seconds, the cost and the iterations of a market, by the code in some tree."""
    code = _TIMING.format(shared=str(ROOT.parent / "shared" / "data"), market=market, calls=calls)
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tree))


def compare(commit: str, *names: str) -> None:
    """Print the median seconds then and now, the range of their ratios, and what else differs."""
    with TemporaryDirectory() as folder:
        earlier = Path(folder).resolve()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        print("| Case | Seconds then | Now | Now / then | Iterations | Costs differ by |")
        for name in names or CASES:
            market, calls, turns = CASES[name]
            pairs = [[timed(tree, market, calls) for tree in (earlier, ROOT)] for _ in range(turns)]
            seconds = (f"{median(pair[side][0] for pair in pairs):.2f}" for side in range(2))
            ratios, (then, now) = sorted(now[0] / then[0] for then, now in pairs), pairs[0]
            ratio = f"{median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
            rest = f"{then[2]} and {now[2]}", f"{abs(now[1] / then[1] - 1):.0e}"
            print("|", " | ".join([name, *seconds, ratio, *rest]), "|", flush=True)


if __name__ == "__main__":
    compare(*sys.argv[1:])
