"""The markers over time, by how follow-up ended."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted
from jmstats.fitting.driver import Optimum
from jmstats.inference.marker_residuals import subject_fit
from jmstats.prediction.cohort_incidence import spread_evenly
from jmstats.prediction.landmarks import with_visit_times
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 60  # subjects in a panel; more would hide each other


def plot_trajectories(
    study: Study,
    optimum: Optimum,
    marker: Any,
    from_exit: bool,
    time: str | None,
    labels: Labels,
    ax: Any,
) -> Figure:
    study = with_visit_times(study, time)
    time = study.spec.require_time("plot_trajectories")
    spec, cause, exit = study.spec, study.follow_up.cause, last_exit(study.follow_up)
    markers, outcomes = canvas.choose_markers(spec, marker), np.unique(cause)
    inches = (0.6 + 3.0 * len(outcomes), 1.0 + 2.7 * len(markers))
    axes = canvas.panels(ax, (len(markers), len(outcomes)), inches)
    x_label = labels.time(time)
    if from_exit:  # a label of one word is a unit, but a longer one may name another origin
        unit = time if " " in labels.of(time) else labels.of(time)
        x_label = "Time from the end of follow-up" + f" ({unit})" * (unit.lower() != "time")
    for row, m in enumerate(markers):
        rows, own_axes = study.markers[m], axes[row * len(outcomes) : (row + 1) * len(outcomes)]
        assert rows.time is not None
        when = rows.time - (exit[rows.subject] if from_exit else 0.0)
        fitted, _ = subject_fit(optimum, m, rows)
        has_lines = not np.isin(rows.response, (0, 1)).all()  # those of yes or no are a thicket
        for panel, outcome in zip(own_axes, outcomes, strict=True):
            own = cause[rows.subject] == outcome
            colour, values = canvas.style(outcome).colour, rows.response[own]
            shown = own & has_lines
            visits = rows.subject[shown], when[shown], rows.response[shown]
            n_drawn = _draw_subjects(panel, *visits, exit, colour)
            # Bins narrower than the gap between visits would alternate between kinds of subject.
            most = np.bincount(rows.subject[own]).max(initial=4).clip(max=15)
            x, seen, expected = canvas.binned_means(when[own], values, fitted[own], most=most)
            (mean,) = panel.plot(x, seen, "o-", color=colour, linewidth=2.2, markersize=4)
            (model,) = panel.plot(x, expected, "--", color=canvas.INK, linewidth=1.3)
            canvas.name_panel(
                panel,
                title="" if row else labels.cause(outcome),
                x=x_label if m == markers[-1] else "",
                y=labels.marker(m) if panel is own_axes[0] else "",
            )
            n_measured = len(np.unique(rows.subject[own]))
            size = counted(n_measured, "subject")
            canvas.add_note(
                panel, size + f"; thin lines show {n_drawn}" * (0 < n_drawn < n_measured)
            )
            if panel is axes[0]:
                canvas.add_legend(panel, [(mean, "Observed mean"), (model, "Fitted mean")])
        _same_limits(own_axes)
    return canvas.figure_of(axes[0])


def _draw_subjects(
    panel: Axes, subject: Ints, when: Floats, values: Floats, exit: Floats, colour: str
) -> int:
    """Join the visits (N,) of some subjects, spread evenly over the follow-up, and count them."""
    measured = np.bincount(subject, minlength=len(exit)) > 0
    kept = np.flatnonzero(spread_evenly(measured, exit, _MOST_LINES)[subject])
    kept = kept[np.lexsort((when[kept], subject[kept]))]
    breaks = np.flatnonzero(np.diff(subject[kept])) + 1
    x, y = (np.insert(column[kept], breaks, np.nan) for column in (when, values))
    panel.plot(x, y, ".-", color=colour, alpha=0.25, linewidth=0.6, markersize=2)
    return len(breaks) + bool(len(kept))


def _same_limits(axes: list[Axes]) -> None:
    drawn = [ax for ax in axes if np.isfinite(ax.dataLim.x0)]
    limits = np.array([(*ax.get_xlim(), *ax.get_ylim()) for ax in drawn])
    for ax in axes if len(limits) else ():
        ax.set_xlim(limits[:, 0].min(), limits[:, 1].max())
        ax.set_ylim(limits[:, 2].min(), limits[:, 3].max())
