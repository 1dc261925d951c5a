"""Points to start a fit from."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import solve
from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.markers import Markers
from jmstats.parallel import pooling
from jmstats.submodels.associations import make_link
from jmstats.submodels.layout import Layout, split_jumps
from jmstats.submodels.scans import sum_over_risk_sets


def neutral_parameters(likelihood: Likelihood) -> Floats:
    """Least-squares β, no effect on the hazards, and the variance split by a moment estimate."""
    layout = likelihood.layout
    parameters = np.zeros(layout.size)
    deviations = np.full(layout.n_effects, 0.5)
    for marker, scale, effects in zip(
        likelihood.cohort.markers, layout.scale, layout.effects, strict=True
    ):
        # The share of the residuals' unit variance that lies within subjects.
        counts, sums = marker.products[0, 0], marker.products[0, -1]
        within = marker.products[-1, -1].sum() - (sums**2 / np.maximum(counts, 1)).sum()
        within = np.clip((within + 0.5) / (np.maximum(counts - 1, 0).sum() + 1), 1e-8, 0.9)
        n_others = effects.stop - effects.start - 1
        noise = within / 2 if n_others else within
        deviations[effects] = np.sqrt([1 - within] + [noise / max(n_others, 1)] * n_others)
        on_design = 1.0 if marker.variance is None else marker.variance.design.mean(axis=1)
        parameters[scale] = np.log(noise) * on_design
    parameters[layout.factor] = np.diag(deviations)[layout.free]
    return parameters


def _crude_log_jumps(cohort: Cohort, layout: Layout, parameters: Floats) -> list[Floats]:
    """Breslow's estimate, as if the random effects had no part in the hazards."""
    found = []
    for sets, hazard, part in zip(cohort.risk_sets, cohort.hazards, layout.hazard, strict=True):
        risk = np.exp(np.clip(hazard.predictor(parameters[part]), -30, 30))
        risk_set_sums = np.maximum(sum_over_risk_sets(risk[None], sets, None), risk.min())
        found.append(np.log(sets.events / risk_set_sums))
    return found


def with_baselines(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Complete working parameters to a point."""
    crude = _crude_log_jumps(likelihood.cohort, likelihood.layout, parameters)
    return np.concatenate([parameters, *crude])


def with_matching_baselines(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Complete them by Breslow's estimate, with the random effects where the markers put them.

    Under a strong association, a baseline that ignored those would overflow some hazards.
    """
    cohort, layout = likelihood.cohort, likelihood.layout
    working, everyone = layout.split(parameters), slice(0, cohort.n_subjects)
    link, found = make_link(cohort, layout, working), []
    with np.errstate(all="ignore"):
        quadratic = Markers(cohort.markers, everyone, layout, working).quadratic()
        identity = np.eye(layout.n_effects)[:, :, None]
        own = link.loadings @ solve(quadratic.precision + identity, quadratic.linear)[0]
        if (level := link.level(everyone)) is not None:
            own += level
        for k, (sets, hazard) in enumerate(zip(cohort.risk_sets, cohort.hazards, strict=True)):
            risk = np.exp(
                hazard.predictor(working.hazard[k]) + cohort.rows_by_subject.repeat(own[k])
            )
            risk_set_sums = np.abs(sum_over_risk_sets(risk, sets, cohort.interpolation[k]))
            found.append(np.log(sets.events / np.maximum(risk_set_sums, risk.min(initial=np.inf))))
    return np.concatenate([parameters, *found])


def carry_over(point: Floats, source: Cohort, target: Likelihood) -> Floats:
    """Move a point to other subjects in the same working units, who have other event times.

    The random effects change the crude baseline by a factor that is smooth in time.
    """
    layout = target.layout
    moved = with_baselines(target, point[: layout.size])
    with pooling.within(None):  # the source is whole, even if the target is a part
        crude = _crude_log_jumps(source, layout, point)
    span = 2 * np.abs(np.concatenate([source.exit, target.cohort.exit])).max() + 1
    for k, log_jumps in enumerate(split_jumps(moved, target.cohort)):
        old, new = source.risk_sets[k], target.cohort.risk_sets[k]
        factor = split_jumps(point, source)[k] - crude[k]
        log_jumps += np.interp(new.stratum * span + new.time, old.stratum * span + old.time, factor)
    return moved
