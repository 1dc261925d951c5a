"""Check the arguments of a fit before any work is done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common import limits
from jmstats.common.arguments import one_of, random_generator, whole_number
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import brief, suggest
from jmstats.errors import JointModelError
from jmstats.fitting.search import Options
from jmstats.fitting.start import neutral_parameters
from jmstats.integration.general import MOST_PRODUCT_DIMENSIONS
from jmstats.integration.quadrature import LADDER, MOST_NODES
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.integrand import is_too_large
from jmstats.parallel.workers import count_workers
from jmstats.submodels.model import Submodels

_DEFAULT_POINTS = {"adaptive": None, "pseudo-adaptive": 6, "standard": 20}
_COVARIANCE_KEYWORDS = {
    "opg": (),
    "observed": (),
    "robust": ("groups",),
    "bootstrap": ("n_boot", "seed", "groups", "n_jobs", "progress"),
}


class FitRequest(NamedTuple):
    """The arguments of `JointModel.fit`, unchecked."""

    method: str
    quadpoint: Any
    tol: Any
    maxiter: Any
    start_params: Any
    cov_type: str
    cov_kwds: Any
    n_jobs: int | None
    progress: bool | str
    checkpoint: Any
    priors: Any = None


@dataclass(frozen=True)
class CovarianceOptions:
    kind: str
    groups: Ints | None = None  # (n,) in the study's order
    n_boot: int = 200
    seed: Any = None
    n_jobs: int | None = None
    progress: bool | str = "auto"


def read_options(cohort: Cohort, model: Submodels, request: FitRequest) -> Options:
    method, quadpoint, tol, maxiter = request[:4]
    if isinstance(method, str) and method.endswith(("GH", "Laplace")):  # as in R's JM
        raise JointModelError(
            f"method={brief(method)} names a baseline hazard, which is part of the model. Pass "
            'baseline="weibull", "piecewise" or "spline" to from_formula, and leave method out.'
        )
    one_of("method", method, list(_DEFAULT_POINTS))
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < np.inf:
        raise JointModelError(f"tol must be a positive number of standard errors, not {tol!r}.")
    adaptive_only = {
        "variance_formula": model.effects.n_of_families,
        "recurrent": model.effects.has_frailty,
        'truncation="population"': cohort.structure.truncation == "population",
        "a marker that is censored or not normal": model.markers_with_nodes,
        "a covariate in association": model.has_no_short_cut,
    }
    for option in (name for name, used in adaptive_only.items() if used and method != "adaptive"):
        raise JointModelError(
            f'method="{method}" cannot be combined with {option}. Use method="adaptive".'
        )
    points = _DEFAULT_POINTS[method]
    if quadpoint is not None:
        points = whole_number("quadpoint", quadpoint, 1 if method == "adaptive" else 2)
    dimension, passes = check_dimension(cohort, model), whole_number("maxiter", maxiter, 1)
    if method == "adaptive" and _needs_points(dimension, model):
        remedy = "Lower quadpoint, or leave it out: the fit chooses the number that it needs."
        limits.POINTS.check(points or 0, "quadpoint asks for", remedy)
        return Options(method, points, float(tol), passes, by_points=True)
    if method != "adaptive" and dimension:
        dimension = model.n_effects
    if points and (points > LADDER[-1] or points**dimension > MOST_NODES):
        nodes = limits.spelt(points**dimension)
        raise JointModelError(
            f"quadpoint={limits.spelt(points)} in {dimension} dimensions gives {nodes} nodes for "
            f"each subject. The limits are {LADDER[-1]} a dimension and {MOST_NODES:,} in all. "
            'Lower quadpoint, or leave it and method out: "adaptive" chooses what it needs.'
        )
    return Options(method, points, float(tol), passes)


def check_dimension(cohort: Cohort, model: Submodels) -> int:
    """Return the dimension that a product rule would have, or refuse too many random effects."""
    normal = [m for m, family in enumerate(model.families) if family.is_quadratic]
    dimension = model.association.dimension(cohort, normal) + model.effects.has_frailty
    if not model.structure.features:
        dimension = min(dimension, model.n_causes)
    of_visits = sum(len(model.structure.markers[m].random.labels) for m in model.markers_with_nodes)
    dimension += model.effects.n_of_families + of_visits
    if model.has_no_short_cut:
        dimension = model.n_effects
    if _needs_points(dimension, model):
        remedy = "Use fewer markers, or fewer random effects for each."
        if not of_visits and model.structure.features:
            remedy += ' With normal markers, association="shared" allows more.'
        limits.EFFECTS_BY_POINTS.check(
            model.n_effects, "This model needs quasi-Monte Carlo over", remedy
        )
    return dimension


def _needs_points(dimension: int, model: Submodels) -> bool:
    is_general = model.has_no_short_cut and dimension > MOST_PRODUCT_DIMENSIONS
    return is_general or is_too_large(dimension, model)


def read_covariance(study: Any, cov_type: str, keywords: Any, **defaults: Any) -> CovarianceOptions:
    allowed = _COVARIANCE_KEYWORDS[one_of("cov_type", cov_type, list(_COVARIANCE_KEYWORDS))]
    if not isinstance(keywords, Mapping | None):
        raise JointModelError(f"cov_kwds must be a dict, not a {type(keywords).__name__}.")
    given = dict(keywords or {})
    for name in given.keys() - set(allowed):
        takes = f"only {', '.join(allowed)}" if allowed else "no options"
        others = [kind for kind, names in _COVARIANCE_KEYWORDS.items() if name in names]
        hint = f' Use cov_type="{others[0]}".' if others else suggest(str(name), allowed)
        raise JointModelError(f'cov_type="{cov_type}" takes {takes}, not {name!r}.{hint}')
    if "n_boot" in given:
        given["n_boot"] = whole_number("n_boot", given["n_boot"], 2)
        remedy = "A few hundred give a standard error to within 5%."
        limits.RESAMPLES.check(given["n_boot"], "n_boot asks for", remedy)
    count_workers((defaults | given).get("n_jobs"))
    if "seed" in given:
        given["seed"] = random_generator(given["seed"])
    if given.get("groups") is not None:
        limits.check_range(given["groups"], "groups")
        given["groups"] = study.subject_column(given["groups"])
        if not given["groups"].any():
            raise JointModelError(
                "groups puts all subjects in one group, which leaves nothing to compare. Name a "
                "column that tells centres or families apart."
            )
    return CovarianceOptions(cov_type, **(defaults | given))


def read_start(likelihood: Likelihood, given: Any) -> Floats:
    """Turn `start_params`, all of them in order or some by name, into working parameters."""
    layout, names = likelihood.layout, likelihood.layout.names
    neutral = neutral_parameters(likelihood)
    user = layout.to_user(neutral)
    places: Any = slice(None)
    limits.check_range(given, "start_params")
    if hasattr(given, "items"):
        given = dict(given)
        for name in given.keys() - set(names):
            raise JointModelError(
                f"start_params has {name!r}, which this model lacks.{suggest(str(name), names)} "
                f"Its parameters are {', '.join(names)}."
            )
        places, given = [names.index(name) for name in given], list(given.values())
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != user[places].shape or not np.isfinite(values).all():
        raise JointModelError(
            f"start_params must be {len(names)} finite numbers in the order of params, or a dict "
            f"or Series of some of them by name: {', '.join(names)}."
        )
    user[places] = values
    for parameter, value in zip(layout.parameters, user, strict=True):
        if parameter.block.is_positive and value <= 0:
            raise JointModelError(
                f"start_params gives {parameter.name} = {value:g}; it must be above 0."
            )
    layout.check_families(user, "start_params")
    try:
        start = layout.from_user(user)
    except np.linalg.LinAlgError:
        raise JointModelError(
            "The variances and covariances in start_params do not form a positive definite matrix. "
            "Make the covariances smaller."
        ) from None
    is_given = np.zeros(layout.size, bool)
    is_given[places] = True
    return layout.with_baselines_of(neutral, start, is_given)
