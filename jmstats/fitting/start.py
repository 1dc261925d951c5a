"""Points to start a fit from."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import solve
from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Likelihood
from jmstats.parallel import pooling
from jmstats.submodels.baselines import free_causes, split_jumps
from jmstats.submodels.layout import Layout


def neutral_parameters(likelihood: Likelihood) -> Floats:
    """Least-squares β, no effect on the hazards, and each family's own start."""
    layout, effects = likelihood.layout, likelihood.layout.effects
    parameters, sds = np.zeros(layout.size), np.full(layout.n_effects, 0.5)
    for m, marker in enumerate(likelihood.cohort.markers):
        own, sds[effects.of_marker[m]] = layout.families[m].start(marker)
        parameters[layout.places.family[m]] = own
    parameters[layout.places.factor] = np.diag(sds[effects.order])[effects.pairs]
    for k, part in enumerate(layout.places.baseline):
        if part.stop:
            parameters[part] = _crude_baseline(likelihood.cohort, layout, parameters, k)
    return parameters


def _crude_baseline(cohort: Cohort, layout: Layout, parameters: Floats, cause: int) -> Floats:
    """Estimate it as if the random effects had no part in the hazards."""
    predictor = cohort.hazards[cause].predictor(parameters[layout.places.hazard[cause]])
    return layout.baseline.start(cohort, cause, np.exp(np.clip(predictor[None], -30, 30)))


def with_baselines(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Complete working parameters to a point."""
    cohort, layout = likelihood.cohort, likelihood.layout
    crude = (_crude_baseline(cohort, layout, parameters, k) for k in free_causes(cohort))
    return np.concatenate([parameters, *crude])


def with_matching_baselines(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Complete them by Breslow's estimate, with the random effects where the markers put them.

    Under a strong association, a baseline that ignored those would overflow some hazards.
    """
    cohort, association, found = likelihood.cohort, likelihood.association(parameters), []
    rows, values = cohort.rows_by_subject, association.values
    with np.errstate(all="ignore"):
        precision, linear = likelihood.markers(values).quadratic()
        own = association.loadings @ solve(precision + np.eye(len(linear))[:, :, None], linear)[0]
        own = association.log_relative_hazard(rows.repeat(own), slice(None), rows)
        for k in free_causes(cohort):
            relative = np.exp(cohort.hazards[k].predictor(values.hazard[k]) + own[k])
            found.append(likelihood.layout.baseline.start(cohort, k, relative))
    return np.concatenate([parameters, *found])


def carry_over(point: Floats, source: Cohort, target: Likelihood) -> Floats:
    """Move a point to other subjects in the same working units, who have other event times.

    The random effects change the crude baseline by a factor that is smooth in time.
    """
    layout = target.layout
    moved = with_baselines(target, point[: layout.size])
    span = 2 * np.abs(np.concatenate([source.exit, target.cohort.exit])).max() + 1
    for k, log_jumps in split_jumps(moved, target.cohort).items():
        old, new = source.risk_sets[k], target.cohort.risk_sets[k]
        with pooling.within(None):  # the source is whole, even if the target is a part
            factor = split_jumps(point, source)[k] - _crude_baseline(source, layout, point, k)
        log_jumps += np.interp(new.stratum * span + new.time, old.stratum * span + old.time, factor)
    return moved
