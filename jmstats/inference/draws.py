"""Draws of the parameters and the baseline hazards from their approximate sampling law.

The parameters move by Δθ ~ N(0, covariance). A cause's log jumps at covariates 0 move by

    -Δγ·centre - Δθ·trend + polynomials'(response Δθ + root z) + log(Gamma(d) / d).

The first two terms hold the hazard still where the data lie. The third is the smooth change that
the random effects tie to the parameters, with z standard normal, and the last is the noise of
the d events at each time. A parametric baseline has no such jumps: it is part of θ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import listed
from jmstats.errors import warn
from jmstats.fitting.score_information import rank_polynomials
from jmstats.inference.record import FitRecord
from jmstats.submodels.model import Submodels

_LEAST_DRAWS = 100
_WILDEST = 2.0  # standard error of a log hazard ratio at which a normal law is still of use
_RUNS = 12  # of a cause's event times, whose total noise is balanced over the draws


@dataclass(frozen=True)
class Draw:
    """One alternative to the fit."""

    shift: Floats  # (P,) Δθ
    log_jumps: tuple[Floats, ...]  # by cause, like `BaselineJumps.log_hazard`


class SamplingLaw:
    """How a fit would vary from one sample to the next."""

    def __init__(self, record: FitRecord, model: Submodels, watched: Floats) -> None:
        """`watched` (m, P) turns Δθ into changes of log hazard ratios that must stay moderate."""
        self._record = record
        root = covariance_root(record, range(len(record.parameters)))
        sizes = record.baseline_law.sizes
        self._shapes = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._polynomials = {  # of the free baselines
            k: rank_polynomials(baseline.stratum, baseline.events, sizes[k])
            for k, baseline in enumerate(record.baselines)
            if model.baselines[k].is_free
        }
        self._hazard = model.places.hazard
        self._response, self._smooth_root = record.baseline_law.response, record.baseline_law.root
        if model.is_cox_given_effects and not model.places.association.size:
            # A Cox model's baseline answers to its own γ alone. The rest is sampling noise.
            tied = np.zeros(self._response.shape, bool)
            for k, shapes in enumerate(self._shapes):
                tied[shapes, model.places.of_cause(k)] = True
            self._response, self._smooth_root = self._response * tied, self._smooth_root[:, :0]
        self.root = _tamed(root, np.vstack([watched, self._response]))

    def at(self, shift: Floats, smooth: Floats | float = 0.0) -> Draw:
        """Move the parameters by `shift` (P,), and let the baselines follow."""
        coefficients = self._response @ shift + smooth
        log_jumps = [baseline.log_hazard for baseline in self._record.baselines]
        for k, polynomials in self._polynomials.items():
            baseline = self._record.baselines[k]
            change = coefficients[self._shapes[k]] @ polynomials
            change -= (shift[self._hazard[k]] @ baseline.centre)[baseline.stratum]
            if len(baseline.trend):
                change -= shift @ baseline.trend
            log_jumps[k] = baseline.log_hazard + change
        return Draw(shift, tuple(log_jumps))

    def draws(self, seed: int) -> Iterator[Draw]:
        """Yield 100 draws, or more for a large model. One seed always gives the same ones.

        Their normal sources have exactly mean 0 and unit covariance, so the variance of a nearly
        linear function over the draws has next to no Monte Carlo error.
        """
        rng = np.random.default_rng(seed)
        smooth_root, baselines = self._smooth_root, self._record.baselines
        sizes = [self.root.shape[1], smooth_root.shape[1], *[_RUNS] * len(self._polynomials)]
        for normal in _balanced_normals(rng, sum(sizes)):
            parameters, smooth, *totals = np.split(normal, np.cumsum(sizes)[:-1])
            draw = self.at(self.root @ parameters, smooth_root @ smooth)
            for k, total in zip(self._polynomials, totals, strict=True):
                draw.log_jumps[k][:] += _count_noise(rng, baselines[k].events, total)
            yield draw


def covariance_root(record: FitRecord, positions: Sequence[int]) -> Floats:
    """R with RR' the covariance of some parameters. Those without one are held, with a warning."""
    matrix = record.covariance.matrix[np.ix_(positions, positions)]
    variances = np.diag(matrix)
    known = np.isfinite(variances) & (variances >= 0)
    known[known] = np.isfinite(matrix[np.ix_(known, known)]).all(axis=1)
    if not known.all():
        names = listed(
            (record.parameters[positions[j]].name for j in np.flatnonzero(~known).tolist()), 8
        )
        warn(
            f"The intervals treat {names} as known, for want of a standard error, and so may be "
            "too narrow. Simplify the model, or try another covariance with with_cov()."
        )
    varying = np.flatnonzero(known & (variances > 0))
    errors = np.sqrt(variances[varying])
    values, vectors = np.linalg.eigh(matrix[np.ix_(varying, varying)] / errors / errors[:, None])
    root = np.zeros((len(matrix), len(varying)))
    # Unlike the eigenvectors, the symmetric root has no arbitrary signs.
    root[varying] = errors[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root


def _tamed(root: Floats, watched: Floats) -> Floats:
    """Shrink the directions in which the data leave the hazards all but undetermined.

    They arise where a variance is near 0. The first-order effects on a risk cancel along them, but
    a draw would go far beyond the first order.
    """
    _, sizes, directions = np.linalg.svd(watched @ root, full_matrices=False)
    wild = sizes > _WILDEST
    if not wild.any():
        return root
    warn(
        "The data say next to nothing about some of the random effects or their associations, so "
        "the intervals hold those nearly fixed, and may be too narrow. Drop the random effect "
        "whose variance is near 0 or whose correlation is near ±1."
    )
    shrinkage = 1 - (_WILDEST / sizes[wild]) ** 3
    return np.asarray(root - (root @ directions[wild].T * shrinkage) @ directions[wild])


def _balanced_normals(rng: np.random.Generator, size: int) -> Floats:
    """Nearly normal rows (draws, size) whose mean is 0 and whose mean square is the identity."""
    normal = rng.standard_normal((max(_LEAST_DRAWS, size + size // 4), size))
    left, _, right = np.linalg.svd(normal - normal.mean(axis=0), full_matrices=False)
    return np.asarray(np.sqrt(len(normal)) * left @ right)


def _count_noise(rng: np.random.Generator, events: Ints, normal: Floats) -> Floats:
    """log(Gamma(d) / d) for the counts d (E,), with each run's total at a given normal score.

    A sum of gamma variables is gamma, and independent of their proportions.
    """
    from scipy.special import gammaincinv, ndtr

    n_runs = min(len(normal), len(events))
    run = np.arange(len(events)) * n_runs // len(events)
    gamma = rng.standard_gamma(events) + 1e-300
    totals = gammaincinv(np.bincount(run, events), ndtr(normal[:n_runs]))
    return np.asarray(np.log(gamma * (totals / np.bincount(run, gamma))[run] / events))
