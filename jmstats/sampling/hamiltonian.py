"""Hamiltonian steps that follow the normal approximation exactly, and are pushed by the rest.

In standard coordinates the normal part is a rotation, and a quarter turn gives an independent draw.
So a posterior that is nearly normal needs one pass a draw, and any other as many as it takes. The
Metropolis test makes the draws exact, whatever the approximation or the gradient's error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmstats.sampling.approximation import Approximation
from jmstats.sampling.target import Site, Target
from jmstats.submodels.families.special import scipy_special

MOST_STEPS = 32.0
_ACCEPTANCE = 0.8
_JITTER = 0.15  # of the turn
# Now and then the steps are much shorter, which frees a chain from a steep tail.
_CAREFUL_SHARE, _CAREFUL_FACTOR = 0.1, 4


class Move(NamedTuple):
    site: Site
    acceptance: float
    n_steps: int


@dataclass(frozen=True)
class Hamiltonian:
    target: Target
    approximation: Approximation
    steps: float  # to a quarter turn, on average

    def move(self, start: Site, rng: np.random.Generator, with_subjects: bool) -> Move:
        normal, (care, rounding, jitter, chance) = self.approximation, rng.random(4)
        n_steps = int(self.steps * (_CAREFUL_FACTOR if care < _CAREFUL_SHARE else 1) + rounding)
        angle = np.pi / 2 * (1 + _JITTER * (2 * jitter - 1)) / n_steps
        cos, sin, push = np.cos(angle), np.sin(angle), np.tan(angle / 2)
        here, site = normal.standard(start.position), start
        momentum = rng.standard_normal(len(here))
        energy, force = (
            momentum @ momentum / 2 - site.log_density,
            normal.slopes(site.gradient) + here,
        )
        for step in range(1, n_steps + 1):
            momentum = momentum + push * force
            here, momentum = cos * here + sin * momentum, cos * momentum - sin * here
            site = self.target.at(normal.position(here), with_subjects and step == n_steps)
            if site.log_density == -np.inf:
                return Move(start, 0.0, step)
            force = normal.slopes(site.gradient) + here
            momentum = momentum + push * force
        with np.errstate(over="ignore"):
            acceptance = np.exp(np.minimum(energy - momentum @ momentum / 2 + site.log_density, 0))
        return Move(site if chance < acceptance else start, float(acceptance), n_steps)

    def tuned_to(self, acceptance: float) -> Hamiltonian:
        """The energy's error, whose size the acceptance tells, falls with the steps' square."""
        found, wanted = scipy_special().ndtri(np.clip([acceptance, _ACCEPTANCE], 0.02, 0.99) / 2)
        return replace(
            self, steps=float(np.clip(self.steps * (found / wanted) ** 0.5, 1, MOST_STEPS))
        )
