"""ArviZ's trace plot, in panels of ours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.errors import JointModelError
from jmstats.inference.mixing import arviz
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 30


def plot_trace(data: Any, labels: Labels, params: Any, ax: Any) -> Figure:
    parameters = {parameter.name: parameter for parameter in labels.spec.submodels.parameters}
    asked = canvas.choose_names(params, list(parameters), "params", "this model lacks")
    if len(asked) > _MOST_ROWS:
        raise JointModelError(
            f"plot_trace draws up to {_MOST_ROWS} parameters, not {len(asked)}. Choose some with "
            "params=, such as those of summary_frame() with the largest r_hat."
        )
    az, shape = arviz("plot_trace"), (len(asked), 2)
    axes = np.reshape(
        np.array(canvas.panels(ax, shape, (10, 0.4 + 1.5 * len(asked))), object), shape
    )
    # ArviZ reads a leading ~ in a name as "not", and matplotlib a $ as mathematics.
    plain = {f"row {number}": data.posterior[name].values for number, name in enumerate(asked)}
    with az.rc_context({"plot.max_subplots": None}):
        az.plot_trace(plain, axes=axes, compact=False, backend="matplotlib", show=False)
    for (density, trace), name in zip(axes, asked, strict=True):
        own, title = parameters[name], labels.parameter(parameters[name])
        if title != name and own.cause is not None:
            title = f"{labels.cause(own.cause)}: {title}"
        elif title != name and own.kind in ("fixed", "scale"):
            title = f"{labels.marker(own.marker or 0)}: {title}"
        canvas.name_panel(density, title=title)
        canvas.name_panel(trace, title=title, x="Draw" * (name == asked[-1]))
    return canvas.figure_of(axes[0, 0])
