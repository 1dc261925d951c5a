"""The log-log plot of time against subjects, after figure 1 of the paper."""

from __future__ import annotations

from pathlib import Path

from benchmarks.measure import Measurement

Series = dict[int, Measurement]  # by the number of subjects
OURS, PEER = "#0072B2", "#D55E00"


def draw(ours: Series, peer: Series, peer_name: str, path: Path) -> None:
    """Save the times and, where the peer ran, their ratio. Triangles are lower bounds."""
    from matplotlib.figure import Figure

    ours = {n: run for n, run in ours.items() if not run.problem}
    peer = {n: run for n, run in peer.items() if not run.problem and n in ours}
    figure = Figure(figsize=(9.5 if peer else 5, 3.8), layout="constrained")
    axes = figure.subplots(1, 2 if peer else 1, squeeze=False)[0]
    axes[0].plot(list(ours), [run.seconds for run in ours.values()], "o-", c=OURS, label="jmstats")
    axes[0].set(title="From data frames to standard errors", ylabel="Seconds")
    if peer:
        finished = [n for n, run in peer.items() if not run.stopped]
        stopped = [n for n, run in peer.items() if run.stopped]
        times = {n: run.seconds for n, run in peer.items()}
        ratios = {n: times[n] / ours[n].seconds for n in peer}
        for panel, values in zip(axes, (times, ratios), strict=True):
            panel.plot(finished, [values[n] for n in finished], "s-", c=PEER, label=peer_name)
            if stopped:
                note = "at least: stopped at the time limit"
                panel.plot(stopped, [values[n] for n in stopped], "^", c=PEER, label=note)
        axes[1].axhline(1, c=OURS)
        axes[1].set(title=f"{peer_name} against jmstats", ylabel="Times as long")
    for panel in axes:
        panel.set(xscale="log", yscale="log", xlabel="Subjects")
        panel.set_xticks(list(ours), [f"{n:,}" for n in ours])
        panel.yaxis.set_major_formatter("{x:,g}")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
