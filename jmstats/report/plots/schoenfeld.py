"""Scaled Schoenfeld residuals over time, whose trend is that of the coefficient."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum
from jmstats.inference.record import FitRecord
from jmstats.inference.residuals import schoenfeld
from jmstats.prediction.inputs import normal_quantile
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_POINTS = 24, 2000
_DEGREE, _EVENTS_A_DEGREE = 3, 10


def plot_schoenfeld(
    optimum: Optimum,
    record: FitRecord,
    test: Callable[[], Any],
    params: Any,
    alpha: float,
    labels: Labels,
    ax: Any,
) -> Figure:
    """`test` gives the p-values by term."""
    places, level = optimum.layout.places, normal_quantile(alpha)
    rows = {
        record.names[j]: (k, row, j)
        for k in range(len(record.baselines))
        for row, j in enumerate(places.of_cause(k))
    }
    if not rows:
        raise JointModelError("This model has no survival covariate and no association to plot.")
    asked = canvas.choose_names(params, list(rows), "params", "has no Schoenfeld residuals")
    if len(asked) > _MOST_PANELS:
        raise JointModelError(
            f"plot_schoenfeld draws up to {_MOST_PANELS} coefficients, not {len(asked)}. Choose "
            "some with params=, such as those with the least p-values in ph_test()."
        )
    by_cause = {k: schoenfeld(optimum, k, scaled=True) for k in {rows[name][0] for name in asked}}
    canvas.pyplot()
    pvalues, counts = test(), np.bincount([rows[name][0] for name in asked])
    columns = int(counts.max()) if 1 < counts.max() <= 4 else 3
    axes = canvas.grid_of(len(asked), ax, columns, (3.2, 2.9))
    for panel, name in zip(axes, asked, strict=True):
        k, row, place = rows[name]
        time, values, own = by_cause[k].time, by_cause[k].values[row], record.parameters[place]
        drawn = np.linspace(0, len(time) - 1, min(len(time), _MOST_POINTS)).astype(int)
        panel.scatter(time[drawn], values[drawn], s=8, color=canvas.GREY, alpha=0.6, linewidths=0)
        _draw_trend(panel, time, values, level, canvas.style(k + 1)._replace(dashes="-"))
        panel.axhline(record.estimates[place], color=canvas.INK, linestyle="--", linewidth=1)
        canvas.name_panel(
            panel, title=labels.coefficient(own), x=labels.follow_up(), y="Coefficient"
        )
        notes = [labels.cause(k + 1)]
        if (p := pvalues.get(own.term if own.kind == "hazard" else name, np.nan)) >= 0:
            notes.append("trend p < 0.001" if p < 0.001 else f"trend p = {p:.3f}")
        notes += [f"points show {len(drawn):,} of {len(time):,} events"] * (len(drawn) < len(time))
        canvas.add_note(panel, "; ".join(notes))
    return canvas.figure_of(axes[0])


def _draw_trend(
    panel: Axes, time: Floats, values: Floats, level: float, look: canvas.Style
) -> None:
    """A polynomial in the rank of the time, with its pointwise band."""
    distinct, place, counts = np.unique(time, return_inverse=True, return_counts=True)
    degree = min(max(len(time) // _EVENTS_A_DEGREE, 1), _DEGREE, len(distinct) - 1)
    if len(time) <= degree + 1:
        return
    basis = np.polynomial.legendre.legvander(
        (2 * np.cumsum(counts) - counts) / len(time) - 1, degree
    )
    inverse = np.linalg.pinv((basis.T * counts) @ basis)
    fitted = basis @ (inverse @ (basis.T @ np.bincount(place, values)))
    variance = np.sum((values - fitted[place]) ** 2) / (len(time) - degree - 1)
    half = level * np.sqrt(variance * np.sum(basis @ inverse * basis, axis=1))
    some = np.unique(np.linspace(0, len(distinct) - 1, 200).astype(int))
    canvas.draw_curve(
        panel, distinct[some], fitted[some], ((fitted - half)[some], (fitted + half)[some]), look
    )
