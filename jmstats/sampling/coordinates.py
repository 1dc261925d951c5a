"""Unconstrained coordinates in which the posterior is close to normal."""

from __future__ import annotations

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.submodels.families.special import scipy_special
from jmstats.submodels.layout import Layout


class FreeParameters:
    """The working parameters, but for the logs of L's diagonal and of the gaps between cut points.

    That diagonal's signs change no parameter of the user's, so one of the 2^q mirror images serves.
    """

    def __init__(self, layout: Layout) -> None:
        pairs = zip(layout.families, layout.places.family, strict=True)
        self.cuts = [own for family, own in pairs if family.has_grades]
        diagonal = layout.places.factor.start + np.arange(layout.n_effects)
        self.logged = np.r_[(diagonal, *(slice(own.start + 1, own.stop) for own in self.cuts))]

    def to_working(self, free: Floats) -> tuple[Floats, float]:
        """With the log of the Jacobian."""
        working = free.copy()
        working[self.logged] = np.exp(free[self.logged])
        for own in self.cuts:
            working[own] = np.cumsum(working[own])
        return working, free[self.logged].sum()

    def from_working(self, working: Floats) -> Floats:
        free = working.copy()
        for own in self.cuts:
            free[own] = np.diff(working[own], prepend=0.0)
        free[self.logged] = np.log(free[self.logged])
        return free

    def slopes(self, free: Floats, by_working: Floats) -> Floats:
        """Turn derivatives (..., P) by the working parameters into those by these."""
        found = by_working.copy()
        for own in self.cuts:
            found[..., own] = np.cumsum(by_working[..., own][..., ::-1], axis=-1)[..., ::-1]
        found[..., self.logged] *= np.exp(free[self.logged])
        return found


def gamma_variates(events: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Gamma(d) at some normal scores (E,), and the log of its log's derivative by them.

    Given the rest, a jump with d events is Gamma(d) over its risk-set sum. So its score is normal.
    """
    special = scipy_special()
    variates = -special.log_ndtr(-scores)
    for side, inverse in ((1, special.gammaincinv), (-1, special.gammainccinv)):
        own = np.flatnonzero((events > 1) & (side * scores <= 0))
        variates[own] = inverse(events[own], special.ndtr(side * scores[own]))
    log_density = events * np.log(variates) - variates - special.gammaln(events)
    return variates, -(scores**2 + np.log(2 * np.pi)) / 2 - log_density
