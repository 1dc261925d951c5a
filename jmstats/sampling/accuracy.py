"""Keep the frozen likelihood close to the true one over the whole posterior, and not only its mode.

An error whose SD over the posterior is e moves no posterior mean by more than e of its SD.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.fitting.grids import Refiner
from jmstats.likelihood.evaluation import Likelihood
from jmstats.sampling.target import Target

N_CHECKED = 16  # draws
_MOST_REFINEMENTS = 5


def allowed_error(target: Target) -> float:
    """That of quasi-random points has no direction, and so is shared among the parameters."""
    likelihood = target.likelihood
    return max(0.05, 0.025 * likelihood.layout.size**0.5 * likelihood.rule.is_noisy)


def _finer(target: Target, refine: Refiner | None) -> list[tuple[Likelihood, Likelihood]]:
    """For the nodes and for the grid of times: one step finer, and one to judge by."""
    likelihood, orders, found = target.likelihood, target.reference.orders, []
    if (rule := likelihood.rule.finer(orders)) and rule is not likelihood.rule:
        found.append((likelihood.with_rule(rule), likelihood.with_rule(rule.finer(orders) or rule)))
    designs = likelihood.cohort.association_designs
    if (
        refine
        and designs
        and not designs.grid.is_too_fine
        and (cohort := refine(likelihood.cohort))
    ):
        found.append((replace(likelihood, cohort=cohort),) * 2)
    return found


def errors(
    target: Target, refine: Refiner | None, points: Sequence[Floats]
) -> list[tuple[float, Likelihood]]:
    """The SD of each source of error over some draws, with the likelihood that lessens it."""
    own, found = np.array([target.evaluate(point).llf for point in points]), []
    for finer, judge in _finer(target, refine):
        adapt = judge.rule is not target.likelihood.rule
        gaps = own - [judge.evaluate(point, target.reference, adapt=adapt).llf for point in points]
        gaps = gaps[np.isfinite(gaps)]
        found.append((float(gaps.std()) if len(gaps) else np.inf, finer))
    return found


def accurate(target: Target, refine: Refiner | None, points: Sequence[Floats]) -> Target:
    for _ in range(_MOST_REFINEMENTS):
        found = errors(target, refine, points)
        error, finer = max(found, key=lambda pair: pair[0], default=(0.0, target.likelihood))
        if error <= allowed_error(target):
            break
        target = target.under(finer)
    return target
