"""Find the standard errors that another estimator shows to be too small.

Under the right model the robust variance of an estimate equals the observed one. Their ratio is
judged against its own noise, as in White's test of the information matrix, one estimate at a time.
The thresholds come from simulation: see `python -m benchmarks error-note`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jmstats.arrays import Bools, Floats
from jmstats.core.curvature import Curvature
from jmstats.core.driver import Maximum
from jmstats.core.estep import Pass
from jmstats.core.fitting import accuracy_for, refit, with_adaptive_nodes
from jmstats.core.layout import split_baselines
from jmstats.core.names import Parameter
from jmstats.core.profile import baseline_scores, detail_of
from jmstats.inference import covariance
from jmstats.inference.record import Understated

_MATTERS = 1.1  # with errors too small by this factor, 95% intervals cover 92.5%
_LEVEL = 0.05  # shared among the residual variances, and again among the other parameters
_ALSO_NAMED = 1.9  # the z that suffices once another parameter has shown the model wrong
_BEYOND_CHANCE = 1.5, 2.5  # factors that need no test: for a residual variance, and for the rest
_SHORTFALL = 1.2  # of eq. 8, beyond what small samples give by chance
_COLLAPSE = 2.5  # of the sandwich, likewise
_SUBSAMPLE, _LARGEST_SUBSAMPLE = 5_000, 50_000  # subjects
_SUBSAMPLE_EVENTS = 50  # of each cause
_STEP = 1e-5  # in standard errors of one subject's data
SUBSAMPLE_TOL, SUBSAMPLE_PASSES = 0.05, 60


def subsample_stride(n_subjects: int, n_events: Iterable[int]) -> int:
    """Every so many subjects, sorted by time, are enough to compare the estimators."""
    stride = min(n_subjects // _SUBSAMPLE, min(n_events) // _SUBSAMPLE_EVENTS)
    return max(stride, n_subjects // _LARGEST_SUBSAMPLE, 1)


def understated_in_subsample(
    found: Maximum, kind: str, parameters: Sequence[Parameter], at_limit: Sequence[str]
) -> Understated | None:
    """`understated`, at a cost that does not grow with the cohort."""
    cohort = found.likelihood.cohort
    stride = subsample_stride(cohort.n_subjects, (len(sets.failed) for sets in cohort.risk_sets))
    if stride == 1:
        return understated(found, kind, parameters, at_limit)
    sample = cohort.take(np.arange(cohort.n_subjects - 1, -1, -stride)[::-1])
    adaptive = found.likelihood.with_rule(accuracy_for(sample.n_subjects, SUBSAMPLE_TOL))
    try:
        with np.errstate(all="ignore"):
            source = replace(found, likelihood=adaptive)
            small = refit(source, sample, SUBSAMPLE_TOL, SUBSAMPLE_PASSES)
    except np.linalg.LinAlgError:
        return None
    return None if small is None else understated(small, kind, parameters, at_limit)


def understated(
    found: Maximum,
    kind: str,
    parameters: Sequence[Parameter],
    at_limit: Sequence[str],
    curvature: Curvature | None = None,
) -> Understated | None:
    """Judge the covariance `kind`, which is "opg", "observed" or "robust"."""
    if found.stopped:
        return None
    names = [parameter.name for parameter in parameters]
    with np.errstate(all="ignore"):  # a parameter without a standard error passes no threshold
        adaptive = with_adaptive_nodes(found)
        curvature = curvature or covariance.curvature_at(adaptive)
        observed = np.diag(covariance.observed_covariance(found, curvature, names).matrix)
        observed = np.where(np.isin(names, at_limit), np.nan, observed)
        axes, scores = covariance.sandwich_parts(adaptive, curvature)
        squares = np.square(axes @ scores)
        robust = squares.sum(axis=1)
        if kind == "robust":
            return _named(names, observed / robust, observed > _COLLAPSE**2 * robust, "observed")
        wrong = _exceeds_observed(adaptive, curvature, parameters, axes, squares, observed)
        if kind == "observed":
            return _named(names, robust / observed, wrong, "robust")

        # With the baselines' full response, the outer product differs from eq. 8 by little noise.
        opg = np.diag(covariance.opg_covariance(found, names).matrix)
        complete = covariance.inverse_outer_product(found, scores)
        shortfall = np.minimum.reduce([complete, observed, robust]) / opg
        short = (shortfall > _MATTERS**2) & (wrong.any() or (shortfall > _SHORTFALL**2).any())
        if wrong.any():
            return _named(
                names, robust / opg, short | wrong & (robust > _MATTERS**2 * opg), "robust"
            )
        return _named(names, observed / opg, short, "observed")


def _named(names: list[str], ratios: Floats, chosen: Bools, instead: str) -> Understated | None:
    """Name the chosen parameters by their ratios of variances (P,), the largest first."""
    order = [j for j in np.argsort(-ratios) if chosen[j]]
    factors = {names[j]: float(np.sqrt(ratios[j])) for j in order}
    return Understated(factors, instead) if factors else None


def _exceeds_observed(
    found: Maximum,
    curvature: Curvature,
    parameters: Sequence[Parameter],
    axes: Floats,
    squares: Floats,
    observed: Floats,
) -> Bools:
    """Where the sums of the subjects' squared influences (P, n) exceed `observed` beyond chance."""
    from scipy.special import ndtri

    robust = squares.sum(axis=1)
    excess = np.where(robust > _MATTERS**2 * observed, np.log(robust / observed), 0.0)
    # Heavy tails are the commonest fault, so the residual variances get a level of their own.
    residual = np.array([parameter.kind == "sigma2" for parameter in parameters])
    needed = -ndtri(_LEVEL / np.where(residual, residual.sum(), (~residual).sum()))
    named = np.minimum(needed, _ALSO_NAMED)
    z = excess / (squares.std(axis=1) * np.sqrt(squares.shape[1]) / robust)
    # One wild subject makes the noise look as large as the excess, however large that is.
    plain = robust > np.where(residual, *_BEYOND_CHANCE) ** 2 * observed
    if not (plain | (z > needed)).any():
        return np.asarray(plain)

    # Where an effect is weakly identified, the noise of the curvature is the larger by far. That
    # costs a pass, so it is found only for the suspects.
    base = found.likelihood.evaluate(found.state.point, found.state, adapt=False, detail=True)
    for j in np.flatnonzero((z > named) & ~plain):
        shares = _curvature_shares(found, base, axes[j], axes[j] @ curvature.response, observed[j])
        z[j] = np.minimum(z[j], excess[j] / np.linalg.norm(squares[j] / robust[j] - shares))
    return np.asarray(plain | (z > named) & (plain | (z > needed)).any())


def _curvature_shares(
    found: Maximum, base: Pass, axis: Floats, response: Floats, curvature: float
) -> Floats:
    """Each subject's share (n,) of the profile likelihood's `curvature` along `axis` (P,).

    `response` (all event times,) is how the log jumps follow.
    """
    likelihood = found.likelihood

    def slopes(state: Pass) -> Floats:
        along = axis @ detail_of(state).scores
        for cause, part in enumerate(split_baselines(response, likelihood.cohort)):
            along += baseline_scores(likelihood, state, cause, part[None])[0]
        return along

    step = _STEP * (likelihood.n_subjects / curvature) ** 0.5
    point = base.point + step * np.concatenate([axis, response])
    moved = likelihood.evaluate(point, found.state, adapt=False, detail=True)
    return np.asarray((slopes(base) - slopes(moved)) / (step * curvature))
