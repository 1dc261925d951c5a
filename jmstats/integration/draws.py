"""One draw of u from each subject's posterior, by an independence Metropolis chain."""

from __future__ import annotations

import numpy as np

from jmstats.common.algebra import apply, inner
from jmstats.common.arrays import Floats
from jmstats.integration.general import GeneralIntegrand
from jmstats.integration.posterior import Integrand
from jmstats.integration.risk_nodes import AnyIntegrand
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.integration.visit_modes import SeenDensity

_STEPS = 40  # most are accepted, and the start is forgotten at about that rate
_DF = 6.0  # of the proposal, whose tails are thus heavier than any posterior's


def posterior_draws(
    integrand: AnyIntegrand, mean: Floats, covariance: Floats, rng: np.random.Generator
) -> Floats:
    """Draw (q, n), given the posteriors' means (q, n) and covariances (q, q, n)."""
    values, vectors = np.linalg.eigh(np.nan_to_num(np.moveaxis(covariance, 2, 0)))
    root = np.moveaxis(vectors * np.sqrt(np.maximum(values, 0.0))[:, None], 0, 2)
    (q, n), drawn = mean.shape, mean.copy()
    log_weight = np.full(n, -np.inf)
    for _ in range(_STEPS):
        t = rng.standard_normal((q, n)) * np.sqrt(_DF / rng.chisquare(_DF, n))
        proposed = mean + apply(root, t)
        with np.errstate(all="ignore"):  # what overflows is not accepted
            there = log_density(integrand, proposed) + (_DF + q) / 2 * np.log1p(inner(t, t) / _DF)
            accepted = there - log_weight > -rng.standard_exponential(n)
        drawn[:, accepted], log_weight[accepted] = proposed[:, accepted], there[accepted]
    return drawn


def log_density(integrand: AnyIntegrand, effects: Floats) -> Floats:
    """Of each subject's posterior (n,) at their own u (q, n), but for a constant."""
    if isinstance(integrand, GeneralIntegrand):
        return integrand.at(effects)
    if isinstance(integrand, VarianceIntegrand):
        given = integrand.given(effects[:1])
        return log_density(given, effects[1:]) + given.log_factor
    if isinstance(integrand, Integrand):
        quadratic, hazards = (integrand.precision, integrand.linear), integrand.loadings.matrix
        return SeenDensity(*quadratic, integrand.weights, hazards, integrand.law, ()).at(effects)
    along = integrand.rest.loadings.basis.T @ effects
    of_visits = (marker.log_density(along) for marker in integrand.visits)
    return sum(of_visits, log_density(integrand.rest, effects))
