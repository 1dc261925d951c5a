"""The covariance of estimates from resampled subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum
from jmstats.fitting.limits import infinite_coefficients
from jmstats.fitting.search import refit
from jmstats.inference.covariance import too_few
from jmstats.inference.record import Covariance

_TOL = 0.01  # standard errors: nothing beside the noise of resampling
_MAXITER = 200


@dataclass(frozen=True)
class Resampler:
    """Refit one resample, which the entropy and its number alone decide."""

    found: Optimum
    groups: Ints  # (n,) in the study's order
    entropy: list[int]
    unidentified: tuple[int, ...] = ()  # in the fit itself, and so no failure of a resample

    def __call__(self, number: int) -> Floats | None:
        """Return the user's parameters, or None if some have no finite estimate."""
        cohort, n_groups = self.found.likelihood.cohort, int(self.groups.max()) + 1
        seed = np.random.SeedSequence(self.entropy, spawn_key=(number,))
        drawn = np.random.default_rng(seed).integers(n_groups, size=n_groups)
        copies = np.bincount(drawn, minlength=n_groups)[self.groups[cohort.origin]]
        sample = cohort.take(np.repeat(np.arange(cohort.n_subjects), copies))
        if not all(marker.has_full_rank() for marker in sample.markers):
            return None
        try:  # one resample that runs away must not cost the others
            with np.errstate(all="ignore"):
                optimum = refit(self.found, sample, _TOL, _MAXITER)
                if optimum is None or set(infinite_coefficients(optimum)) - set(self.unidentified):
                    return None
        except np.linalg.LinAlgError:
            return None
        return optimum.likelihood.layout.to_user(optimum.state.point)


def bootstrap_covariance(replicates: Sequence[Floats | None], n_groups: int | None) -> Covariance:
    """Summarise the refits. `n_groups` is None if single subjects were drawn."""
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
    if n_groups is not None:
        description += f", {n_groups} groups"
        notes += too_few(n_groups, "groups", len(kept[0]))
    if failed:
        notes += (f"{failure} Leaving them out can make standard errors too small. {advice}",)
    return Covariance("bootstrap", np.cov(kept, rowvar=False), description, notes)
