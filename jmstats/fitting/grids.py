"""Keep the grid of times fine enough for the hazards, which steepen as the association grows.

The first grid follows the designs, but what is interpolated is exp(α m(t)). Where a polynomial
cannot follow that, sums of hazards are wrong or negative, and the search loses its way.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.fitting.driver import Regrid
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.submodels.baselines import Baseline

_STEEP = 0.01  # about the standard errors by which a panel's error could move the estimates
_MOST_HALVINGS = 6


class Refiner(Protocol):
    """Gives a cohort with some panels of times halved, or all; None if its grid is exact."""

    def __call__(
        self, cohort: Cohort, /, *, panels: tuple[int, ...] | None = None
    ) -> Cohort | None: ...


def regrid_by(refine: Refiner | None) -> Regrid | None:
    return None if refine is None else partial(_regrid, refine)


def _regrid(
    refine: Refiner, likelihood: Likelihood, state: Evaluation
) -> tuple[Likelihood, Evaluation] | None:
    found = None
    for _ in range(_MOST_HALVINGS):
        panels = _steep_panels(likelihood, state)
        if not panels or (finer := refine(likelihood.cohort, panels=panels)) is None:
            break
        likelihood = replace(likelihood, cohort=finer)
        near = state if np.isfinite(state.llf) else None
        state = likelihood.evaluate(state.point, near, posteriors=True)
        if np.isfinite(state.llf):
            found = likelihood, state
    return found


def _steep_panels(likelihood: Likelihood, state: Evaluation) -> tuple[int, ...]:
    assert likelihood.cohort.association_designs is not None
    grid = likelihood.cohort.association_designs.grid
    if not grid.panels or grid.is_too_fine:
        return ()
    return tuple(np.flatnonzero(~(panel_shifts(likelihood, state) <= _STEEP).all(axis=0)).tolist())


def panel_shifts(likelihood: Likelihood, state: Evaluation) -> Floats:
    """Guess by how many standard errors each panel's error moves the estimates: (K, panels)."""
    cohort, layout = likelihood.cohort, likelihood.layout

    def of_cause(k: int, values: Floats) -> Floats:
        baseline, sets = layout.baselines[k], cohort.risk_sets[k]
        with np.errstate(all="ignore"):
            if baseline.is_free:  # whose jumps may be far from their maximum yet
                values = np.log(sets.events / np.abs(state.risk_set_sums[k]))
            given = baseline.for_parts(cohort, values)
            squares = cohort.total(_squared_errors, baseline, state.row_relative_hazard[k], given)
            return np.asarray(np.sqrt(squares / sets.n_events))

    causes = list(enumerate(layout.baseline_values(cohort, state.point)))
    return np.array(list(likelihood.mapper(lambda pair: of_cause(*pair), causes)))


def _squared_errors(
    part: Cohort, baseline: Baseline, relative_hazard: Floats, given: Floats
) -> Floats:
    """Of the rows' cumulative hazards, summed for each panel."""
    assert part.association_designs is not None
    exposure = baseline.on(part, given)(slice(None)).exposure
    return np.square(part.association_designs.grid.errors(relative_hazard, exposure)).sum(axis=1)
