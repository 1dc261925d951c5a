"""Checks of a fit: the markers' residuals, and the cumulative incidence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Floats
from jmstats.fitting.driver import Optimum
from jmstats.inference.marker_residuals import (
    effect_draws,
    marker_fit,
    quantile_residuals,
    subject_fit,
)
from jmstats.prediction.censoring import Incidence
from jmstats.prediction.cohort_incidence import CohortIncidence, cohort_incidence
from jmstats.prediction.predictor import Predictor
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 5000  # more are shown as a density
_QUANTILES = 600


def plot_diagnostics(
    study: Study, optimum: Optimum, predictor: Predictor, marker: Any, labels: Labels, ax: Any
) -> Figure:
    markers = canvas.choose_markers(study.spec, marker)
    cells: list[canvas.Cell] = [(row, column) for row in range(len(markers)) for column in (0, 1)]
    n_columns = 2 + bool(predictor.terminal) + (predictor.recurrent is not None)
    cells += [(slice(0, 2), column) for column in range(2, n_columns)]
    inches = (11.0 * n_columns / 3, 0.5 + 3.0 * len(markers))
    axes = canvas.panels(ax, (len(markers), n_columns), inches, cells)
    for row, m in enumerate(markers):
        name = labels.marker(m)
        fitted, residuals, kind = _residuals(optimum, m, study.markers[m])
        _draw_residuals(axes[2 * row], fitted, residuals, name, kind)
        draw_quantiles(axes[2 * row + 1], residuals, name, kind)
    curves = cohort_incidence(study, predictor)
    if predictor.terminal:
        panel, rows_of = axes[2 * len(markers)], {k: k for k in predictor.terminal}
        _draw_events(panel, labels, curves, curves.observed, rows_of, "Cumulative incidence")
        panel.set_ylim(0, min(panel.get_ylim()[1], 1.02))
    if curves.recurrences is not None and predictor.recurrent is not None:
        own = curves.recurrences, {predictor.recurrent: 0}
        _draw_events(axes[-1], labels, curves, *own, "Mean number of recurrences")
    return canvas.figure_of(axes[0])


def _residuals(optimum: Optimum, m: int, rows: MarkerRows) -> tuple[Floats, Floats, str]:
    """Fitted values (N,), residuals that are normal under the model, and what they are called."""
    layout = optimum.layout
    if layout.families[m].is_quadratic:
        fitted, variance = subject_fit(optimum, m, rows)
        return fitted, (rows.response - fitted) / np.sqrt(variance), "Standardised residual"
    # Against the fit at E[b], and not at the same draw, these would show a trend.
    drawn = layout, layout.user_values(optimum.point), m, rows, effect_draws(optimum, 0)
    return marker_fit(*drawn)[0], quantile_residuals(*drawn, 0), "Quantile residual"


def _draw_residuals(panel: Axes, fitted: Floats, residuals: Floats, name: str, kind: str) -> None:
    if len(fitted) <= _MOST_POINTS:
        panel.scatter(fitted, residuals, s=7, color=canvas.GREY, alpha=0.5, linewidths=0)
    else:
        from matplotlib.colors import LinearSegmentedColormap

        # A hexagon with one point must show, as that may be the outlier.
        shades = LinearSegmentedColormap.from_list("density", ["#d4d4d4", "#4d4d4d"])
        panel.hexbin(fitted, residuals, gridsize=50, bins="log", mincnt=1, cmap=shades, lw=0.1)
    panel.axhline(0.0, color=canvas.INK, linewidth=0.8)
    x, means = canvas.binned_means(fitted, residuals)
    (trend,) = panel.plot(x, means, color=canvas.style(5).colour, linewidth=2)
    canvas.add_legend(panel, [(trend, "Local mean")], "upper right")
    canvas.name_panel(panel, title="Residuals against fitted", x=f"{name}, fitted", y=kind)
    if len(fitted) > _MOST_POINTS:
        canvas.add_note(panel, f"Density of {len(fitted):,} measurements")


def draw_quantiles(panel: Axes, residuals: Floats, name: str, kind: str) -> None:
    from scipy.special import ndtr, ndtri

    n, ordered = len(residuals), np.sort(residuals)
    ranks = np.arange(n)
    if n > _MOST_POINTS:
        # Even steps along the normal axis thin out the middle and keep the tails whole.
        reach = -ndtri(0.5 / n)
        ranks = np.unique(np.rint(n * ndtr(np.linspace(-reach, reach, _QUANTILES)) - 0.5))
        ranks = ranks.astype(np.intp)
    panel.scatter(ndtri((ranks + 0.5) / n), ordered[ranks], s=9, color=canvas.GREY, linewidths=0)
    # Through the quartiles, as residuals about fitted random effects have a variance below 1.
    lower, upper = np.quantile(ordered, [0.25, 0.75])
    ends = ndtri(np.array([0.5, n - 0.5]) / n)
    line = (lower + upper) / 2 + ends * (upper - lower) / (2 * ndtri(0.75))
    panel.set_ylim(panel.get_ylim())  # the points set the range, and not the line
    panel.plot(ends, line, color=canvas.INK, linewidth=0.8)
    canvas.name_panel(panel, title=name, x="Normal quantile", y=kind)
    canvas.add_note(
        panel, "Normal Q–Q plot" + f", {len(ranks):,} of {n:,} points" * (len(ranks) < n)
    )


def _draw_events(
    panel: Axes,
    labels: Labels,
    curves: CohortIncidence,
    observed: Incidence,
    rows_of: dict[int, int],
    name: str,
) -> None:
    """Draw some causes, numbered from 0, each with its row of `observed`."""
    from matplotlib.lines import Line2D

    start = curves.time[0]
    steps, entries = canvas.step_times(observed.time, *curves.time[[0, -1]]), []
    for k, row in rows_of.items():
        look, fitted = canvas.style(k + 1), curves.fitted[k]
        panel.step(steps, observed(steps)[row], where="post", color=look.colour, linewidth=1.3)
        (points,) = panel.plot(curves.time, fitted, look.symbol, color=look.colour, markersize=4)
        points.set_fillstyle("none")
        line = Line2D([], [], color=look.colour)
        entries.append(((line, points), labels.cause(k + 1)))
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])
    canvas.add_legend(panel, entries, "upper left")
    canvas.name_panel(
        panel,
        title="Observed (lines) and fitted (points)",
        x=labels.follow_up(),
        y=name + (f" from {start:.3g}" if start > 0 else ""),
    )
