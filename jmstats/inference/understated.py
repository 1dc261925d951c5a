"""Find the standard errors that another estimator shows to be too small.

Under the right model the robust variance of an estimate equals the observed one. Their ratio is
judged against its own noise, as in White's test of the information matrix, one estimate at a time.
The thresholds come from simulation: see `python -m benchmarks error-note`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jmstats.common.arrays import Bools, Floats, Held
from jmstats.fitting.driver import Optimum
from jmstats.fitting.search import refit, with_adaptive_nodes
from jmstats.inference import covariance
from jmstats.inference.record import Understated
from jmstats.likelihood.evaluation import Evaluation
from jmstats.likelihood.profile import ProfileInformation, with_response

_MATTERS = 1.1  # with errors too small by this factor, 95% intervals cover 92.5%
_LEVEL = 0.05  # shared among the residual variances, and again among the other parameters
_ALSO_NAMED = 1.9  # the z that suffices once another parameter has shown the model wrong
_BEYOND_CHANCE = 1.5, 2.5  # factors that need no test: for a residual variance, and for the rest
_SHORTFALL = 1.15  # of eq. 8, beyond what small samples give it
_SHORTFALL_Z = 2.5, 4.0  # for the markers' coefficients, where it is known, and for the rest
_COLLAPSE = 2.5  # of the sandwich, beyond chance
_SUBSAMPLE, _LARGEST_SUBSAMPLE = 5_000, 50_000  # subjects
_SUBSAMPLE_EVENTS = 50  # of each cause
_STEP = 1e-5  # in standard errors of one subject's data
_TOL, _PASSES = 0.05, 60


def _subsample_stride(n_subjects: int, n_events: Iterable[int]) -> int:
    """Every so many subjects, sorted by time, are enough to compare the estimators."""
    stride = min(n_subjects // _SUBSAMPLE, min(n_events) // _SUBSAMPLE_EVENTS)
    return max(stride, n_subjects // _LARGEST_SUBSAMPLE, 1)


def understated_in_subsample(
    optimum: Optimum, kind: str, at_limit: Sequence[str]
) -> Understated | None:
    """`understated`, at a cost that does not grow with the cohort."""
    cohort = optimum.cohort
    stride = _subsample_stride(cohort.n_subjects, (sets.n_events for sets in cohort.risk_sets))
    if stride == 1:
        return understated(optimum, kind, at_limit)
    sample = cohort.every(stride)
    adaptive = optimum.likelihood.with_rule(optimum.likelihood.rule.rough(_TOL, sample.n_subjects))
    try:
        with np.errstate(all="ignore"):
            source = replace(optimum, likelihood=adaptive)
            small = refit(source, sample, _TOL, _PASSES)
    except np.linalg.LinAlgError:
        return None
    return None if small is None else understated(small, kind, at_limit)


def understated(
    optimum: Optimum,
    kind: str,
    at_limit: Sequence[str],
    curvature: ProfileInformation | None = None,
) -> Understated | None:
    """Judge the covariance `kind`, which is "opg", "observed" or "robust"."""
    if optimum.stopped or optimum.likelihood.prior is not None:  # under which they should differ
        return None
    names, kinds = optimum.layout.names, np.array([p.kind for p in optimum.layout.parameters])
    with np.errstate(all="ignore"):  # a parameter without a standard error passes no threshold
        adaptive = with_adaptive_nodes(optimum)
        curvature = curvature or covariance.curvature_at(adaptive)
        observed = np.diag(covariance.observed_covariance(optimum, curvature).matrix)
        observed = np.where(np.isin(names, at_limit), np.nan, observed)
        axes, scores = covariance.sandwich_parts(adaptive, curvature)
        squares = optimum.cohort.map(lambda _, scores: np.square(axes @ scores), scores)
        sandwich = _Sandwich(adaptive, curvature, axes, optimum.cohort.keep(squares), observed)
        robust = sandwich.variances
        if kind == "robust":
            return _named(names, observed / robust, observed > _COLLAPSE**2 * robust, "observed")
        wrong = _exceeds_observed(sandwich, kinds == "sigma2")
        if kind == "observed":
            return _named(names, robust / observed, wrong, "robust")

        # Eq. 8 falls short of all three where it leaves out much of the baselines' response.
        opg = np.diag(covariance.opg_covariance(optimum).matrix)
        complete = covariance.inverse_outer_product(optimum, scores)
        shortfall = np.minimum.reduce([complete, observed, robust]) / opg
        short = shortfall > _MATTERS**2
        if wrong.any():
            short |= wrong & (robust > _MATTERS**2 * opg)
            return _named(names, robust / opg, short, "robust")
        # Near a limit eq. 8 is erratic for the variances, by chance and not by its omission.
        needed = np.where(
            kinds == "fixed", _SHORTFALL_Z[0], np.inf if at_limit else _SHORTFALL_Z[1]
        )
        suspects = np.flatnonzero(shortfall > _SHORTFALL**2).tolist()
        if any(np.log(shortfall[j]) > needed[j] * sandwich.noise(j) for j in suspects):
            return _named(names, observed / opg, short, "observed")
        return None


def _named(names: list[str], ratios: Floats, chosen: Bools, instead: str) -> Understated | None:
    """Name the chosen parameters by their ratios of variances (P,), the largest first."""
    order = [j for j in np.argsort(-ratios) if chosen[j]]
    factors = {names[j]: float(np.sqrt(ratios[j])) for j in order}
    return Understated(factors, instead) if factors else None


@dataclass
class _Sandwich:
    """The robust and the observed variances of P estimates, subject by subject."""

    optimum: Optimum
    curvature: ProfileInformation
    axes: Floats  # (P, P) each estimate's direction in the working parameters
    squares: Held  # (P, n) of the subjects' influences
    observed: Floats  # (P,) the variances, which are also the curvatures along the axes

    @cached_property
    def variances(self) -> Floats:
        return self.optimum.cohort.total(lambda _, squares: squares.sum(axis=1), self.squares)

    @property
    def spread(self) -> Floats:
        """The standard errors (P,) of `variances`, from the noise of the squares alone."""
        cohort = self.optimum.cohort
        fourth = cohort.total(
            lambda _, squares: np.einsum("pn,pn->p", squares, squares), self.squares
        )
        return np.sqrt(np.maximum(fourth - self.variances**2 / cohort.n_subjects, 0.0))

    def noise(self, j: int) -> float:
        """The standard error of the log of one estimate's robust over its observed variance.

        It takes a pass. Where an effect is weakly identified, most of it is the curvature's.
        """
        likelihood, axis = self.optimum.likelihood, self.axes[j]
        response = axis @ self.curvature.response
        step = _STEP * (likelihood.n_subjects / self.observed[j]) ** 0.5
        moved = self._at(self.optimum.point + step * np.concatenate([axis, response]))
        slopes = [
            with_response(likelihood, at, axis[None], response[None])
            for at in (self._unmoved, moved)
        ]
        robust, curved = self.variances[j], step * self.observed[j]

        def squared(_: object, squares: Floats, before: Floats, after: Floats) -> float:
            return float(np.square(squares / robust - (before - after) / curved).sum())

        return float(np.sqrt(likelihood.cohort.total(squared, self.squares[j], *slopes)))

    @cached_property
    def _unmoved(self) -> Evaluation:
        return self._at(self.optimum.point)

    def _at(self, point: Floats) -> Evaluation:
        likelihood = self.optimum.likelihood
        likelihood = likelihood.with_rule(likelihood.rule.for_curvature())
        return likelihood.evaluate(point, self.optimum.state, adapt=False, posteriors=True)


def _exceeds_observed(sandwich: _Sandwich, residual: Bools) -> Bools:
    """Where the robust variance exceeds the observed beyond chance. `residual` marks the σ²."""
    from scipy.special import ndtri

    ratios = sandwich.variances / sandwich.observed
    excess = np.where(ratios > _MATTERS**2, np.log(ratios), 0.0)
    # Heavy tails are the commonest fault, so the residual variances get a level of their own.
    needed = -ndtri(_LEVEL / np.where(residual, residual.sum(), (~residual).sum()))
    named = np.minimum(needed, _ALSO_NAMED)
    # One wild subject makes the noise look as large as the excess, however large that is.
    plain = ratios > np.where(residual, *_BEYOND_CHANCE) ** 2
    # The noise of the squares alone costs no pass, and clears most fits.
    z = excess * sandwich.variances / sandwich.spread
    if (plain | (z > needed)).any():
        for j in np.flatnonzero((z > named) & ~plain).tolist():
            z[j] = np.minimum(z[j], excess[j] / sandwich.noise(j))
    return np.asarray(plain | (z > named) & (plain | (z > needed)).any())
