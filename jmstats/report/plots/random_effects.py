"""The subjects' empirical Bayes estimates: their distributions, and how they go together."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.prediction.cohort_incidence import spread_evenly
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.report.plots.diagnostics import draw_quantiles
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PAIRED, _MOST_PANELS, _MOST_POINTS = 4, 24, 2000


def plot_random_effects(
    study: Study, means: Floats, effects: Any, labels: Labels, ax: Any
) -> Figure:
    """`means` (q, n) are in the study's order."""
    names = list(study.spec.submodels.effects.labels)
    asked = canvas.choose_names(effects, names, "effects", "is no random effect of this model")
    if (q := len(asked)) > _MOST_PANELS:
        raise JointModelError(
            f"plot_random_effects draws up to {_MOST_PANELS} effects, not {q}. Choose some with "
            "effects=."
        )
    pairs = [(row, column) for row in range(q) for column in range(row) if q <= _MOST_PAIRED]
    if 2 < q <= _MOST_PAIRED:
        axes = canvas.panels(ax, (q, q), (3.3 * q, 3.1 * q), [(j, j) for j in range(q)] + pairs)
    else:
        axes = canvas.grid_of(q + len(pairs), ax, 4, (3.9 if pairs else 3.4, 3.4))
    values = means[[names.index(name) for name in asked]]
    titles = [re.sub("^random", "Random", labels.effect(name)) for name in asked]
    for panel, own, title in zip(axes, values, titles, strict=False):
        draw_quantiles(panel, own, title, "Empirical Bayes estimate")
    cause, n = study.follow_up.cause, len(study.ids)
    drawn = spread_evenly(np.ones(n, bool), last_exit(study.follow_up), _MOST_POINTS)
    for panel, (row, column) in zip(axes[q:], pairs, strict=True):
        entries = _draw_pair(panel, values[[column, row]][:, drawn], cause[drawn], labels)
        canvas.name_panel(panel, title="By outcome", x=titles[column], y=titles[row])
        canvas.add_note(panel, f"{drawn.sum():,} of " * (not drawn.all()) + f"{n:,} subjects")
        if panel is axes[q]:  # beside the points: in a triangle, in its empty corner
            legend = canvas.add_legend(axes[0] if q > 2 else panel, entries, "upper left")
            legend.set_bbox_to_anchor((1.3 if q > 2 else 1.0, 1.0))
            legend.set_in_layout(q == 2)
    return canvas.figure_of(axes[0])


def _draw_pair(panel: Axes, points: Floats, cause: Any, labels: Labels) -> list[tuple[Any, str]]:
    entries = []
    for outcome in np.unique(cause):
        look = canvas.style(outcome)
        (drawn,) = panel.plot(*points[:, cause == outcome], look.symbol, color=look.colour)
        drawn.set(markersize=3.5, alpha=0.7, fillstyle="none", markeredgewidth=0.8)
        entries.append((drawn, labels.cause(outcome)))
    return entries
