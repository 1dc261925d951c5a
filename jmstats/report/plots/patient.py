"""One subject's visits and trajectory up to a landmark, and their risks after it."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.cohort.times import is_after
from jmstats.common.arguments import random_generator
from jmstats.common.arrays import Floats
from jmstats.common.wording import counted, examples
from jmstats.errors import JointModelError
from jmstats.prediction.inputs import (
    Asked,
    check_landmarks,
    check_order,
    normal_quantile,
    read_landmarks,
)
from jmstats.prediction.known import read_known, visit_times
from jmstats.prediction.marker_rows import changing_columns, read_targets
from jmstats.prediction.markers import marker_frame
from jmstats.prediction.periods import first_entry, recurrence_times
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.reach import last_predictable
from jmstats.prediction.risk import risk_frame
from jmstats.prediction.roster import Roster
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 120
_MOST_MARKED = 12  # times; more are a grid, not times of interest


def plot_subject(
    predictor: Predictor,
    data: Any,
    surv_data: Any,
    landmark: Any,
    wanted: Asked | None,
    time: str | None,
    alpha: float | None,
    seed: Any,
    labels: Labels,
    ax: Any,
) -> Figure:
    """Do the work of `JointResults.plot_prediction`."""
    rng, roster = random_generator(seed), Roster.read(predictor.spec, data, surv_data, time)
    spec, quantile = roster.spec, None if alpha is None else normal_quantile(alpha)
    if len(roster.ids) != 1:
        raise JointModelError(
            f"plot_prediction draws one subject, but the tables hold "
            f"{counted(len(roster.ids), 'subject')} ({examples('id', roster.ids)}). Select one "
            "subject's rows, in each table."
        )
    time_name = spec.require_time("plot_prediction")
    now = float(check_landmarks(roster.ids, read_landmarks(roster, landmark))[0])
    asked = np.empty(0) if wanted is None else wanted.after(np.array([now]))
    horizon = asked.max() if len(asked) else predictor.last_time
    known = read_known(predictor, roster, now, Asked(np.array([max(horizon, now)])), marker=True)
    study, landmarks = known.study, known.until
    end = float(last_predictable(predictor, study, landmarks)[0])
    if not is_after(min(end, horizon), now):
        reason = "times are on the scale of Surv(), not counted from it. Give later ones."
        if not is_after(end, now):
            reason = f"the fitted data end at {end:g}. Choose an earlier landmark."
        raise JointModelError(f"There is nothing to draw after the landmark {now:g}: {reason}")
    check_order(study.ids, landmarks, np.append(asked, now))
    grid = np.union1d(np.linspace(now, min(end, horizon), _POINTS), asked)
    risks = risk_frame(predictor, known, grid, quantile, rng)
    start = visit_times(study)[1].min(initial=now)
    if study.follow_up.entry is not None or not spec.delayed_entry:
        start = min(start, first_entry(study.follow_up)[0])

    tables, targets = (known.visits, roster.surv_data), None
    if not changing_columns(predictor.spec, time_name) or not len(known.visits):
        with suppress(JointModelError):
            when = np.unique(np.linspace(start, now, _POINTS))
            quiet = len(when) == 1  # at a single time, nothing is held
            targets = read_targets(predictor.spec, *tables, when, time_name, study.ids, quiet)
    if targets is None:  # a covariate changes, so the trajectory is known only at the visits
        targets = read_targets(spec, *tables, None, time_name, study.ids)
    paths = marker_frame(predictor, targets, known, quantile)
    paths = paths[~is_after(paths["time"], now)].sort_values("time", kind="stable")

    n_markers = len(spec.markers)
    n_columns = 1 + bool(predictor.terminal) + (predictor.recurrent is not None)
    cells: list[canvas.Cell] = [(m, 0) for m in range(n_markers)]
    cells += [(slice(None), column) for column in range(1, n_columns)]
    inches = (4.5 * n_columns, max(3.8, 1.0 + 1.7 * n_markers))
    axes = canvas.panels(ax, (n_markers, n_columns), inches, cells)
    band = "" if alpha is None else canvas.interval_words(predictor.record, alpha, "band")
    recurred = recurrence_times(study.follow_up, landmarks)
    recurred = recurred[~np.isnan(recurred)]
    for m, panel in enumerate(axes[:n_markers]):
        name, seen = spec.structure.markers[m].response, study.markers[m]
        path = paths[paths["marker"] == name] if spec.structure.marker_list else paths
        entries = _draw_marker(panel, seen.time, seen.response, path)
        if len(recurred) and predictor.recurrent is not None:
            entries.append(_mark_recurrences(panel, labels, predictor.recurrent + 1, recurred))
        margin = 0.04 * (now - start) or 1.0
        panel.set_xlim(start - margin, now + margin)
        if start == now:
            panel.set_xticks([now])
        line = panel.axvline(now, color=canvas.GREY, linestyle=":", linewidth=1.2)
        entries.append((line, f"Landmark ({now:.3g})"))
        canvas.name_panel(
            panel,
            title="" if m else f"Measurements of subject {study.ids[0]}",
            x=labels.time(time_name) if m == n_markers - 1 else "",
            y=labels.marker(m),
        )
        if m == 0:
            canvas.add_legend(panel, entries)
            if band:
                canvas.add_note(panel, f"With the {band} of the trajectory")
    marked = asked if len(asked) <= _MOST_MARKED else asked[:0]
    steps = any(baseline.is_free for baseline in predictor.model.baselines)
    clock, free = labels.follow_up(), "no event" if predictor.recurrent is None else "survival"
    given = f"Given {free} up to the landmark" + f", with {band}s" * bool(band)
    if predictor.recurrent is not None:
        _draw_risks(
            axes[-1], labels, risks, {predictor.recurrent + 1: "recurrences"}, marked, steps
        )
        canvas.name_panel(axes[-1], title="Predicted recurrences", x=clock, y="Expected number")
    if predictor.terminal:
        panel, columns = axes[n_markers], {k + 1: f"cif{k + 1}" for k in predictor.terminal}
        _draw_risks(panel, labels, risks, columns, marked, steps)
        panel.set_ylim(0, min(panel.get_ylim()[1], 1.02))
        canvas.name_panel(panel, title="Predicted risk", x=clock, y="Cumulative incidence")
    for panel in axes[n_markers:]:
        canvas.add_note(panel, given)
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
    when = np.empty(0) if when is None else when
    (points,) = panel.plot(when, values, "o", color=canvas.INK, markersize=5)
    points.set_markerfacecolor("white")
    return [(points, "Measured"), (fitted, "Fitted")][0 if len(values) else 1 :]


def _mark_recurrences(panel: Axes, labels: Labels, cause: int, times: Floats) -> tuple[Any, str]:
    (marks,) = panel.plot(
        times, np.full(len(times), 0.03), "^", transform=panel.get_xaxis_transform()
    )
    marks.set(color=canvas.style(cause).colour, markersize=6)
    return marks, labels.cause(cause)


def _draw_risks(
    panel: Axes,
    labels: Labels,
    risks: pd.DataFrame,
    columns: dict[int, str],
    marked: Floats,
    steps: bool,
) -> None:
    """Draw a column for each of some causes, in `steps` or as a smooth curve."""
    time, entries = risks["time"].to_numpy(), []
    for k, name in columns.items():
        look = canvas.style(k)
        limits = (
            (risks[f"{name}_lower"], risks[f"{name}_upper"]) if f"{name}_lower" in risks else None
        )
        drawn = canvas.draw_curve(panel, time, risks[name], limits, look, steps)
        if len(marked):
            at = risks.loc[np.isin(time, marked), ["time", name]].to_numpy().T
            drawn += tuple(panel.plot(*at, look.symbol, color=look.colour, markersize=5))
        entries.append((drawn, labels.cause(k)))
    panel.margins(x=0.02)
    panel.set_ylim(0, 1.1 * panel.get_ylim()[1])
    canvas.add_legend(panel, entries, "upper left")
