"""The scaling plots of the docs: `python -m benchmarks.scaling docs/images/scaling.png`."""

import sys

from matplotlib.figure import Figure

from benchmarks import suite

AXES = {
    "scenarios (linear costs)": suite.Scenarios,
    "areas (case300)": suite.Areas,
    "buses (10 scenarios)": suite.Buses,
    "snapshots, uncoupled": suite.Snapshots,
    "snapshots, with storage": suite.Storage,
}
LABELS = {"auto": "default", "central": "central (Clarabel)", "highs": "central (HiGHS)"}


def main() -> None:
    """Measure every axis of the suite, and plot seconds and peak memory."""
    figure = Figure(figsize=(14, 5.5), layout="constrained")
    panels = figure.subplots(2, len(AXES), sharex="col", sharey="row")
    for (title, axis), (time, memory) in zip(AXES.items(), panels.T, strict=True):
        table = axis().measure_all()
        for method, label in LABELS.items():
            runs = {
                int(size) if size.isdecimal() else run.buses: run
                for (size, own), run in table.items()
                if own == method
            }
            print(title, method, *runs.items(), sep="\n  ", flush=True)
            time.loglog(list(runs), [run.seconds for run in runs.values()], marker="o", label=label)
            memory.semilogx(list(runs), [run.mebibytes for run in runs.values()], marker="o")
            if method == "auto":
                ticks = [size for size in runs if size != 76]  # too close to 48 to be read
        memory.set_xticks(ticks, map(str, ticks))
        memory.set_xlabel(title)
        memory.minorticks_off()
        time.grid(alpha=0.25)
        memory.grid(alpha=0.25)
    panels[0, 0].set_ylabel("seconds")
    panels[0, 0].yaxis.set_major_formatter("{x:g}")
    panels[1, 0].set(ylabel="peak MiB", ylim=(0, None))
    panels[0, 0].legend(frameon=False)
    figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
