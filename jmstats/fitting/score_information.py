"""An estimate of the information about all parameters, the baselines included.

It scales the quasi-Newton steps, and measures distances in standard errors. The parameters are
tied to the baselines' smooth shapes, so for those together it is the outer product of the
subjects' scores. What is rough in a baseline is nearly independent of the rest, and has the
information of the complete data: the number of events at each time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmstats.cohort.risk_sets import RiskSets
from jmstats.common.algebra import apply, mix, product, transpose
from jmstats.common.arrays import Floats, Ints, consecutive
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.part import Part
from jmstats.likelihood.profile import shape_scores, stacked
from jmstats.submodels.baselines import free_causes

_MOST_SHAPES = 6
_EVENTS_PER_SHAPE = 15
_NEARLY_SINGULAR = 0.1  # the least standard deviation of the working b


def rank_polynomials(stratum: Ints, events: Floats | Ints, size: int) -> Floats:
    """Legendre polynomials (size, E) in the share of its stratum's events before each time."""
    totals = np.bincount(stratum, events, minlength=1)
    before = np.cumsum(events) - events / 2 - (np.cumsum(totals) - totals)[stratum]
    return np.polynomial.legendre.legvander(2 * before / totals[stratum] - 1, size - 1).T


@dataclass(frozen=True)
class BaselineDirections:
    """Smooth changes of one cause's log jumps, orthonormal under the event counts."""

    values: Floats  # (M, E)
    on_polynomials: Floats  # (M, size) values = on_polynomials @ rank_polynomials
    events: Floats  # (E,)

    @classmethod
    def of(cls, sets: RiskSets) -> BaselineDirections:
        wanted = 1 + sets.n_events // _EVENTS_PER_SHAPE
        n_times = np.bincount(sets.stratum, minlength=1)
        size = min(_MOST_SHAPES, wanted, int(n_times.max()))
        polynomials = rank_polynomials(sets.stratum, sets.events, size)
        values, vectors = np.linalg.eigh((polynomials * sets.events) @ polynomials.T)
        kept = values > 1e-8 * values[-1]
        on_polynomials = (vectors[:, kept] / np.sqrt(values[kept])).T
        return cls(on_polynomials @ polynomials, on_polynomials, sets.events)


def _curvature_at_limit(likelihood: Likelihood, state: Evaluation) -> Floats | float:
    """The information about L that its scores lack where Σ is nearly singular.

    A column of L at zero has no score. Yet if the likelihood falls as Σ grows, with gradient G,
    it has the curvature 2G there. The markers supply nearly all of G.
    """
    layout = likelihood.layout
    working = layout.split(state.point)
    if layout.effects.n_of_families or np.linalg.svd(working.factor)[1][-1] > _NEARLY_SINGULAR:
        return 0.0
    values, vectors = np.linalg.eigh(np.nan_to_num(likelihood.total(_fall_with_variance, state)))
    rows, columns = layout.effects.free
    concave = (vectors * np.maximum(values, 0.0)) @ vectors.T
    return np.asarray(concave[np.ix_(rows, rows)] * (columns == columns[:, None]))


def _fall_with_variance(part: Part) -> Floats:
    """2G (q, q), from the markers alone."""
    posteriors = part.posteriors
    on_effects = replace(part.values, factor=np.eye(part.layout.n_effects))
    precision, linear = part.markers(on_effects).quadratic(part.values.factor @ posteriors.mean)
    pull = transpose(mix(part.values.factor.T, precision))  # Z'WZ L
    residual = linear - apply(pull, posteriors.mean)
    spread = np.tensordot(product(pull, posteriors.covariance), pull, ([1, 2], [1, 2]))
    return precision.sum(axis=2) - residual @ residual.T - spread


def _score_products(part: Part, along: list[Any]) -> Floats:
    """The sums of products of 1, the parameters' scores and those `along` the shapes."""

    def block_sums(block: slice) -> Floats:
        ones = np.ones((1, block.stop - block.start))
        joined = stacked(along, block, ones, part.posteriors.scores[:, block])
        return joined @ joined.T

    return part.sum_over_blocks(block_sums)


@dataclass(frozen=True)
class ScoreInformation:
    shapes: tuple[BaselineDirections, ...]  # by free baseline
    information: Floats  # of the P parameters and the shapes' coefficients
    inverse: Floats
    padding: Floats  # what was added to the diagonal to keep the steps short

    @classmethod
    def at(
        cls, likelihood: Likelihood, state: Evaluation, like: ScoreInformation | None = None
    ) -> ScoreInformation:
        """Estimate it from a pass made with `posteriors`, with the shapes of `like` if given."""
        sets = [likelihood.cohort.risk_sets[k] for k in free_causes(likelihood.cohort)]
        shapes = like.shapes if like else list(likelihood.mapper(BaselineDirections.of, sets))
        along = shape_scores(likelihood, state, [own.values for own in shapes])
        sums = likelihood.total(_score_products, state, along)
        information = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / likelihood.n_subjects

        # Few subjects give a noisy or singular matrix, and a parameter at a limit has no score.
        size = len(information)
        floor = np.where(np.arange(size) < likelihood.layout.size, 0.5, 0.01)
        shrinkage = min(1.0, (size / likelihood.n_subjects) ** 2)
        padding = shrinkage * np.diag(information) + floor
        information += np.diag(padding)
        factor = likelihood.layout.places.factor
        information[factor, factor] += _curvature_at_limit(likelihood, state)
        if likelihood.prior is not None:
            own = slice(likelihood.layout.size)
            information[own, own] += likelihood.prior.information(state.point)
        return cls(tuple(shapes), information, np.linalg.inv(information), padding)

    def of_scores(self, places: Ints, others: Ints) -> Floats:
        """The scores' own information on some parameters, with `others` and the shapes profiled."""
        size = len(self.information) - sum(len(shapes.values) for shapes in self.shapes)
        rest, products = np.r_[others, size : len(self.information)], self.information.copy()
        products[places, places] -= self.padding[places]
        products[rest, rest] -= (1 - 1e-6) * self.padding[rest]
        across = products[np.ix_(places, rest)]
        explained = across @ np.linalg.solve(products[np.ix_(rest, rest)], across.T)
        return np.asarray(products[np.ix_(places, places)] - explained)

    def given_parameters(self) -> ScoreInformation:
        """The metric whose `solve` moves the baselines alone."""
        size = len(self.information) - sum(len(shapes.values) for shapes in self.shapes)
        inverse = np.zeros(self.inverse.shape)
        inverse[size:, size:] = np.linalg.inv(self.information[size:, size:])
        return replace(self, inverse=inverse)

    def _split(self, vector: Floats) -> tuple[Floats, list[tuple[BaselineDirections, Floats]]]:
        """A point's parameters, and each baseline's log jumps with its shapes."""
        sizes = [len(shapes.events) for shapes in self.shapes]
        places = consecutive([vector.shape[-1] - sum(sizes), *sizes])
        parameters, *parts = (vector[..., place] for place in places)
        return parameters, list(zip(self.shapes, parts, strict=True))

    def solve(self, gradient: Floats) -> Floats:
        """Multiply a gradient, or each row of several, by the inverse of the information."""
        head, parts = self._split(gradient)
        smooth = np.concatenate([head, *(part @ s.values.T for s, part in parts)], axis=-1)
        solved, size, step = smooth @ self.inverse.T, head.shape[-1], np.empty(gradient.shape)
        step[..., :size] = solved[..., :size]
        places = consecutive([len(shapes.values) for shapes in self.shapes], size)
        for (shapes, part), (_, own), place in zip(
            parts, self._split(step)[1], places, strict=True
        ):
            np.divide(part, shapes.events, out=own)
            # Dividing by the counts treats the smooth part too, so take that out again.
            own += (solved - smooth)[..., place] @ shapes.values
        return step

    def length(self, step: Floats, *, padded: bool = True) -> float:
        """The length of a step in standard errors. No one estimate moves by more."""
        head, parts = self._split(step)
        smooth, rough = [head], 0.0
        for shapes, part in parts:
            weighted = part * shapes.events
            smooth.append(shapes.values @ weighted)
            rough += float(weighted @ part - smooth[-1] @ smooth[-1])
        joined = np.concatenate(smooth)
        smooth_square = joined @ self.information @ joined
        if not padded:
            smooth_square -= self.padding @ joined**2
        return float(np.sqrt(max(smooth_square + rough, 0.0)))
