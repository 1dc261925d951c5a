"""Choose among the four covariances, and judge the one chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jmstats.common.arguments import random_generator
from jmstats.errors import warn
from jmstats.fitting.driver import Optimum
from jmstats.fitting.limits import unidentified
from jmstats.fitting.options import (
    CovarianceOptions,
)
from jmstats.inference import covariance
from jmstats.inference.bootstrap import Resampler, bootstrap_covariance
from jmstats.inference.record import Convergence, Covariance
from jmstats.inference.understated import understated
from jmstats.parallel.progress import Progress
from jmstats.parallel.workers import count_workers, in_processes
from jmstats.submodels.parameters import Parameter


def estimate_covariance(
    optimum: Optimum,
    parameters: Sequence[Parameter],
    convergence: Convergence,
    options: CovarianceOptions,
) -> Covariance:
    names = [parameter.name for parameter in parameters]
    if options.kind == "opg":
        estimate = covariance.opg_covariance(optimum, names)
    elif options.kind == "bootstrap":
        estimate = _bootstrap(optimum.run_by(map), options)
    else:
        curvature = covariance.curvature_at(optimum)
        if options.kind == "observed":
            estimate = covariance.observed_covariance(optimum, curvature, names)
        else:
            estimate = covariance.robust_covariance(optimum, curvature, names, options.groups)
        doubts = understated(optimum, options.kind, parameters, convergence.boundary, curvature)
        estimate = replace(estimate, understated=doubts)
    for note in estimate.notes:
        warn(note)
    return estimate


def _bootstrap(optimum: Optimum, options: CovarianceOptions) -> Covariance:
    groups = options.groups
    subjects = np.arange(optimum.likelihood.cohort.n_subjects)
    entropy = random_generator(options.seed).integers(2**63, size=2).tolist()
    resampler = Resampler(
        optimum, subjects if groups is None else groups, entropy, unidentified(optimum)
    )
    workers = 1 if options.n_jobs is None else count_workers(options.n_jobs)
    replicates = []
    with Progress(options.progress, "Bootstrap", " refits", options.n_boot) as bar:
        for replicate in in_processes(resampler, range(options.n_boot), workers):
            replicates.append(replicate)
            bar.advance()
    estimate = bootstrap_covariance(replicates, None if groups is None else int(groups.max()) + 1)
    return replace(estimate, matrix=covariance.without_unidentified(optimum, estimate.matrix))
