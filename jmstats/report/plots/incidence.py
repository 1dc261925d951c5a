"""The model's cumulative incidence against Aalen–Johansen's, by group, with the numbers at risk."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.cohort.rows import FollowUp, is_first
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.errors import JointModelError
from jmstats.prediction.cohort_incidence import cohort_incidence
from jmstats.prediction.periods import row_entries, row_owners
from jmstats.prediction.predictor import Predictor
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_GROUPS = 7
_LINE = 12  # points, of the table of numbers at risk
_LONGEST_NAME = 24


def _groups(study: Study, by: Any, labels: Labels) -> list[tuple[str, Bools]]:
    """A number with many values is cut into thirds."""
    if by is None:
        return [("All subjects", np.ones(len(study.ids), bool))]
    values = study.subject_values(by)
    name = by if isinstance(by, str) else str(getattr(by, "name", None) or "group")
    if values.nunique() > MOST_GROUPS and values.dtype.kind in "fiu":
        edges = np.unique(np.quantile(values, [1 / 3, 2 / 3], method="lower"))
        if not len(edges := edges[edges < values.max()]):  # most have the largest value
            edges = values[values < values.max()].nlargest(1).to_numpy()
        codes, texts = np.searchsorted(edges, values), [f"{edge:.3g}" for edge in edges]
        spans = [f"≤ {texts[0]}", *map("{} to {}".format, texts, texts[1:]), f"> {texts[-1]}"]
        return [(f"{labels.of(name)} {span}", codes == j) for j, span in enumerate(spans)]
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_GROUPS:
        raise JointModelError(
            f"by gives {len(levels):,} groups, and a plot holds {MOST_GROUPS}. Merge some."
        )
    return [(labels.level(name, level), codes == j) for j, level in enumerate(levels)]


def plot_incidence(study: Study, predictor: Predictor, by: Any, labels: Labels, ax: Any) -> Figure:
    from matplotlib.lines import Line2D

    groups, follow_up = _groups(study, by, labels), study.follow_up
    names = [canvas.wrapped(name, _LONGEST_NAME) for name, _ in groups]
    n_lines, n_causes = sum(name.count("\n") + 1 for name in names), len(study.spec.causes)
    margin = max(len(line) for name in names for line in name.split("\n")) * canvas.letter_inches()
    size = 4.0 + margin / min(n_causes, 3), 3.8 + n_lines * _LINE / 72
    axes = canvas.grid_of(n_causes, ax, 3, size)
    curves = [cohort_incidence(study, predictor, among) for _, among in groups]
    start, end = min(own.time[0] for own in curves), max(own.time[-1] for own in curves)
    for k, panel in enumerate(axes):
        recurs, entries = k == predictor.recurrent, []
        for number, (own, (name, _)) in enumerate(zip(curves, groups, strict=True), 1):
            look = canvas.style(number if by is not None else k + 1)
            observed = own.recurrences if recurs and own.recurrences else own.observed
            steps = canvas.step_times(observed.time, *own.time[[0, -1]])
            (line,) = panel.step(steps, observed(steps)[0 if recurs else k], where="post")
            line.set(color=look.colour, linewidth=1.2)
            (model,) = panel.plot(own.time, own.fitted[k], "--", color=look.colour, linewidth=1.4)
            model.set(marker=look.symbol, markevery=4, markersize=4)
            key = Line2D([], [], color=look.colour, marker=look.symbol, markersize=4)
            entries += [(key, name)] * (by is not None)
        estimate = "Aalen–Johansen" if follow_up.last_free is None else "Turnbull"
        solid, dashed = (Line2D([], [], color=canvas.INK, ls=ls, lw=1.3) for ls in ("-", "--"))
        entries.append((solid, "Ghosh–Lin" if recurs else estimate))
        entries.append((dashed, "Model, from the covariates alone"))
        top = 1.25 * panel.get_ylim()[1]
        panel.set(
            xlim=(start - 0.04 * (end - start), end + 0.02 * (end - start)),
            ylim=(0, top if recurs else min(top, 1.02)),
        )
        canvas.add_legend(panel, entries, "best" if top > 1.02 and not recurs else "upper left")
        name = "Mean number of recurrences" if recurs else "Cumulative incidence"
        canvas.name_panel(
            panel,
            title=labels.cause(k + 1),
            x=labels.follow_up(),
            y=name + f" from {start:.3g}" * bool(start > 0),
        )
        ticks = panel.get_xticks()
        panel.set_xticks(ticks := ticks[(ticks >= start) & (ticks <= end)][:: 1 + (len(ticks) > 8)])
        spec = panel.get_subplotspec()
        counts = [at_risk_counts(follow_up, among, ticks) for _, among in groups]
        is_named = spec is None or spec.is_first_col() or ax is not None
        _draw_table(panel, ticks, counts, names, by is not None, is_named)
    return canvas.figure_of(axes[0])


def at_risk_counts(follow_up: FollowUp, among: Bools, times: Floats) -> Ints:
    """How many are under observation, and known to be event-free until just before each time."""
    owner, entry = row_owners(follow_up), row_entries(follow_up)
    exit = follow_up.exit if follow_up.last_free is None else follow_up.last_free
    entry = np.where(is_first(owner), np.nextafter(entry, -np.inf), entry)
    entered, left = (np.searchsorted(np.sort(own[among[owner]]), times) for own in (entry, exit))
    return np.asarray(entered - left)


def _draw_table(
    panel: Axes, times: Floats, counts: list[Ints], names: list[str], in_colour: bool, named: bool
) -> None:
    def write(text: str, x: float, down: float, along: str, **options: Any) -> None:
        where: dict[str, Any] = {
            "xycoords": (along, "axes fraction"),
            "textcoords": "offset points",
        }
        right = -16 * (options.get("ha") == "right")
        options |= {"va": "top", "fontsize": "small", "annotation_clip": False, **canvas.PLAIN}
        panel.annotate(text, (x, 0), (right, -down), **where, **options)

    down = 28.0 + _LINE * (1 + panel.get_xlabel().count("\n"))
    write("Number at risk", 0, down, "axes fraction", fontweight="bold")
    for number, (name, own) in enumerate(zip(names, counts, strict=True), 1):
        colour, down = canvas.style(number).colour if in_colour else canvas.INK, down + _LINE
        for time, count in zip(times, own.tolist(), strict=True):
            write(f"{count:,}", time, down, "data", ha="center", color=colour)
        if in_colour and named:
            write(name, 0, down, "axes fraction", ha="right", color=colour)
        down += _LINE * name.count("\n")
