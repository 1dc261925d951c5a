"""The markers' mean trajectories at chosen values of the covariates."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.common.arguments import one_or_several
from jmstats.common.wording import brief, listed
from jmstats.errors import JointModelError
from jmstats.formula.terms import expand
from jmstats.prediction import requests
from jmstats.prediction.inputs import Asked, read_asked_times
from jmstats.prediction.landmarks import with_visit_times
from jmstats.prediction.predictor import Predictor
from jmstats.report.labels import Labels
from jmstats.report.plots import canvas
from jmstats.report.plots.incidence import MOST_GROUPS
from jmstats.simulation.resampling import fitted_covariates
from jmstats.tables.new_data import with_time
from jmstats.tables.specification import Specification, columns_read
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 101


def plot_effects(
    predictor: Predictor,
    study: Study | None,
    by: Any,
    at: Any,
    times: Any,
    marker: Any,
    time: str | None,
    scale: str,
    alpha: float | None,
    labels: Labels,
    ax: Any,
) -> Figure:
    spec = with_time(predictor.spec, time)
    time, markers = spec.require_time("plot_effects"), canvas.choose_markers(spec, marker)
    names = [
        name
        for name in dict.fromkeys(spec.marker_variables + spec.offset_variables)
        if name != time
    ]
    by = [] if by is None else canvas.choose_names(by, names, "by", "is no covariate of a marker")
    if not isinstance(at := {} if at is None else at, Mapping):
        raise JointModelError(f"at must be a dict such as {{'age': 50}}, not {brief(at)}.")
    if at:
        canvas.choose_names(list(at), names, "at", "is no covariate of a marker")
    fitted = pd.DataFrame() if study is None else fitted_covariates(study)
    values = {name: _values(spec, name, fitted, at.get(name), name in by) for name in names}
    by += [name for name in names if len(values[name]) > 1 and name not in by]
    if (count := int(np.prod([len(own) for own in values.values()]))) > MOST_GROUPS:
        raise JointModelError(
            f"by gives {count:,} curves, and a plot holds {MOST_GROUPS}. Choose some values, as in "
            f"at={{{by[0]!r}: {values[by[0]][:2]}}}."
        )
    rows = pd.DataFrame(list(product(*values.values())), columns=names).assign(
        **{spec.id_name: range(count)}
    )
    grid = (
        _times(predictor, study, time)
        if times is None
        else np.unique(read_asked_times(times, spec))
    )
    table = requests.predict_marker(
        predictor, rows, None, Asked(grid), "population", None, time, alpha, scale, "value"
    )
    columns = table.filter(["mean", "mean_lower", "mean_upper"]).to_numpy().T
    curves = columns.reshape(len(columns), len(spec.markers), count, len(grid))
    axes = canvas.grid_of(len(markers), ax, 3, (5.2 if len(markers) == 1 else 4.2, 3.8))
    for panel, m in zip(axes, markers, strict=True):
        entries, family = [], predictor.model.families[m]
        for j in range(count):
            mean, *limits = curves[:, m, j]
            drawn = canvas.draw_curve(panel, grid, mean, limits or None, canvas.style(j + 1))
            entries.append(
                (drawn, ", ".join(labels.level(name, _short(rows[name][j])) for name in by))
            )
        if by and panel is axes[0]:
            canvas.add_legend(panel, entries)
        is_linked = scale == "link" and family.link != "identity"
        name = labels.marker(m) + f", {family.link} scale" * is_linked
        canvas.name_panel(panel, title="Mean trajectory", x=labels.time(time), y=name)
        own = columns_read([*spec.markers[m].designs, *spec.markers[m].offsets])
        held = ", ".join(
            labels.level(v, _short(values[v][0])) for v in names if v in own and v not in by
        )
        notes = [f"At {held}"] * bool(held)
        if alpha is not None:
            notes.append(f"With {canvas.interval_words(predictor.record, alpha, 'band')}s")
        if notes:
            canvas.add_note(panel, "\n".join(notes))
    return canvas.figure_of(axes[0])


def _short(value: Any) -> Any:
    return f"{value:.4g}" if isinstance(value, float) else value


def _values(
    spec: Specification, name: str, fitted: pd.DataFrame, given: Any, varies: bool
) -> list[Any]:
    """A covariate's levels or quartiles if it `varies`, or else its commonest one or median."""
    if given is not None:
        return one_or_several(given)
    if name in fitted:
        column = fitted[name].dropna()
        if (
            column.dtype.kind not in "fiu"
            or column.nunique() <= MOST_GROUPS
            or name in _in_factors(spec)
        ):
            return (
                column.drop_duplicates().sort_values() if varies else column.mode()[:1]
            ).tolist()
        quartiles = np.quantile(column, [0.25, 0.5, 0.75] if varies else [0.5])
        return list(
            dict.fromkeys(
                float(f"{value:.3g}") if abs(value) < 1000 else float(round(value))
                for value in quartiles
            )
        )
    if levels := _in_factors(spec).get(name):
        return levels if varies else levels[:1]
    raise JointModelError(
        f"This fit holds no patients in memory, so it knows no typical value of {name!r}. Give "
        f"at= with one or a list, as in at={{{name!r}: ...}}, for each of "
        f"{listed(spec.marker_variables, 12)} but the time."
    )


def _in_factors(spec: Specification) -> dict[str, list[Any]]:
    """The columns behind factors, with their levels if they are factors as they stand."""
    found: dict[str, list[Any]] = {}
    for design in (design for marker in spec.markers for design in marker.designs):
        for node, shape in zip(expand(design.rhs).variables, design.shapes, strict=True):
            if shape.kind == "factor" and (
                node.kind == "name" or node.is_call("factor", "C", "ordered", "as.factor")
            ):
                for name in node.values("name"):
                    is_plain = (
                        node.kind == "name" and design.memory.columns.get(name) == "categorical"
                    )
                    found[name] = list(shape.names) if is_plain else found.get(name, [])
    return found


def _times(predictor: Predictor, study: Study | None, time: str) -> Any:
    """Over the visits."""
    if study is not None:
        seen = np.concatenate(
            [np.asarray(own.time) for own in with_visit_times(study, time).markers]
        )
        return np.linspace(seen.min(), seen.max(), _POINTS)
    visits = predictor.spec.extent.visits
    first = min(b.first_time.min() for b in predictor.record.baselines)
    return np.linspace(
        first, visits.latest if visits and visits.name == time else predictor.last_time, _POINTS
    )
