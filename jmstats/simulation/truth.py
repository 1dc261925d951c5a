"""The true parameters of a simulation: the defaults, overridden by name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.formula.limits import check_range
from jmstats.simulation.design import POWERS_OF_TIME, Design
from jmstats.submodels.parameters import name_parameters, random_effect_labels

_FIXED = {"Intercept": 10.0, "t": 1.0, "I(t^2)": -0.1, "x2": -1.5}
_VARIANCE = {"Intercept": 0.5, "t": 0.25, "I(t^2)": 0.02, "scale": 0.25}
_SIGMA2 = 0.5
_SCALE = (math.log(_SIGMA2), 0.1, 0.4)
_CORRELATION = 0.3  # of like effects of two markers, and of the intercept with the scale effect
# One value for each of three causes; a fourth cause starts over.
_BASELINE = (0.05, 0.1, 0.05)
_HAZARD = {"x1": (0.8, 0.5, 0.3), "x2": (-1.0, -1.5, 0.5), "x3": (0.6, -0.4, 0.3)}
_ASSOCIATION = {
    "Intercept": (1.0, 0.7, -0.5),
    "t": (0.5, 0.25, 0.4),
    "I(t^2)": (1.0, -0.5, 0.5),
    "scale": (0.6, -0.4, 0.3),
    "value": (0.4, 0.2, -0.3),
    "slope": (0.5, -0.3, 0.4),
    "deviation": (0.5, 0.3, -0.3),
}


@dataclass(frozen=True)
class Truth:
    """The values for M markers, K causes and Q random effects in all."""

    params: pd.Series  # under the names of a fit
    fixed: Floats  # (M, p): the powers of time, then x2
    scale: Floats  # (M, 3): the log residual variance on 1, t and x2
    hazard: Floats  # (K, r)
    association: Floats  # (K, Q) for the shared link, else (K, M × links)
    root: Floats  # (Q, Q), the symmetric square root of Σ
    baseline: Floats  # (strata, K)


def true_values(
    design: Design, params: Mapping[str, float] | pd.Series | None, baseline: ArrayLike | None
) -> Truth:
    """Fill in the values that the user did not give, and arrange all of them as arrays."""
    parameters = name_parameters(design.structure())
    names = [parameter.name for parameter in parameters]
    kinds = np.array([parameter.kind for parameter in parameters])
    given = _read_params(params, names)
    defaults = _default_values(design)
    values = np.array([given.get(name, v) for name, v in zip(names, defaults, strict=True)])

    for name, kind, value in zip(names, kinds, values, strict=True):
        if (kind == "variance" and value < 0) or (kind == "sigma2" and value <= 0):
            need = "positive" if kind == "sigma2" else "at least 0"
            raise JointModelError(f"params[{name!r}] is {value}, but must be {need}.")
    # A covariance left at its default keeps its correlation when a variance is changed.
    covariance = np.diag(values[kinds == "variance"])
    columns, rows = np.tril_indices(len(covariance), -1)
    deviation = np.sqrt(np.diag(covariance))
    is_default = np.array([name not in given for name in names])[kinds == "covariance"]
    values[kinds == "covariance"] *= np.where(is_default, deviation[rows] * deviation[columns], 1)
    covariance[rows, columns] = covariance[columns, rows] = values[kinds == "covariance"]

    fixed = values[kinds == "fixed"].reshape(design.markers, -1)
    association = values[kinds == "association"].reshape(design.causes, -1)
    if design.variance_model:
        scale = values[kinds == "scale"][None]
    else:
        scale = np.outer(np.log(values[kinds == "sigma2"]), [1, 0, 0])
    if baseline is None:
        baseline = _default_baseline(design, fixed, association)
    return Truth(
        params=pd.Series(values, index=names),
        fixed=fixed,
        scale=scale,
        hazard=values[kinds == "hazard"].reshape(design.causes, -1),
        association=association,
        root=_square_root(covariance),
        baseline=_read_baseline(baseline, design),
    )


def _default_values(design: Design) -> list[float]:
    """List the defaults in the order of `name_parameters`, with correlations for covariances."""
    structure = design.structure()
    marker = structure.markers[0]
    markers, causes = range(design.markers), [k % len(_BASELINE) for k in range(design.causes)]
    effects = [(m, label) for m in markers for label in POWERS_OF_TIME[: design.random_effects]]
    if design.variance_model:
        effects.append((0, "scale"))
    links = [(m, link) for m in markers for link in design.associations]
    linked = effects if design.associations == ("shared",) else links

    # Later markers differ from the first, so that a mix-up shows, and weigh less in the hazard.
    values = [_FIXED[label] / (m + 1) for m in markers for label in marker.fixed.labels]
    values += _SCALE if design.variance_model else ()
    values += [_HAZARD[label][k] for k in causes for label in structure.hazards[0].labels]
    values += [_ASSOCIATION[label][k] * (-1) ** m / (m + 1) for k in causes for m, label in linked]
    values += [] if design.variance_model else [_SIGMA2] * design.markers
    values += [_VARIANCE[label] for _, label in effects]
    for j, i in zip(*np.tril_indices(len(random_effect_labels(structure)), -1), strict=True):
        labels = {effects[i][1], effects[j][1]}
        values.append(_CORRELATION if len(labels) == 1 or labels == {"Intercept", "scale"} else 0)
    return values


def _default_baseline(design: Design, fixed: Floats, association: Floats) -> Floats:
    """Give rates (K,) that offset the mean trajectory at time 0, so that events stay as common."""
    at_start = np.zeros((design.markers, len(design.associations)))
    for power, link in enumerate(("value", "slope")):
        if link in design.associations:
            at_start[:, design.associations.index(link)] = fixed[:, power]
    offset = association @ at_start.ravel() if at_start.any() else 0.0
    if np.abs(offset).max() > 500:
        raise JointModelError(
            "The marker's mean times its association is too large for a hazard. "
            "Give a smaller intercept or association in params."
        )
    return np.resize(_BASELINE, design.causes) * np.exp(-offset)


def _read_params(
    params: Mapping[str, float] | pd.Series | None, names: list[str]
) -> dict[str, float]:
    if params is None:
        return {}
    if not isinstance(params, Mapping | pd.Series):
        raise JointModelError('params must map names to values, such as {"assoc1.t": 0.0}.')
    for name, value in params.items():
        if name not in names:
            raise JointModelError(
                f"params names {name!r}, which this design does not have. "
                f"Its parameters are: {', '.join(names)}."
            )
        if not isinstance(value, Real) or not math.isfinite(value):
            raise JointModelError(f"params[{name!r}] must be a finite number, not {value!r}.")
    return {str(name): float(value) for name, value in params.items()}


def _read_baseline(baseline: ArrayLike, design: Design) -> Floats:
    check_range(baseline, "baseline")
    problem = JointModelError(
        f"baseline must hold a positive rate for each of the {design.causes} causes, "
        f"or a row of them for each of the {design.strata} strata; not {baseline!r}."
    )
    try:
        rates = np.array(baseline, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise problem from None
    if rates.ndim == 1:
        rates = np.outer(np.arange(1, design.strata + 1), rates)
    if rates.shape != (design.strata, design.causes) or not np.all((rates > 0) & (rates < np.inf)):
        raise problem
    return rates


def _square_root(covariance: Floats) -> Floats:
    """Take the symmetric root, which is unique and exists at a variance of zero too."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    if eigenvalues[0] < -1e-12 * eigenvalues[-1]:
        raise JointModelError(
            "The var(...) and cov(...) values in params do not form a covariance matrix. "
            "Make the covariances smaller."
        )
    return (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
