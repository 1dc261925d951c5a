"""Find the parameters that the design of a study leaves undetermined, whatever was measured."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.scans import accrued
from jmstats.cohort.windows import Role
from jmstats.common.arrays import Floats
from jmstats.submodels.baselines import Baseline, free_causes
from jmstats.submodels.layout import Layout

_GLANCE = 500  # rows or subjects looked at first, which settle nearly every study
_ROUNDING = 1e-10  # an eigenvalue of a matrix whose diagonal is about 1
_INVOLVED = 1e-5  # a parameter's share in a direction that is not determined


def compared_events(cohort: Cohort, cause: int) -> int:
    """Count a cause's events, less those at which nobody else was at risk."""
    sets = cohort.risk_sets[cause]
    # Without late entry only the very last could be such. A parametric hazard needs no others.
    if sets.since is None or cause not in free_causes(cohort):
        return sets.n_events
    (at_risk,) = cohort.sum_over_risk_sets(cause, [cohort.map(_ones)])
    return int(sets.events @ (at_risk > 1.5))


def _ones(part: Cohort) -> Floats:
    return part.while_seen(np.ones((1, len(part.exit))))


def uncompared_coefficients(cohort: Cohort, layout: Layout) -> tuple[int, ...]:
    """The hazards' coefficients of what never differs within a free baseline's risk sets."""
    flagged: list[int] = []
    for cause in free_causes(cohort):
        hazard, sets = cohort.hazards[cause], cohort.risk_sets[cause]
        if not any(cohort.each(_differ_at_first_event, cause)):
            values, vectors = np.linalg.eigh(_variance_in_risk_sets(cohort, cause))
            sds = np.linalg.norm(np.linalg.inv(hazard.coefficient_map), axis=0)
            moves = sds[:, None] * hazard.coefficient_map @ vectors[:, values < _ROUNDING]
            flagged += np.r_[layout.places.hazard[cause]][
                (np.abs(moves) > _INVOLVED).any(1)
            ].tolist()
        if sets.since is not None and not compared_events(cohort, cause):
            flagged += layout.places.association[cause].tolist()
    return tuple(sorted(flagged))


def aliased_with_baselines(cohort: Cohort, layout: Layout) -> tuple[int, ...]:
    """The coefficients that a parametric baseline can stand in for, and its own that would."""
    flagged: list[int] = []
    for baseline in (baseline for baseline in layout.baselines if not baseline.is_free):
        k, values = baseline.cause, baseline.start(cohort, cohort.map(_ones))
        products = cohort.total(_crude_score_products, baseline, values)
        scale = np.maximum(np.diag(products), _ROUNDING) ** -0.5
        sizes, vectors = np.linalg.eigh(products * scale * scale[:, None])
        own = np.r_[layout.places.hazard[k], layout.places.baseline[k]]
        point = np.zeros(layout.size)
        point[layout.places.factor] = np.eye(layout.n_effects)[layout.effects.pairs]
        point[layout.places.baseline[k]] = values
        to_user = layout.jacobian(point)[np.ix_(own, own)] * scale
        moves = to_user @ vectors[:, sizes < _ROUNDING] / np.linalg.norm(to_user, axis=1)[:, None]
        flagged += own[(np.abs(moves) > _INVOLVED).any(axis=1)].tolist()
    return tuple(flagged)


def _crude_score_products(part: Cohort, baseline: Baseline, values: Floats) -> Floats:
    """Of the rows' scores for a cause's covariates and baseline, at coefficients of 0."""
    accrual = baseline.on(part, values)(slice(None))
    ended = part.while_seen((part.ending == baseline.cause + 1).astype(float))
    at_risk = part.while_seen(np.ones(accrual.exposure.shape))
    if part.role is not None:  # an inexact event tells of its interval's mean hazard
        within = part.role == Role.WITHIN
        at_risk[:, within] = -1 / accrual.exposure[:, within].sum(axis=0)
    excess = ended - (accrual.exposure * at_risk).sum(axis=0)
    covariates = part.hazards[baseline.cause].covariates
    scores = np.vstack([covariates * excess, accrual.at_events(at_risk, ended)[1]])
    return np.asarray(scores @ scores.T)


def _differ_at_first_event(part: Cohort, cause: int) -> bool:
    hazard, sets = part.hazards[cause], part.risk_sets[cause]
    rows = np.arange(0, len(sets.upto), len(sets.upto) // _GLANCE + 1)
    at_risk = (sets.upto[rows] > 0) & (True if sets.since is None else sets.since[rows] == 0)
    covariates = hazard.covariates[:, rows[at_risk]]
    covariates = covariates - covariates[:, :1]
    return bool(np.all(np.linalg.eigvalsh(covariates @ covariates.T) > 1e-4))


def _variance_in_risk_sets(cohort: Cohort, cause: int) -> Floats:
    """The variance (r, r) of a cause's covariates among those at risk, averaged over the events."""

    def second_moments(part: Cohort, totals: Floats) -> Floats:
        covariates = part.while_seen(part.hazards[cause].covariates)
        return (covariates * accrued(totals, part.risk_sets[cause]).sum(axis=0)) @ covariates.T

    columns = cohort.map(
        lambda part: [_ones(part), *part.while_seen(part.hazards[cause].covariates)[:, None]]
    )
    (at_risk, *sums), sets = cohort.sum_over_risk_sets(cause, columns), cohort.risk_sets[cause]
    means = np.array(sums) / at_risk
    moments = cohort.total(second_moments, cohort.running(cause, sets.events / at_risk))
    return (moments - (means * sets.events) @ means.T) / sets.n_events


def inseparable_variances(cohort: Cohort, layout: Layout) -> tuple[int, ...]:
    """The variances that can change together and leave every subject's ZΣZ' + σ²I as it is.

    That happens with one visit each, or with a random slope and the same two times for all. Under
    another family the split would rest on the shapes of the distributions alone.
    """
    rows, columns = layout.effects.pairs
    entries = np.flatnonzero(rows < layout.effects.of_marker[-1].stop)  # of the markers' effects
    rows, columns = rows[entries], columns[entries]
    noisy = np.flatnonzero([family.has_own_noise for family in layout.families])
    for stride in (cohort.n_subjects // _GLANCE + 1, 1):
        gram = cohort.total(_variance_gram, layout, stride)
        kept = np.r_[entries, len(layout.effects.pairs[0]) + noisy]
        gram = gram[np.ix_(kept, kept)]
        scale = np.maximum(np.diag(gram), _ROUNDING * gram.max()) ** -0.5
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        if values[0] > _ROUNDING:
            return ()
    to_user = layout.effect_map / np.linalg.norm(layout.effect_map, axis=1, keepdims=True)
    flagged = np.zeros(layout.size, bool)
    for null in (scale[:, None] * vectors[:, values <= _ROUNDING]).T:
        null = null / np.abs(null).max()
        change = np.zeros(to_user.shape)
        change[rows, columns] = null[: len(entries)]
        change = to_user @ (change + change.T) @ to_user.T
        flagged[layout.places.factor] |= np.abs(change[layout.effects.pairs]) > _INVOLVED
        for m, share in zip(noisy, null[len(entries) :], strict=True):
            flagged[layout.places.family[m]] |= abs(share) > _INVOLVED
            # Where the link fixes the noise, the split sets the scale of the linear predictor.
            if layout.families[m].has_latent_scale and abs(share) > _INVOLVED:
                flagged[layout.places.fixed[m]] = True
    return tuple(np.flatnonzero(flagged).tolist())


def _variance_gram(cohort: Cohort, layout: Layout, stride: int) -> Floats:
    """Σ tr(V V*) over subjects, for the changes V of their covariance by Σ's entries, then σ²."""
    products = [marker.products[:, :, ::stride] for marker in cohort.markers]
    place = np.zeros((layout.n_effects,) * 2, np.intp)  # of each entry of Z'Z in `cross`
    cross = [np.zeros(products[0].shape[2])]
    rows, columns = layout.effects.pairs
    with_residual = np.zeros((len(products), len(rows)))
    for m, effects in enumerate(layout.effects.of_marker):
        on_basis = cohort.markers[m].random_on_basis.T
        own = np.tensordot(on_basis, on_basis @ products[m], 1)
        place[effects, effects] = len(cross) + np.arange(len(own) ** 2).reshape(own.shape[:2])
        cross += list(own.reshape(len(own) ** 2, -1))
        totals = np.zeros(place.shape)
        totals[effects, effects] = own.sum(axis=2)
        with_residual[m] = 2 * totals[rows, columns]
    sums = np.array(cross) @ np.transpose(cross)
    gram = sums[place[np.ix_(rows, rows)], place[np.ix_(columns, columns)]]
    gram += sums[place[np.ix_(rows, columns)], place[np.ix_(columns, rows)]]
    counts = np.diag([own[0, 0].sum() for own in products])
    return np.block([[2 * gram, with_residual.T], [with_residual, counts]])
