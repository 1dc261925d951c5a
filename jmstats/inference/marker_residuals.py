"""The markers' fitted values and residuals, in the order of their rows and the user's units."""

from __future__ import annotations

import zlib

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Floats, Held
from jmstats.fitting.driver import Optimum
from jmstats.inference.residuals import effect_means, in_study_order
from jmstats.integration.draws import posterior_draws
from jmstats.likelihood.hazards import BlockHazards, prepared_baselines
from jmstats.likelihood.part import Part, subject_blocks
from jmstats.submodels.families import mixtures
from jmstats.submodels.families.special import scipy_special
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values


def mean_effects(optimum: Optimum) -> Held:
    """E[b] (q, n)."""
    return optimum.likelihood.map(effect_means, optimum.state)


def effect_draws(optimum: Optimum, entropy: int) -> Held:
    """One draw of b (q, n) from each subject's posterior."""
    baselines = optimum.layout.baselines_for_parts(optimum.cohort, optimum.point)
    return optimum.likelihood.map(_effect_draws, optimum.state, baselines, entropy)


def _effect_draws(part: Part, given: list[Floats], entropy: int) -> Floats:
    baselines, posteriors = prepared_baselines(part, given), part.posteriors
    rng, drawn = _generator(entropy, part.cohort.exit), np.empty(posteriors.mean.shape)
    for block in subject_blocks(part.cohort, part.layout):
        terms = BlockHazards(part, baselines, block).terms()
        integrand = part.markers(part.values, block).integrand(terms)
        moments = posteriors.mean[:, block], posteriors.covariance[:, :, block]
        drawn[:, block] = posterior_draws(integrand, *moments, rng)
    return in_study_order(part.cohort, part.layout.user_values(part.parameters).factor @ drawn)


def _generator(entropy: int, *data: Floats | None) -> np.random.Generator:
    """A stream of its own for each part of the data, which need not know of the others."""
    words = [zlib.crc32(np.ascontiguousarray(own).data) for own in data if own is not None]
    return np.random.default_rng([entropy, *words])


def marker_fit(
    model: Submodels, values: Values, m: int, rows: MarkerRows, effects: Floats | None
) -> tuple[Floats, Floats]:
    """A marker's fitted values and the variances about them, each (N,).

    They are those at each subject's `effects` (q, n), and without any those of the population.
    """
    family = model.families[m]
    if effects is None:
        return mixtures.moments(family, *model.population_law(values, m, rows.occasions))
    eta, extra = model.marker_law(values, m, rows.occasions, effects.take(rows.subject, axis=1))
    return family.mean(eta, extra), family.variance(eta, extra)


def subject_fit(optimum: Optimum, m: int, rows: MarkerRows) -> tuple[Floats, Floats]:
    """`marker_fit` at each subject's E[b], for a cohort in memory."""
    layout = optimum.layout
    return marker_fit(layout, layout.user_values(optimum.point), m, rows, mean_effects(optimum))


def quantile_residuals(
    model: Submodels, values: Values, m: int, rows: MarkerRows, drawn: Floats, entropy: int
) -> Floats:
    """Dunn and Smyth's (1996) residuals (N,), at effects `drawn` (q, n) from the posteriors.

    Under the model such a draw is as good as the true effects, so they are independent and standard
    normal. At E[b] they would be too narrow.
    """
    family, y = model.families[m], rows.response
    eta, extra = model.marker_law(values, m, rows.occasions, drawn.take(rows.subject, axis=1))
    share = _generator(entropy + m, y, rows.time).uniform(size=len(y))
    atom, ndtri = family.atom(y, eta, extra), scipy_special().ndtri
    # The smaller tail keeps its digits.
    below = np.maximum(family.tail(y, eta, extra, False) + share * atom, 1e-300)
    above = np.maximum(family.tail(y, eta, extra, True) + (1 - share) * atom, 1e-300)
    return np.asarray(ndtri(np.minimum(below, above)) * np.where(below < above, 1.0, -1.0))
