"""The data, against the range of cohorts that are simulated from the fit."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.arguments import random_generator, whole_number
from jmstats.common.limits import SIMULATED_COHORTS
from jmstats.prediction.landmarks import with_visit_times
from jmstats.prediction.predictor import Predictor
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.simulation.checks import Comparison, predictive_checks
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TAIL = 0.025


def plot_predictive_check(
    study: Study,
    predictor: Predictor,
    seed: Any,
    n_sim: Any,
    marker: Any,
    time: str | None,
    labels: Labels,
    ax: Any,
) -> Figure:
    rng, study = random_generator(seed), with_visit_times(study, time)
    SIMULATED_COHORTS.check(
        n_sim := whole_number("n_sim", n_sim, 2), "n_sim asks for", "100 are enough."
    )
    time = study.spec.require_time("plot_predictive_check")
    markers = canvas.choose_markers(study.spec, marker)
    canvas.pyplot()
    checks = predictive_checks(study, predictor, n_sim, rng)
    kinds = [list(predictor.terminal), [] if predictor.recurrent is None else [predictor.recurrent]]
    kinds = [causes for causes in kinds if causes]
    cells: list[canvas.Cell] = [(row, column) for row in range(len(markers)) for column in (0, 1)]
    cells += [(slice(0, 2), 2 + j) for j in range(len(kinds))]
    axes = canvas.panels(
        ax,
        (len(markers), 2 + len(kinds)),
        (3.8 * (2 + len(kinds)), 0.6 + 3.2 * len(markers)),
        cells,
    )
    sample = f"{checks.n_subjects:,} of {len(study.ids):,} subjects; " * (
        checks.n_subjects < len(study.ids)
    )
    bands = f"{sample}bands hold {1 - 2 * _TAIL:.0%} of {n_sim} simulations"
    for row, m in enumerate(markers):
        (first, second) = axes[2 * row : 2 * row + 2]
        name = labels.marker(m)
        own = checks.over_time[m]
        for j in range(len(own.observed)):
            middle = j == len(own.observed) // 2
            line, band = _draw(first, own, j, canvas.style(1).colour, False)
            line.set(marker="o", markersize=3.5, linestyle="-" if middle else "--")
        what = "Mean" if len(own.observed) == 1 else "10th, 50th and 90th percentiles"
        canvas.name_panel(first, title=what, x=labels.time(time), y=name)
        line, band = _draw(second, checks.distributions[m], 0, canvas.style(1).colour, True)
        canvas.add_legend(second, [(line, "Observed"), (band, "Simulated")], "lower right")
        canvas.name_panel(
            second, title="Distribution of the measurements", x=name, y="Cumulative share"
        )
        second.set_ylim(0, 1.02)
    for panel, causes in zip(axes[2 * len(markers) :], kinds, strict=True):
        entries = []
        for k in causes:
            look = canvas.style(k + 1)
            line, band = _draw(panel, checks.incidence, k, look.colour, True)
            line.set(color=look.colour, linestyle=look.dashes)
            entries.append(((band, line), labels.cause(k + 1)))
        recurs = causes[0] == predictor.recurrent
        panel.set_ylim(0, min(1.2 * panel.get_ylim()[1], np.inf if recurs else 1.02))
        canvas.add_legend(panel, entries, "upper left")
        name = "Mean number of recurrences" if recurs else "Cumulative incidence"
        canvas.name_panel(panel, title="Events", x=labels.follow_up(), y=name)
    for panel in (*axes[:2], *axes[2 * len(markers) :]):
        canvas.add_note(panel, bands[0].upper() + bands[1:])
    return canvas.figure_of(axes[0])


def _draw(panel: Axes, own: Comparison, curve: int, colour: str, steps: bool) -> tuple[Any, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # no simulated cohort may reach a point
        lower, upper = np.nanquantile(own.simulated[:, curve], [_TAIL, 1 - _TAIL], axis=0)
    band = panel.fill_between(
        own.x, lower, upper, color=colour, alpha=0.25, lw=0, step="post" if steps else None
    )
    (line,) = panel.plot(own.x, own.observed[curve], color=canvas.INK, linewidth=1.3)
    line.set_drawstyle("steps-post" if steps else "default")
    return line, band
