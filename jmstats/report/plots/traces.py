"""ArviZ's trace plot, in panels of ours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.wording import listed, suggest
from jmstats.errors import JointModelError
from jmstats.inference.mixing import arviz
from jmstats.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 30


def plot_trace(data: Any, names: list[str], params: Any, ax: Any) -> Figure:
    is_list = np.iterable(params) and not isinstance(params, str)
    asked = names if params is None else list(params) if is_list else [params]
    for name in asked or [None]:
        if name not in names:
            raise JointModelError(
                f"params has {name!r}, which this model lacks.{suggest(str(name), names)} Choose "
                f"from {listed(names, 40)}."
            )
    if len(asked := list(dict.fromkeys(asked))) > _MOST_ROWS:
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
        canvas.name_panel(density, title=name)
        canvas.name_panel(trace, title=name, x="Draw" * (name == asked[-1]))
    return canvas.figure_of(axes[0, 0])
