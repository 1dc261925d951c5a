"""How the random effects u move the log hazards of n subjects, for K causes at J nodes in time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Floats, Ints


class OnResponse(NamedTuple):
    """A term strengths · g(η + loadings'u), with g a family's mean."""

    mean: Callable[[Floats], tuple[Floats, Floats]]  # g and its derivative
    strengths: Floats  # (K, J, n)
    eta: Floats  # (J, n)
    loadings: Floats  # (J, q)
    event_strength: Floats  # (n,) the same three at each subject's own event, if they had one
    event_eta: Floats  # (n,)
    event_loadings: Floats  # (q, n)


class HazardEffects(NamedTuple):
    """Loadings that all subjects share, those that a covariate scales, and what is not linear."""

    loadings: Floats  # (K, J, q)
    scaled: tuple[tuple[Floats, Floats], ...] = ()  # multipliers (n,) and loadings (K, J, q)
    on_response: tuple[OnResponse, ...] = ()

    @property
    def is_common(self) -> bool:
        """Whether `loadings` say it all."""
        return not (self.scaled or self.on_response)

    def at_nodes(self, nodes: slice) -> HazardEffects:
        return HazardEffects(
            self.loadings[:, nodes],
            tuple((multiplier, loadings[:, nodes]) for multiplier, loadings in self.scaled),
            tuple(
                term._replace(
                    strengths=term.strengths[:, nodes],
                    eta=term.eta[nodes],
                    loadings=term.loadings[nodes],
                )
                for term in self.on_response
            ),
        )

    def without_events(self) -> HazardEffects:
        terms = (own._replace(event_strength=0 * own.event_strength) for own in self.on_response)
        return self._replace(on_response=tuple(terms))

    def at(self, effects: Floats, owner: Ints | slice = slice(None)) -> Floats:
        """What u (q, N) adds to the log hazards (K, J, N) of each one's `owner`."""
        added = self.loadings @ effects
        for multiplier, loadings in self.scaled:
            added += loadings @ (effects * multiplier[owner])
        for term in self.on_response:
            eta = term.eta[:, owner] + term.loadings @ effects
            added += term.strengths[..., owner] * term.mean(eta)[0]
        return added

    def linear(self, n: int) -> Floats:
        """Each subject's own loadings (n, K, J, q), without the terms on the response scale."""
        total = np.repeat(self.loadings[None], n, axis=0)
        for multiplier, loadings in self.scaled:
            total += multiplier[:, None, None, None] * loadings
        return total
