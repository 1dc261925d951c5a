"""Hazard ratios with their intervals, by cause."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.inference.intervals import LARGEST_LOG, beyond_floats
from jmstats.inference.record import FitRecord
from jmstats.report.blocks import per_words
from jmstats.report.cells import as_power
from jmstats.report.coefficients import log_ratio_frame
from jmstats.report.contrasts import read_contrasts
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.report.ratios import ratio_words
from jmstats.tables.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDEST = 1e6  # a ratio beyond this or its inverse runs off the axis
_LONGEST_LINE = 44  # characters of a name
_EXTRA_LINE = 0.6  # the height that a further line of a name takes, in rows


def plot_forest(
    record: FitRecord, names: Labels, params: Any, alpha: float, per: Any, ax: Any
) -> Figure:
    spec = names.spec
    sizes_per = read_contrasts(spec, record, per, effects_per_sd=True)
    logs, units = log_ratio_frame(record, alpha, sizes_per), per_words(spec, record, sizes_per)
    logs = logs.loc[_chosen(list(logs.index), params, spec)]
    ratios = logs.clip(-LARGEST_LOG, LARGEST_LOG).apply(np.exp)
    parameters = {parameter.name: parameter for parameter in record.parameters}
    causes = np.array([parameters[name].cause for name in ratios.index])
    titles = {k: canvas.wrapped(names.cause(k), _LONGEST_LINE) for k in set(causes)}
    labels = {
        name: _label(names.coefficient(parameters[name]), units.get(name)) for name in ratios.index
    }
    (panel,) = canvas.panels(ax, (1, 1), _inches(list(titles.values()), list(labels.values())))
    at_limit = ratios.index.isin(record.convergence.boundary)
    low, high = _range(ratios.to_numpy()[~at_limit])

    rows: list[tuple[float, str, str]] = []  # the height, name and numbers of each line of text
    headings, bottom = [], -1.0
    for cause in np.unique(causes):
        own, look = ratios[causes == cause], canvas.style(cause)
        texts = [titles[cause], *(labels[name] for name in own.index)]
        sizes = _sizes(texts)
        middles = bottom + 0.5 + np.cumsum(sizes) - sizes / 2
        heights, bottom = middles[1:], bottom + 0.5 + sizes.sum()
        headings.append(len(rows))
        written = map(_numbers, logs[causes == cause].to_numpy())
        rows += zip(middles, texts, ["", *written], strict=True)
        ratio, lower, upper = own.to_numpy().T
        panel.hlines(heights, lower.clip(low, high), upper.clip(low, high), color=look.colour)
        inside = (ratio >= low) & (ratio <= high)
        panel.plot(ratio[inside], heights[inside], look.symbol, color=look.colour, markersize=5.5)
        below, above = np.fmin(ratio, lower) < low, np.fmax(ratio, upper) > high
        for edge, arrow, beyond in ((low, "<", below), (high, ">", above)):
            if beyond.any():
                edges = np.full(beyond.sum(), edge)
                panel.plot(edges, heights[beyond], arrow, color=look.colour, clip_on=False)

    panel.axvline(1.0, color=canvas.GREY, linewidth=0.8, zorder=0)
    _ratio_axis(panel, low, high)
    places, texts_left, numbers = zip(*rows, strict=True)
    panel.set_ylim(bottom + 0.2, -0.7)
    panel.set_yticks(places, texts_left, **canvas.PLAIN)
    for row in headings:
        panel.get_yticklabels()[row].set_fontweight("bold")
    beside = panel.secondary_yaxis("right")
    beside.set_yticks(places, numbers, fontsize="small", **canvas.PLAIN)
    beside.spines["right"].set_visible(False)
    for side in (panel, beside):
        side.tick_params(axis="y", length=0)
    if ax is None:
        panel.spines["left"].set_visible(False)
    ratio = ratio_words(spec.structure.transformation).label
    canvas.name_panel(panel, x=f"{ratio} ({canvas.interval_words(record, alpha)})")
    return canvas.figure_of(panel)


def _label(name: str, unit: str | None) -> str:
    return canvas.wrapped(name if unit is None else f"{name}, per {unit}", _LONGEST_LINE)


def _sizes(texts: list[str]) -> Floats:
    """The height that each text takes, in rows."""
    return np.array([1 + _EXTRA_LINE * text.count("\n") for text in texts])


def _inches(titles: list[str], labels: list[str]) -> tuple[float, float]:
    """A figure large enough that the names leave room for the intervals."""
    longest = max(len(line) for text in titles + labels for line in text.split("\n"))
    n_rows = float(_sizes(titles + labels).sum()) + 0.5 * len(titles)
    return max(7.5, 5.8 + longest * canvas.letter_inches()), 1.0 + 0.27 * n_rows


def _chosen(names: list[str], params: Any, spec: Specification) -> list[str]:
    ratio = "ratio" if spec.structure.transformation else "hazard ratio"
    if not names:
        raise JointModelError(
            f"This model has no {ratio} to plot: it has no survival covariate and no "
            "association. Add one."
        )
    return canvas.choose_names(params, names, "params", f"has no {ratio}")


def _range(ratios: Floats) -> tuple[float, float]:
    logs = np.log(np.append(ratios[(ratios > 1 / _WIDEST) & (ratios < _WIDEST)], 1.0))
    margin = 0.05 * np.ptp(logs) or 1.0
    return float(np.exp(logs.min() - margin)), float(np.exp(logs.max() + margin))


def _numbers(logs: Floats) -> str:
    """Write a ratio and its limits from their logs, with enough digits to tell the limits apart."""
    digits, width = 3, logs[2] - logs[1]
    if 0 < width < np.log(2):
        digits = int(np.clip(2 - np.floor(np.log10(np.expm1(width))), 3, 8))

    def written(log: float) -> str:
        if beyond_floats(log):
            return as_power(log).text
        value = np.exp(log)
        return f"{value:.0f}" if 10 ** (digits - 1) <= value < _WIDEST else f"{value:#.{digits}g}"

    ratio, lower, upper = map(written, logs)
    return f"{ratio} (no interval)" if np.isnan(logs[1]) else f"{ratio} ({lower} to {upper})"


def _ratio_axis(panel: Axes, low: float, high: float) -> None:
    """A log scale with round numbers, written out."""
    from matplotlib import ticker

    panel.set_xscale("log")
    panel.set_xlim(low, high)
    if high / low < 4:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(5))
    else:
        steps: tuple[float, ...] = (1.0, 2.0, 3.0, 5.0) if high / low < 12 else (1.0, 2.0, 5.0)
        steps = steps if high / low < 300 else (1.0,)
        panel.xaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())
