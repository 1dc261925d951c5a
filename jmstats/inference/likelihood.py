"""Compare fits by their likelihoods."""

from __future__ import annotations

import math

from jmstats.errors import ConvergenceWarning, JointModelError, warn
from jmstats.inference.comparable import Fit, different_kinds, different_rows
from jmstats.inference.nesting import why_not_nested
from jmstats.inference.record import FitRecord

# Two fits of one model may differ by this much in 2 llf, through stopping and quadrature.
_NOISE = 1e-3


def information_criteria(record: FitRecord) -> tuple[float, float]:
    """AIC and BIC. They count no jump of an unspecified baseline, and BIC's n is the subjects."""
    deviance, size = -2 * float(record.llf), len(record.parameters)
    return deviance + 2 * size, deviance + math.log(record.sample.n_subjects) * size


def likelihood_ratio(larger: Fit, smaller: Fit) -> tuple[float, int, tuple[str, ...]]:
    """Twice the gain in log-likelihood, its degrees of freedom, and what to know about them."""
    if larger.record.priors or smaller.record.priors:
        raise JointModelError(
            "A likelihood-ratio test needs maxima of the likelihood, which a fit with priors is "
            "not. Fit without them, or use wald_test."
        )
    if reason := different_kinds(larger, smaller):
        raise JointModelError(f"The two likelihoods cannot be compared: {reason}")
    if difference := different_rows(larger, smaller):
        raise JointModelError(
            f"The two fits are not to the same rows: {difference}. Fit both to the same "
            "outcomes, after dropping the rows that have a missing value in either model."
        )
    df = len(larger.record.parameters) - len(smaller.record.parameters)
    if reason := why_not_nested(larger, smaller):
        if df < 0 and not why_not_nested(smaller, larger):
            raise JointModelError(
                "The models are nested the other way round. Call larger.lr_test(smaller)."
            )
        raise JointModelError(f"The models are not nested: {reason}")
    if df <= 0:
        raise JointModelError(
            "The two fits are of the same model, so there is nothing to test. "
            "Pass the fit of a model with fewer parameters."
        )

    statistic = 2 * float(larger.record.llf - smaller.record.llf)
    problems = [
        f"The {role} model did not converge, so the test is not valid. Refit it with a larger "
        "maxiter."
        for role, fit in (("larger", larger), ("smaller", smaller))
        if not fit.record.convergence.converged
    ]
    if statistic < -_NOISE:
        problems.append(
            f"The larger model has the lower log-likelihood (by {-statistic / 2:.3g}), so it is "
            "not at its maximum or an integral is inexact. Refit both with method='adaptive' and "
            "a larger quadpoint, or from other start_params."
        )
    elif statistic < 0:
        statistic = 0.0
    for problem in problems:
        warn(problem, ConvergenceWarning)
    return statistic, df, (*problems, *_caveats(larger, smaller, df))


def _caveats(larger: Fit, smaller: Fit, df: int) -> list[str]:
    notes = []
    more, fewer = (
        sum(p.kind == "variance" for p in fit.record.parameters) for fit in (larger, smaller)
    )
    if more > fewer:
        note = (
            "The smaller model sets a variance to 0, on the boundary of the parameter space, so "
            f"the chi-squared distribution on {df} df is only an approximation"
        )
        if larger.spec.submodels.places.loadings.size:
            note += ". The association with that random effect has no meaning at 0."
        else:
            note += ", which tends to give too large a p-value."
        notes.append(note)
    pairs = zip(*(fit.spec.submodels.families for fit in (larger, smaller)), strict=True)
    for outer, inner in (pair for pair in pairs if pair[0].title != pair[1].title):
        notes.append(
            f"The {inner.title} family is the limit of the {outer.title}, on the boundary of the "
            "parameter space, so the p-value is too large: if nothing else differs, halve it."
        )
    for role, fit in (("larger", larger), ("smaller", smaller)):
        if boundary := fit.record.convergence.boundary:
            notes.append(
                f"The {role} fit lies on the boundary of the parameter space "
                f"({', '.join(boundary)}), so the p-value is only an approximation."
            )
    if {larger.record.covariance.kind, smaller.record.covariance.kind} & {"robust", "bootstrap"}:
        notes.append(
            "This test trusts the likelihood and makes no use of the robust or bootstrap "
            "covariance. wald_test does."
        )
    if larger.study is None or smaller.study is None:
        notes.append(
            "A loaded fit has no data, so nesting was judged from the names of the columns."
        )
    return notes
