"""The true parameters of a simulation: the defaults, overridden by name."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import check_range
from jmstats.errors import JointModelError
from jmstats.simulation.baselines import (
    ChangingBaseline,
    SomeRates,
    TrueBaseline,
    default_values,
    restated,
)
from jmstats.simulation.design import Design
from jmstats.simulation.hazards import Courses, log_relative_hazards
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values

_FIXED = {"Intercept": 10.0, "t": 1.0, "I(t^2)": -0.1, "x2": -1.5, "locf(dose)": -1.0}
_VARIANCE = {"Intercept": 0.5, "t": 0.25, "I(t^2)": 0.02, "scale": 0.25, "frailty": 0.5}
_FAMILY = {"sigma2": 0.5, "scale.Intercept": math.log(0.5), "scale.t": 0.1, "scale.x2": 0.4}
# Under a link that is not the identity, these keep the mean clear of its bounds.
_LINKED_FIXED = {"Intercept": 0.3, "t": 0.2, "I(t^2)": -0.02, "x2": -0.6, "locf(dose)": -0.5}
_LINKED_VARIANCE = {"Intercept": 1.0, "t": 0.16, "I(t^2)": 0.005}
_CORRELATION = 0.3  # of like effects of two markers, and of the intercept with the scale effect
# One value for each of three causes; a fourth cause starts over.
_BASELINE = (0.05, 0.1, 0.05)
_HAZARD = {"x1": (0.8, 0.5, 0.3), "x2": (-1.0, -1.5, 0.5), "x3": (0.6, -0.4, 0.3)}
_ASSOCIATION = {
    "Intercept": (1.0, 0.7, -0.5),
    "t": (0.5, 0.25, 0.4),
    "I(t^2)": (1.0, -0.5, 0.5),
    "scale": (0.6, -0.4, 0.3),
    "frailty": (0.5, 0.8, -0.4),
    "value": (0.4, 0.2, -0.3),
    "slope": (0.5, -0.3, 0.4),
    "deviation": (0.5, 0.3, -0.3),
    "acceleration": (0.5, -0.3, 0.4),
    "area": (0.4, 0.2, -0.3),
    "cumulative": (0.03, 0.02, -0.02),
}
_TIMED = (0.3, -0.2, 0.2)
_IN_A_PRODUCT = 0.1  # times the feature's own


@dataclass(frozen=True)
class Truth:
    """The values for M markers, K causes and Q random effects in all."""

    params: pd.Series  # under the names of a fit
    values: Values  # with the identity as its factor, so that u is b
    root: Floats  # (Q, Q), the symmetric square root of Σ
    baselines: tuple[TrueBaseline, ...]  # by cause


def true_values(
    design: Design, params: Mapping[str, float] | pd.Series | None, baseline: Any
) -> Truth:
    """Fill in the values that the user did not give, and arrange all of them as arrays.

    `baseline` holds the rates that `kinds_and_rates` gives.
    """
    model, effects = design.model, design.model.effects
    names = [parameter.name for parameter in model.parameters]
    given = _read_params(params, names)
    true = np.array([given.get(n, v) for n, v in zip(names, _default_values(design), strict=True)])
    for parameter, value in zip(model.parameters, true, strict=True):
        may_be_zero = parameter.block.transform == "root"
        is_low = value < 0 or (value == 0 and not may_be_zero)
        if parameter.name in given and parameter.block.is_positive and is_low:
            need = "at least 0" if may_be_zero else "positive"
            raise JointModelError(f"params[{parameter.name!r}] is {value}, but must be {need}.")
    model.check_families(true, "params")
    # A covariance left at its default keeps its correlation when a variance is changed.
    entries, (rows, columns) = true[model.places.factor], effects.pairs
    sd = np.sqrt(entries[: model.n_effects])
    is_default = [name not in given for name in names[model.places.factor]] & (rows != columns)
    entries *= np.where(is_default, sd[rows] * sd[columns], 1)

    values = model.values(true, np.eye(model.n_effects))
    if baseline is None:
        baseline = _default_baseline(design, values)
    elif isinstance(baseline, SomeRates):
        pairs = zip(baseline, _default_baseline(design, values), strict=True)
        baseline = [default if rate is None else rate for rate, default in pairs]
    rates, baselines = _read_baseline(baseline, design), []
    for k, (unit, part) in enumerate(zip(model.baselines, model.places.baseline, strict=True)):
        if unit.is_free:
            baselines.append(TrueBaseline(rates[:, k]))
        else:
            defaults = default_values(unit, rates[:, k], design.span)
            true[part] = [given.get(n, v) for n, v in zip(names[part], defaults, strict=True)]
            baselines.append(ChangingBaseline(unit, true[part]))
    root = _square_root(effects.covariance(entries))
    return Truth(pd.Series(true, index=names), values, root, tuple(baselines))


def reported_params(design: Design, truth: Truth, stratum: Ints, last_seen: Floats) -> pd.Series:
    """The true values as a fit of these subjects states them, whose time axes end with the data."""
    if all(unit.is_free for unit in design.model.baselines):
        return truth.params
    lasts = np.zeros(design.strata)
    np.maximum.at(lasts, stratum, last_seen)
    # Data that end before a knot have no fit with that knot.
    lasts[lasts <= max(max(knots, default=0.0) for _, knots in design.baselines)] = design.last
    fitted, true = design.model_until(lasts.tolist()), truth.params.to_numpy(copy=True)
    for k, part in enumerate(fitted.places.baseline):
        true[part] = restated(design.model.baselines[k], fitted.baselines[k], true[part])
    return pd.Series(true, index=truth.params.index)


def _default_values(design: Design) -> Floats:
    """The defaults in the order of the parameters, with correlations for covariances."""
    model, places = design.model, design.model.places
    # Later markers differ from the first, so that a mix-up shows, and weigh less in the hazard.
    values = np.zeros(model.size)
    for m, marker in enumerate(model.structure.markers):
        family = model.families[m]
        fixed = _FIXED if family.link == "identity" else _LINKED_FIXED
        values[places.fixed[m]] = [fixed[label] / (m + 1) for label in marker.fixed.labels]
        usual = _FAMILY | family.typical_values
        values[places.family[m]] = [usual[p.name] for p in family.parameters("")]
    for cause, hazard in enumerate(model.structure.hazards):
        k = cause % len(_BASELINE)
        values[places.hazard[cause]] = [_HAZARD[label][k] for label in hazard.labels]
        values[places.timed[cause]] = _TIMED[k]
        for place, (m, name, share) in zip(
            places.association[cause], _associated(model), strict=True
        ):
            values[place] = _ASSOCIATION.get(name, (0, 0, 0))[k] * (-1) ** m / (m + 1) * share
    # The recurrent cause's place is that of the frailty's variance, which is set next.
    values[places.frailty] = np.resize(_ASSOCIATION["frailty"], len(places.frailty))
    labels = [label.rpartition(".")[2] for label in model.effects.labels]
    pairs = [{labels[i], labels[j]} for i, j in zip(*model.effects.pairs, strict=True)]
    variances = [_VARIANCE[label] for label in labels]
    for family, own in zip(model.families, model.effects.of_marker, strict=True):
        if family.link != "identity":
            variances[own] = [_LINKED_VARIANCE[label] for label in labels[own]]
    values[places.factor] = variances + [
        _CORRELATION * (len(pair) == 1 or pair == {"Intercept", "scale"})
        for pair in pairs[len(labels) :]
    ]
    return values


def _associated(model: Submodels) -> Iterator[tuple[int, str, float]]:
    """For each association: its marker, its feature or random effect, and its relative size."""
    if not model.structure.features:
        for m, label in zip(model.effects.owners, model.association_labels, strict=False):
            yield m, label.rpartition(".")[2], 1.0
    for term in model.structure.terms:
        if term.feature and term.marker is not None:
            is_shared, is_product = term.group == "shared", term.multipliers or term.time_functions
            name = term.label.rpartition(".")[2] if is_shared else term.feature.name
            yield term.marker, name, _IN_A_PRODUCT if is_product else 1.0


def _default_baseline(design: Design, values: Values) -> Floats:
    """Give rates (K,) that offset the mean trajectory at time 0, so that events stay as common."""
    zero, terms = np.zeros(1), design.model.structure.terms
    typical, start = Courses(zero, zero, np.zeros((design.model.n_effects, 1))), zero
    if any(term.time_functions for term in terms):  # which may have no value at 0
        steady = [not term.time_functions for term in terms if term.feature] or 1
        values = replace(values, association=values.association * steady, timed=0 * values.timed)
        start = zero + 1e-6 * design.span
    offset = log_relative_hazards(design, values, typical, zero, start)[:, 0, 0]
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
