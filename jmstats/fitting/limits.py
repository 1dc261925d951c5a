"""Find the parameters that lie at a limit (infinity, zero, ±1), and those not identified."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.fitting.driver import Optimum
from jmstats.fitting.identification import (
    aliased_with_baselines,
    inseparable_variances,
    uncompared_coefficients,
)
from jmstats.fitting.score_information import ScoreInformation
from jmstats.fitting.separation import marker_curvature
from jmstats.likelihood.part import Part
from jmstats.likelihood.profile import cox_information
from jmstats.submodels.layout import Layout

NO_INFORMATION = 1e-3  # in events, about a coefficient per standard deviation
_HUGE_ASSOCIATION = 8.0  # log hazard ratio per standard deviation of a random effect
_RESTING = 0.2  # of a coefficient's variance, owed to directions in which the effects do not vary


@dataclass(frozen=True)
class Limits:
    """Positions among the user's parameters."""

    infinite: tuple[int, ...]
    zero: tuple[int, ...]
    dependent: tuple[int, ...]  # the covariances of random effects that determine each other
    unsupported: tuple[int, ...]  # the coefficients that rest on those variances or covariances
    uncompared: tuple[int, ...]  # the coefficients of what never differs within a risk set
    inseparable: tuple[int, ...]  # the variances that the times of the visits cannot tell apart
    unsplit: tuple[int, ...]  # the associations, which depend on how those are split
    flat: tuple[int, ...]  # any others along which the likelihood has no curvature
    n_still: int = 0  # the number of directions in which the random effects do not vary

    @property
    def unidentified(self) -> tuple[int, ...]:
        by_design = (*self.uncompared, *self.inseparable, *self.unsplit)
        return tuple(sorted({*by_design, *self.infinite, *self.unsupported, *self.flat}))


def unidentified(optimum: Optimum) -> tuple[int, ...]:
    """The positions of the user's parameters that have no standard error, by any covariance."""
    return find_limits(optimum).unidentified


def find_limits(optimum: Optimum) -> Limits:
    """Give each parameter that is not identified the first reason that holds for it."""
    if optimum.likelihood.prior is not None:  # which determines whatever the data do not
        return Limits((), (), (), (), (), (), (), ())
    if "limits" not in optimum.memo:
        optimum.memo["limits"] = _limits(optimum)
    return optimum.memo["limits"]  # type: ignore[no-any-return]


def _limits(optimum: Optimum) -> Limits:
    cohort, layout = optimum.cohort, optimum.layout
    explained: set[int] = set()

    def new(positions: Iterable[int]) -> tuple[int, ...]:
        fresh = sorted(set(positions) - explained)
        explained.update(fresh)
        return tuple(fresh)

    with np.errstate(all="ignore"):  # a hazard may overflow at a limit
        runaways = infinite_coefficients(optimum)
        aliased = aliased_with_baselines(cohort, layout) if runaways else ()
        uncompared = new(uncompared_coefficients(cohort, layout) + aliased)
        inseparable = new(inseparable_variances(cohort, layout))
        unsplit = new(layout.places.association.ravel().tolist() if inseparable else ())
        vanished, tied, still = _degenerate_variances(optimum)
        unsupported = new(_resting_on(optimum, still))
        shapes = [j for j in vanished if layout.parameters[j].kind == "shape"]
        infinite = new([*runaways, *shapes])
        zero, dependent = new(vanished), new(tied)
        flat = new(_flat_parameters(optimum))
    by_design = uncompared, inseparable, unsplit
    return Limits(infinite, zero, dependent, unsupported, *by_design, flat, still.shape[1])


def infinite_coefficients(optimum: Optimum) -> tuple[int, ...]:
    """The coefficients and cut points along which the likelihood has gone flat."""
    if optimum.likelihood.prior is not None:
        return ()
    layout = optimum.layout
    shared, frailty = (sizes > _HUGE_ASSOCIATION for sizes in layout.loading_sizes(optimum.point))
    flagged = {*layout.places.loadings[shared].ravel(), *layout.frailty_coefficients[frailty]}
    for cause, hazard_map in enumerate(layout.hazard_maps):
        own, of_baseline = layout.places.of_cause(cause), np.r_[layout.places.baseline[cause]]
        # The metric is at hand, and rules most fits out.
        if np.trace(optimum.metric.inverse[np.ix_(own, own)]) >= 0.2:
            to_user, sds = np.eye(len(own)), np.linalg.norm(np.linalg.inv(hazard_map), axis=0)
            to_user[: len(sds), : len(sds)] = sds[:, None] * hazard_map
            to_user = to_user @ layout.mixing_of(cause)
            flagged.update(own[_without_information(_information(optimum, cause), to_user)])
        if np.trace(optimum.metric.inverse[np.ix_(of_baseline, of_baseline)]) >= 0.2:
            information = _fresh_metric(optimum).of_scores(of_baseline, of_baseline[:0])
            to_user = layout.jacobian(optimum.point)[np.ix_(of_baseline, of_baseline)]
            flagged.update(of_baseline[_without_information(information, to_user)])
    for m in layout.markers_with_nodes:
        flagged.update(_separated(optimum, m))
    for m in layout.runaway_markers(optimum.point):
        flagged.update(_resting_on_marker(layout, m))
    return tuple(sorted(map(int, flagged)))


def _separated(optimum: Optimum, m: int) -> Ints:
    layout = optimum.layout
    own = np.r_[layout.places.fixed[m], layout.places.family[m]]
    linear = ~np.isin(own, layout.places.logged)
    own = own[linear]
    if np.trace(optimum.metric.inverse[np.ix_(own, own)]) < 0.2:
        return own[:0]
    to_user = layout.jacobian(optimum.point)[np.ix_(own, own)]
    to_user /= np.linalg.norm(to_user, axis=1, keepdims=True)
    return own[_without_information(marker_curvature(optimum, m)[np.ix_(linear, linear)], to_user)]


def _resting_on_marker(layout: Layout, m: int) -> Ints:
    """Its own parameters, its entries of Σ, and every association."""
    places, effects = layout.places, np.r_[layout.effects.of_marker[m]]
    entries = np.isin(layout.effects.pairs, effects).any(axis=0)
    own = np.r_[places.fixed[m], places.family[m], places.association.ravel()]
    return np.asarray(np.r_[own, places.factor.start + np.flatnonzero(entries)])


def _without_information(information: Floats, to_user: Floats) -> Bools:
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    sizes = np.abs(to_user @ vectors[:, values < NO_INFORMATION])
    return np.asarray((sizes > 0.05 * sizes.max(axis=0)).any(axis=1))


def _fresh_metric(optimum: Optimum) -> ScoreInformation:
    """A coefficient can run far while the search thinks that it has hardly moved."""
    return ScoreInformation.at(optimum.likelihood, optimum.state, optimum.metric)


def _information(optimum: Optimum, cause: int) -> Floats:
    """About a cause's coefficients and associations, with its baseline profiled out."""
    layout = optimum.layout
    own = layout.places.of_cause(cause)
    if not layout.is_cox_given_effects:
        return _fresh_metric(optimum).of_scores(own, np.r_[layout.places.baseline[cause]])
    curvature = cox_information(optimum.likelihood, optimum.state, cause).curvature
    mixing = layout.mixing_of(cause)
    return np.asarray(mixing.T @ curvature[: len(own), : len(own)] @ mixing)


def _degenerate_variances(optimum: Optimum) -> tuple[list[int], list[int], Floats]:
    """Those at zero, the covariances at ±1, and the directions (q, w) of u that do not move b.

    The first include any shape that no longer matters, and so lies at infinity.
    """
    layout, n_subjects = optimum.layout, optimum.likelihood.n_subjects
    working = layout.split(optimum.point)
    squares, counts, log_variances = optimum.likelihood.total(_variance_sums, optimum.state)
    zero = layout.places.logged[squares < NO_INFORMATION].tolist()
    # An effect's signal is its variance over the noise in one subject's estimate of it. One
    # below about half its own standard error cannot be told from none.
    no_signal = (0.5 / n_subjects) ** 0.5
    precision = np.eye(layout.n_effects)  # of the working b, from a typical subject's visits
    for m, count in enumerate(counts):
        effects, own = layout.effects.of_marker[m], layout.effects.of_family[m]
        precision[effects, effects] *= count / n_subjects * np.exp(-log_variances[m] / count)
        precision[own, own] = count / n_subjects / 2
    if recurrent := layout.structure.recurrent:
        precision[-1, -1] = optimum.cohort.risk_sets[recurrent - 1].n_events / n_subjects

    on_user, root = layout.effect_map, layout.effect_map @ working.factor
    design_precision = np.linalg.inv(on_user @ np.linalg.solve(precision, on_user.T))
    variances = (root**2).sum(axis=1)
    vanished = variances * np.diag(design_precision) < no_signal
    zero += (layout.places.factor.start + np.flatnonzero(vanished)).tolist()
    signals, directions = np.linalg.eigh(working.factor.T @ precision @ working.factor)
    rest = np.flatnonzero(~vanished)
    n_dependent = min(np.sum(signals < no_signal) - vanished.sum(), len(rest) - 1)
    if layout.effects.are_uncorrelated or n_dependent <= 0:
        return zero, [], directions[:, : vanished.sum()]
    standardised = root[rest] / np.sqrt(variances[rest])[:, None]
    null = np.linalg.eigh(standardised @ standardised.T)[1][:, :n_dependent]
    shares = np.linalg.norm(null, axis=1)
    involved = rest[shares >= min(0.1, np.sort(shares)[-2])]
    rows, columns = layout.effects.pairs
    pairs = (rows != columns) & np.isin(rows, involved) & np.isin(columns, involved)
    dependent = (layout.places.factor.start + np.flatnonzero(pairs)).tolist()
    return zero, dependent, directions[:, : vanished.sum() + n_dependent]


def _variance_sums(part: Part) -> tuple[Floats, Floats, Floats]:
    """The squared scores of the logged parameters; each marker's measurements and log variances."""
    layout, markers = part.layout, part.cohort.markers
    counts = np.array([marker.counts.sum() for marker in markers])
    own = zip(layout.families, markers, part.values.family, counts, strict=True)
    logs = [n and n * family.log_variance(marker, values) for family, marker, values, n in own]
    return (part.posteriors.scores[layout.places.logged] ** 2).sum(axis=1), counts, np.array(logs)


def _resting_on(optimum: Optimum, still: Floats) -> list[int]:
    """The hazards' coefficients that only the directions `still` (q, w) of u could determine.

    Each is a ratio whose denominator cannot be told from zero, so no interval of finite length
    holds for it.
    """
    likelihood, layout = optimum.likelihood, optimum.layout
    cohort, working = likelihood.cohort, layout.split(optimum.point)
    shared, flagged = layout.effects.shared, []
    if (still[-1] ** 2).sum() > 0.5:
        flagged = layout.frailty_coefficients.tolist()
    if not still.size or not layout.association_labels:
        return flagged
    if layout.places.loadings.size:
        to_user = np.linalg.inv((layout.effect_map @ working.factor)[shared, shared]).T
        shares = ((to_user @ still[shared]) ** 2).sum(axis=1) / (to_user**2).sum(axis=1)
        return [*flagged, *layout.places.loadings[:, shares > _RESTING].ravel().tolist()]
    left, sds, right = np.linalg.svd(working.factor)  # lifted clear of rounding
    working = replace(working, factor=left * np.maximum(sds, 1e-4) @ right)
    for cause, hazard_map in enumerate(layout.hazard_maps):
        own, first = layout.places.of_cause(cause), len(hazard_map)
        features = islice(likelihood.covariates(working, cause), len(own) - first)
        loadings = np.array([feature.loadings @ still for feature in features])
        events = np.asarray(cohort.interpolation[cause]) @ cohort.risk_sets[cause].events
        mixing = layout.mixing_of(cause)
        owed = np.einsum("j,ajw,bjw->ab", events, loadings, loadings)
        owed = mixing.T @ np.pad(owed, (first, 0)) @ mixing
        curvature = np.nan_to_num(_information(optimum, cause) + owed)
        to_user = np.eye(len(own))
        to_user[:first, :first] = layout.hazard_maps[cause]
        to_user = to_user @ mixing
        spread = to_user @ np.linalg.pinv(curvature, hermitian=True)
        on_still = (spread @ owed * spread).sum(axis=1)
        flagged += own[on_still > _RESTING * (spread * to_user).sum(axis=1)].tolist()
    return flagged


def _flat_parameters(optimum: Optimum) -> list[int]:
    """Those whose variance comes from directions without curvature, if that was measured."""
    if optimum.curvature is None:
        return []
    values, vectors = np.linalg.eigh(optimum.curvature.information)
    loadings = optimum.layout.jacobian(optimum.point) @ vectors
    flat = values < NO_INFORMATION
    variances = loadings**2 / np.maximum(values, NO_INFORMATION / 10)
    return list(np.flatnonzero(variances @ flat > variances @ ~flat).tolist())
