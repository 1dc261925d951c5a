"""The baseline hazards over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.arguments import one_of
from jmstats.common.arrays import Floats
from jmstats.common.limits import CURVES
from jmstats.errors import JointModelError
from jmstats.inference.intervals import credible_intervals, normal_intervals
from jmstats.inference.record import FitRecord
from jmstats.prediction.inputs import normal_quantile
from jmstats.report.baseline_curves import baseline_curves
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.report.ratios import ratio_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 300


def plot_baseline(
    record: FitRecord, labels: Labels, kind: str, alpha: float | None, ax: Any
) -> Figure:
    spec, is_rate = labels.spec, one_of("kind", kind, ("cumulative", "hazard")) == "hazard"
    baselines, words = spec.submodels.baselines, ratio_words(spec.structure.transformation)
    if alpha is not None:
        normal_quantile(alpha)
    if is_rate and any(baseline.is_free for baseline in baselines):
        raise JointModelError(
            "An unspecified baseline has jumps, and no hazard rate to draw. Leave kind out, or fit "
            'baseline="spline" for every cause.'
        )
    most = max(len(own.last_time) for own in record.baselines)
    CURVES.check(most, "The strata would need curves for", "Draw some from predict_baseline().")
    axes = canvas.grid_of(len(baselines), ax, 3, (4.2, 3.5))
    span = (
        min(b.first_time.min() for b in record.baselines),
        max(b.last_time.max() for b in record.baselines),
    )
    times = np.concatenate([np.linspace(*span, _POINTS), *(b.last_time for b in record.baselines)])
    times = np.union1d(
        times, canvas.step_times(np.concatenate([b.time for b in record.baselines]), *span)
    )
    table = None if is_rate else baseline_curves(spec, record, times, alpha, trimmed=True)
    for k, (panel, recorded) in enumerate(zip(axes, record.baselines, strict=True)):
        entries = []
        for s, (first, last) in enumerate(
            zip(recorded.first_time, recorded.last_time, strict=True)
        ):
            seen = (times >= first) & (times <= last) & ((times > 0) | (not is_rate))
            if table is None:
                curves = _rates(labels, record, k, s, times[seen], alpha)
            else:
                own = table.loc[table["cause"] == k + 1].filter(["cumulative", "lower", "upper"])
                curves = own.to_numpy().T[:, s * len(times) : (s + 1) * len(times)][:, seen]
            limits, steps = None if alpha is None else curves[1:], baselines[k].is_free
            look = canvas.style(s + 1 if most > 1 else k + 1)
            drawn = canvas.draw_curve(panel, times[seen], curves[0], limits, look, steps)
            if names := spec.strata_labels[k]:
                entries.append((drawn, labels.stratum(names[s])))
        is_cut = _finish(panel, entries)
        name = f"Baseline {words.rate if is_rate else words.total}"
        canvas.name_panel(panel, title=labels.cause(k + 1), x=labels.follow_up(), y=name)
        band = "" if alpha is None else f"\nWith the {canvas.interval_words(record, alpha, 'band')}"
        canvas.add_note(panel, f"At covariates and associations of 0{band}{', cut off' * is_cut}")
    return canvas.figure_of(axes[0])


def _finish(panel: Axes, entries: list[tuple[Any, str]]) -> bool:
    """A band may be far wider than the curves are high, and is then cut off. Say if it is."""
    highest = max(np.nanmax(np.append(line.get_ydata(), 0.0)) for line in panel.lines)
    top = panel.get_ylim()[1]
    panel.set_ylim(0, min(top, 5 * highest) or 1.0)
    if entries:
        canvas.add_legend(panel, entries, "upper left")
    return bool(top > 5 * highest > 0)


def _rates(
    labels: Labels, record: FitRecord, cause: int, stratum: int, times: Floats, alpha: float | None
) -> Floats:
    """A parametric hazard, and then any limits: (1 or 3, T)."""
    model = labels.spec.submodels
    baseline = model.baselines[cause]
    form = baseline.forms[stratum]
    places = np.r_[model.places.baseline[cause]][baseline.parts[stratum]]
    with np.errstate(all="ignore"):
        if (posterior := record.posterior) is not None:
            drawn = np.exp(
                [form.log_hazard(own[places], times) for own in posterior.pooled[posterior.chosen]]
            )
            limits: Any = [] if alpha is None else credible_intervals(drawn, alpha).T
            return np.array([drawn.mean(axis=0), *limits])
        logs, gradient = (
            f(record.estimates[places], times) for f in (form.log_hazard, form.gradient)
        )
        errors = np.sqrt(
            np.sum(record.covariance.matrix[np.ix_(places, places)] @ gradient * gradient, axis=0)
        )
        return np.exp([logs, *([] if alpha is None else normal_intervals(logs, errors, alpha).T)])
