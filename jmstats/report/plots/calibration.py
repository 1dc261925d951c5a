"""Observed against predicted incidence, by risk group."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.common.limits import CURVES
from jmstats.prediction.inputs import normal_quantile, read_asked_times
from jmstats.report.plots import canvas
from jmstats.tables.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_calibration(
    spec: Specification, score: partial[pd.DataFrame], alpha: float, ax: Any
) -> Figure:
    """Draw the risk groups in the table of accuracy that `score` makes, a panel for each cause."""
    # Cross-validation may take long, so what can be refused is refused first.
    read_asked_times(score.keywords["times"], spec, CURVES)
    canvas.pyplot()
    level = normal_quantile(alpha)
    table = score()
    groups = table[table["group"] > 0]
    clock, landmark = canvas.follow_up_label(spec), table["landmark"].iloc[0]
    causes = table["cause"].unique().tolist()
    axes = canvas.panels(ax, (1, len(causes)), (0.3 + 3.9 * len(causes), 4.1))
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
            entries.append((line, f"at {clock} = {time:g}"))
            top = np.nanmax(np.r_[top, predicted, upper])
        top = min(1.06 * top, 1.0) or 1.0
        panel.plot([0, top], [0, top], color=canvas.GREY, linewidth=0.8, zorder=0)
        panel.set(xlim=(0, top), ylim=(0, top))
        canvas.add_legend(panel, entries, "lower right")
        canvas.name_panel(
            panel,
            title=f"{canvas.cause_label(spec, cause)}, from the landmark {landmark:g}",
            x="Predicted incidence",
            y=f"Observed incidence ({100 * (1 - alpha):.10g}% interval)",
        )
    return canvas.figure_of(axes[0])


def _limits(share: Floats, half_width: Floats) -> tuple[Floats, Floats]:
    """Wald limits on the logit scale, which stay in (0, 1). A share of 0 or 1 has none."""
    from scipy.special import expit, logit

    inside = (share > 1e-12) & (share < 1 - 1e-12)
    p = np.where(inside, share, 0.5)
    spread = half_width / (p * (1 - p))
    lower, upper = np.where(inside, expit([logit(p) - spread, logit(p) + spread]), share)
    return lower, upper
