"""Choose among the four covariances, and judge the one chosen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.common.wording import listed
from jmstats.errors import warn
from jmstats.fitting.driver import Optimum
from jmstats.fitting.options import CovarianceOptions
from jmstats.inference import covariance
from jmstats.inference.bootstrap import bootstrap_covariance
from jmstats.inference.posterior import resting_on_priors
from jmstats.inference.record import Convergence, Covariance
from jmstats.inference.understated import understated
from jmstats.priors.density import Prior


def estimate_covariance(
    optimum: Optimum, convergence: Convergence, options: CovarianceOptions
) -> Covariance:
    if options.kind == "opg":
        estimate = covariance.opg_covariance(optimum)
    elif options.kind == "bootstrap":
        estimate = bootstrap_covariance(optimum.run_by(map), options)
    else:
        curvature = covariance.curvature_at(optimum)
        if options.kind == "observed":
            estimate = covariance.observed_covariance(optimum, curvature)
        else:
            estimate = covariance.robust_covariance(optimum, curvature, options.groups)
        doubts = understated(optimum, options.kind, convergence.boundary, curvature)
        estimate = replace(estimate, understated=doubts)
    if (prior := optimum.likelihood.prior) is not None:
        estimate = _with_priors(estimate, prior, optimum.point)
    for note in estimate.notes:
        warn(note)
    return estimate


def _with_priors(estimate: Covariance, prior: Prior, point: Floats) -> Covariance:
    matrix, notes = estimate.matrix.copy(), resting_on_priors(prior, estimate.matrix)
    if corners := prior.at_corners(point, np.diag(matrix)):
        matrix[corners] = matrix[:, corners] = np.nan
        notes += (
            f"The mode of {listed((prior.layout.names[j] for j in corners), 8)} is at a corner of "
            "the prior, where a curvature gives no standard error. Use sample() for intervals.",
        )
    return replace(estimate, matrix=matrix, notes=estimate.notes + notes)
