"""How good the predictions are: calibration by risk group, and ROC curves."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.common.limits import CURVES
from jmstats.common.wording import counted
from jmstats.errors import holding_warnings
from jmstats.prediction.accuracy import Scored, accuracy_table, roc_table
from jmstats.prediction.inputs import normal_quantile, read_asked_times
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _scored(labels: Labels, score: partial[Scored]) -> Scored:
    """Cross-validation may take long, so what can be refused is refused first."""
    read_asked_times(score.keywords["times"], labels.spec, CURVES)
    canvas.pyplot()
    return score()


def _whose(scored: Scored) -> str:
    return f"{counted(len(scored.exits), 'subject')} at risk at landmark time {scored.landmark:g}"


def plot_roc(labels: Labels, score: partial[Scored], alpha: float, ax: Any) -> Figure:
    """A panel for each cause, with a curve for each time."""
    level, scored = normal_quantile(alpha), _scored(labels, score)
    curves = roc_table(scored)
    with holding_warnings():  # the curves have had theirs
        table = accuracy_table(scored._replace(n_groups=1))
    areas = table[table["measure"] == "auc"].set_index(["cause", "time"])
    axes = canvas.grid_of(len(scored.risks), ax, 3, (4.1, 4.1))
    for panel, cause in zip(axes, scored.risks, strict=True):
        entries = []
        for number, time in enumerate(scored.times, 1):
            own = curves[(curves["cause"] == cause) & (curves["time"] == time)]
            points = 1 - own["specificity"].to_numpy(), own["sensitivity"].to_numpy()
            (line,) = canvas.draw_curve(panel, *points, None, canvas.style(number))
            line.set(clip_on=False, in_layout=False)
            auc, se = areas.loc[(cause, time), ["estimate", "se"]].to_numpy(float)
            limits = np.clip(auc + level * se * np.array([-1, 1]), 0, 1)
            interval = " ({:.2f} to {:.2f})".format(*limits) * bool(se > 0)
            area = f"AUC {auc:.2f}{interval}" if auc >= 0 else "no curve"
            entries.append((line, f"By time {time:g}: {area}"))
        panel.plot([0, 1], [0, 1], color=canvas.GREY, linewidth=0.8, zorder=0)
        panel.set(xlim=(0, 1), ylim=(0, 1.02))
        canvas.add_legend(panel, entries, "lower right")
        canvas.name_panel(panel, title=labels.cause(cause), x="1 − specificity", y="Sensitivity")
        canvas.add_note(
            panel, f"{_whose(scored)}\nAreas with {100 * (1 - alpha):.10g}% confidence intervals"
        )
    return canvas.figure_of(axes[0])


def plot_calibration(labels: Labels, score: partial[Scored], alpha: float, ax: Any) -> Figure:
    """Draw the risk groups in the table of accuracy, a panel for each cause."""
    level, scored = normal_quantile(alpha), _scored(labels, score)
    table = accuracy_table(scored)
    groups = table[table["group"] > 0]
    causes = table["cause"].unique().tolist()
    axes = canvas.grid_of(len(causes), ax, 3, (4.1, 4.1))
    for panel, cause in zip(axes, causes, strict=True):
        entries, top = [], 0.0
        for number, time in enumerate(table["time"].unique(), 1):
            own = groups[(groups["cause"] == cause) & (groups["time"] == time)]
            predicted = own.loc[own["measure"] == "predicted", "estimate"].to_numpy()
            observed, se = own.loc[own["measure"] == "observed", ["estimate", "se"]].to_numpy().T
            lower, upper = _limits(observed, level * se)
            look = canvas.style(number)
            panel.vlines(predicted, lower, upper, color=look.colour, linewidth=1, alpha=0.6)
            (line,) = panel.plot(predicted, observed, color=look.colour, linewidth=1, clip_on=False)
            line.set(marker=look.symbol, markersize=5, linestyle=look.dashes, in_layout=False)
            entries.append((line, f"By time {time:g}"))
            top = np.nanmax(np.r_[top, predicted, upper])
        top = min(1.06 * top, 1.0) or 1.0
        panel.plot([0, top], [0, top], color=canvas.GREY, linewidth=0.8, zorder=0)
        panel.set(xlim=(0, top), ylim=(0, top))
        canvas.add_legend(panel, entries, "lower right")
        canvas.name_panel(
            panel,
            title=labels.cause(cause),
            x="Predicted incidence",
            y=f"Observed incidence ({100 * (1 - alpha):.10g}% CI)",
        )
        canvas.add_note(panel, _whose(scored))
    return canvas.figure_of(axes[0])


def _limits(share: Floats, half_width: Floats) -> tuple[Floats, Floats]:
    """Wald limits on the logit scale, which stay in (0, 1). A share of 0 or 1 has none."""
    from scipy.special import expit, logit

    inside = (share > 1e-12) & (share < 1 - 1e-12)
    p = np.where(inside, share, 0.5)
    spread = half_width / (p * (1 - p))
    lower, upper = np.where(inside, expit([logit(p) - spread, logit(p) + spread]), share)
    return lower, upper
