"""Points to start a fit from."""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.compiled import exp
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.part import Part
from jmstats.submodels.baselines import free_causes, split_jumps
from jmstats.submodels.families.base import Family
from jmstats.submodels.layout import Layout


def neutral_parameters(likelihood: Likelihood) -> Floats:
    """Least-squares β, no effect on the hazards, and each family's own start."""
    layout, effects = likelihood.layout, likelihood.layout.effects
    parameters, sds = np.zeros(layout.size), np.full(layout.n_effects, 0.5)
    for m, (family, own) in enumerate(zip(layout.families, layout.places.family, strict=True)):
        starts = likelihood.cohort.each(_family_start, family, m)
        parameters[own], sds[effects.of_marker[m]] = max(starts, key=lambda start: start[0])[1]
    parameters[layout.places.factor] = np.diag(sds[effects.order])[effects.pairs]
    for k, part in enumerate(layout.places.baseline):
        if part.stop:
            parameters[part] = _crude_baseline(likelihood.cohort, layout, parameters, k)
    return parameters


def _family_start(part: Cohort, family: Family, m: int) -> tuple[float, Any]:
    """With the number of measurements behind it. The part that has most gives the start."""
    count = part.markers[m].counts.sum()
    return count, count and family.start(part.markers[m])


def _crude_baseline(cohort: Cohort, layout: Layout, parameters: Floats, cause: int) -> Floats:
    """Estimate it as if the random effects had no part in the hazards."""
    coefficients = parameters[layout.places.hazard[cause]]
    predictor = cohort.map(lambda part: part.hazards[cause].predictor(coefficients)[None])
    relative = cohort.map(lambda _, values: exp(np.clip(values, -30, 30)), predictor)
    return layout.baselines[cause].start(cohort, relative)


def with_baselines(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Complete working parameters to a point."""
    cohort, layout = likelihood.cohort, likelihood.layout
    crude = (_crude_baseline(cohort, layout, parameters, k) for k in free_causes(cohort))
    return np.concatenate([parameters, *crude])


def with_matching_baselines(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Complete them by Breslow's estimate, with the random effects where the markers put them.

    Under a strong association, a baseline that ignored those would overflow some hazards.
    """
    cohort, baselines = likelihood.cohort, likelihood.layout.baselines
    with np.errstate(all="ignore"):
        relative = cohort.keep(likelihood.map(_hazards_given_markers, parameters))
        return np.concatenate(
            [parameters, *(baselines[k].start(cohort, relative[k]) for k in free_causes(cohort))]
        )


def _hazards_given_markers(part: Part) -> list[Floats]:
    rows, association, values = part.cohort.rows_by_subject, part.association, part.values
    levels = association.effects(part.rows).at(part.markers(values).modes())
    levels = association.log_relative_hazard(rows.repeat(levels))
    causes = zip(part.cohort.hazards, values.hazard, levels, strict=True)
    return [np.exp(hazard.predictor(gamma) + level) for hazard, gamma, level in causes]


def carry_over(point: Floats, source: Cohort, target: Likelihood) -> Floats:
    """Move a point to other subjects in the same working units, who have other event times.

    The random effects change the crude baseline by a factor that is smooth in time.
    """
    layout = target.layout
    every = (*source.risk_sets, *target.cohort.risk_sets)
    span = 2 * max(np.abs(sets.time).max() for sets in every) + 1

    def log_jumps(k: int) -> Floats:
        old, new = source.risk_sets[k], target.cohort.risk_sets[k]
        factor = split_jumps(point, source)[k] - _crude_baseline(source, layout, point, k)
        moved = np.interp(new.stratum * span + new.time, old.stratum * span + old.time, factor)
        return np.asarray(moved + _crude_baseline(target.cohort, layout, point, k))

    return np.concatenate([point[: layout.size], *target.mapper(log_jumps, free_causes(source))])
