"""One subject's visits and trajectory up to a landmark, and their risks after it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.arrays import Floats
from jmstats.data.study import Study
from jmstats.data.wording import counted, examples
from jmstats.errors import JointModelError
from jmstats.prediction.inputs import (
    first_entry,
    inclusive,
    read_asked_times,
    read_landmarks,
    visit_times,
)
from jmstats.prediction.landmarks import known_at, last_predictable
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.risk import risk_frame
from jmstats.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 120
_MOST_MARKED = 12  # times; more are a grid, not times of interest


def plot_prediction(
    predictor: Predictor,
    study: Study,
    predict_marker: Callable[..., pd.DataFrame],
    landmark: Any,
    times: Any,
    alpha: float | None,
    rng: np.random.Generator,
    ax: Any,
) -> Figure:
    """`predict_marker` takes `landmark` and `times`, and knows the subject's tables."""
    spec = study.spec
    if len(study.ids) != 1:
        raise JointModelError(
            f"plot_prediction draws one subject, but the tables hold "
            f"{counted(len(study.ids), 'subject')} ({examples('id', study.ids)}). Select one "
            "subject's rows, in each table."
        )
    spec.require_time("plot_prediction")
    now = float(read_landmarks(study, landmark)[0])
    known = known_at(study, np.ones(1, bool), now)
    visits = [time for _, time in visit_times(known, "plot_prediction")]
    end = float(last_predictable(predictor.record, known)[0])
    asked = np.empty(0) if times is None else read_asked_times(times, spec)
    last = min(end, asked.max() if len(asked) else end)
    if last <= now:
        raise JointModelError(
            f"There is nothing to draw after the landmark {now:g}: "
            + (
                f"the fitted data end at {end:g}. Choose an earlier landmark."
                if end <= now
                else "times are on the scale of Surv(), not counted from it. Give later ones."
            )
        )
    grid = np.union1d(np.linspace(now, last, _POINTS), asked)
    risks = risk_frame(predictor, known, now, grid, alpha, rng, map)
    start = min([now, *(time.min() for time in visits)])
    if known.follow_up.entry is not None or not spec.delayed_entry:
        start = min(start, first_entry(known.follow_up)[0])
    try:
        paths = predict_marker(landmark=now, times=np.unique(np.linspace(start, now, _POINTS)))
    except JointModelError:
        # A covariate changes between visits, so the trajectory is known only at them.
        paths = predict_marker(landmark=now, times=None)
        paths = paths[paths["time"] <= inclusive(np.array(now))].sort_values("time")

    n_markers = len(spec.markers)
    cells: list[canvas.Cell] = [*((m, 0) for m in range(n_markers)), (slice(None), 1)]
    axes = canvas.panels(ax, (n_markers, 2), (9.0, max(3.8, 1.0 + 1.7 * n_markers)), cells)
    for m, panel in enumerate(axes[:-1]):
        name, rows = spec.structure.markers[m].response, known.markers[m]
        path = paths[paths["marker"] == name] if spec.structure.marker_list else paths
        entries = _draw_marker(panel, rows.time, rows.response, path)
        margin = 0.04 * (now - start) or 1.0
        panel.set_xlim(start - margin, now + margin)
        if start == now:
            panel.set_xticks([now])
        panel.axvline(now, color=canvas.GREY, linestyle=":", linewidth=1.2)
        canvas.name_panel(
            panel,
            title="" if m else f"{spec.id_name} {study.ids[0]}: visits up to the landmark {now:g}",
            x=(spec.time_name or "") if m == n_markers - 1 else "",
            y=name,
        )
        if m == 0:
            canvas.add_legend(panel, entries)
    _draw_risks(axes[-1], study, risks, asked if len(asked) <= _MOST_MARKED else asked[:0])
    bands = "" if alpha is None else f", with {100 * (1 - alpha):.10g}% intervals"
    canvas.name_panel(
        axes[-1],
        title=f"Risk if event-free at {now:g}{bands}",
        x=canvas.follow_up_label(spec),
        y="Cumulative incidence",
    )
    return canvas.figure_of(axes[0])


def _draw_marker(
    panel: Axes, when: Floats | None, values: Floats, path: pd.DataFrame
) -> list[tuple[Any, str]]:
    time, mean = path["time"].to_numpy(), path["mean"].to_numpy()
    fitted: tuple[Any, ...] = tuple(panel.plot(time, mean, color=canvas.INK, linewidth=1.5))
    if len(time) == 1:
        fitted[0].set(marker="_", markersize=16)
    if "mean_lower" in path:
        limits = path["mean_lower"], path["mean_upper"]
        shade: dict[str, Any] = {"color": canvas.GREY, "alpha": 0.25}
        if len(time) == 1:
            panel.vlines(time, *limits, linewidth=14, **shade)
        else:
            fitted = (panel.fill_between(time, *limits, linewidth=0, **shade), *fitted)
    (points,) = panel.plot(
        [] if when is None else when, values, "o", color=canvas.INK, markersize=5
    )
    points.set_markerfacecolor("white")
    return [(points, "measured"), (fitted, "fitted")][0 if len(values) else 1 :]


def _draw_risks(panel: Axes, study: Study, risks: pd.DataFrame, marked: Floats) -> None:
    time, entries = risks["time"].to_numpy(), []
    for k in study.spec.causes:
        look, name = canvas.style(k), f"cif{k}"
        (line,) = panel.step(time, risks[name], where="post", color=look.colour, linewidth=1.8)
        line.set_linestyle(look.dashes)
        drawn: tuple[Any, ...] = (line,)
        if f"{name}_lower" in risks:
            limits = risks[f"{name}_lower"], risks[f"{name}_upper"]
            band = panel.fill_between(
                time, *limits, step="post", color=look.colour, alpha=0.18, lw=0
            )
            drawn = (band, line)
        if len(marked):
            at = risks[np.isin(time, marked)]
            drawn += tuple(
                panel.plot(at["time"], at[name], look.symbol, color=look.colour, markersize=5)
            )
        entries.append((drawn, canvas.cause_label(study.spec, k)))
    panel.margins(x=0.02)
    panel.set_ylim(0, min(1.1 * panel.get_ylim()[1], 1.02))
    canvas.add_legend(panel, entries, "upper left")
