"""The covariance of estimates from resampled subjects."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jmstats.common.arguments import random_generator
from jmstats.common.arrays import Ints
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum
from jmstats.fitting.limits import infinite_coefficients, unidentified
from jmstats.fitting.options import CovarianceOptions
from jmstats.fitting.search import refit
from jmstats.inference.covariance import too_few, without_unidentified
from jmstats.inference.record import Covariance
from jmstats.parallel.progress import Progress
from jmstats.parallel.workers import count_workers, in_processes

_TOL = 0.01  # standard errors: nothing beside the noise of resampling
_MAXITER = 200


def _refit(optimum: Optimum, groups: Ints, entropy: list[int], lost: set[int], number: int) -> Any:
    """The estimates of the resample that `entropy` and `number` decide; None if one is infinite.

    `groups` (n,) are in the study's order. What was `lost` in the fit itself is no failure here.
    """
    cohort, n_groups = optimum.cohort, int(groups.max()) + 1
    seed = np.random.SeedSequence(entropy, spawn_key=(number,))
    drawn = np.random.default_rng(seed).integers(n_groups, size=n_groups)
    copies = np.bincount(drawn, minlength=n_groups)[groups[cohort.origin]]
    sample = cohort.take(np.repeat(np.arange(cohort.n_subjects), copies))
    if all(marker.has_full_rank() for marker in sample.markers):
        # One resample that runs away must not cost the others.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            end = refit(optimum, sample, _TOL, _MAXITER)
            if end is not None and lost.issuperset(infinite_coefficients(end)):
                return end.layout.to_user(end.point)
    return None


def bootstrap_covariance(optimum: Optimum, options: CovarianceOptions) -> Covariance:
    groups = np.arange(optimum.cohort.n_subjects) if options.groups is None else options.groups
    entropy = random_generator(options.seed).integers(2**63, size=2).tolist()
    refit_one = partial(_refit, optimum, groups, entropy, set(unidentified(optimum)))
    workers, replicates = 1 if options.n_jobs is None else count_workers(options.n_jobs), []
    with Progress(options.progress, "Bootstrap", " refits", options.n_boot) as bar:
        for replicate in in_processes(refit_one, range(options.n_boot), workers):
            replicates.append(replicate)
            bar.advance()
    kept = [replicate for replicate in replicates if replicate is not None]
    failed = len(replicates) - len(kept)
    failure = (
        f"{failed} of {len(replicates)} bootstrap refits failed: they did not converge, or the "
        "resample left a coefficient without a finite estimate."
    )
    advice = "Merge rare levels or causes, or simplify the model."
    if len(kept) < 2:
        raise JointModelError(f"{failure} {advice}")
    description = f"bootstrap, {len(kept)} refits" + (f" ({failed} failed)" if failed else "")
    notes = too_few(len(kept), "refits", len(kept[0]))
    if options.groups is not None:
        n_groups = int(groups.max()) + 1
        description += f", {n_groups} groups"
        notes += too_few(n_groups, "groups", len(kept[0]))
    if failed:
        notes += (f"{failure} Leaving them out can make standard errors too small. {advice}",)
    matrix = without_unidentified(optimum, np.cov(kept, rowvar=False))
    return Covariance("bootstrap", matrix, description, notes)
