"""Choose among the four covariances, and judge the one chosen."""

from __future__ import annotations

from dataclasses import replace

from jmstats.errors import warn
from jmstats.fitting.driver import Optimum
from jmstats.fitting.options import CovarianceOptions
from jmstats.inference import covariance
from jmstats.inference.bootstrap import bootstrap_covariance
from jmstats.inference.posterior import resting_on_priors
from jmstats.inference.record import Convergence, Covariance
from jmstats.inference.understated import understated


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
        estimate = replace(
            estimate, notes=estimate.notes + resting_on_priors(prior, estimate.matrix)
        )
    for note in estimate.notes:
        warn(note)
    return estimate
