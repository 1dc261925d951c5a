"""A fit's parameters by block, in the user's units: at the estimates, or at a draw near them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values


class Estimates:
    """`values` at the estimates (P,), and how they move."""

    def __init__(self, model: Submodels, estimates: Floats) -> None:
        self.model, self.estimates = model, estimates
        self.values = model.values(estimates, self._factor(np.zeros(len(estimates))))

    def _factor(self, shift: Floats) -> Floats:
        entries, moves = self.estimates[self.model.places.factor], shift[self.model.places.factor]
        sizes = (entries + np.abs(moves))[: self.model.n_effects]
        return self.model.effects.factor(entries + moves, sizes)

    def moved(self, shift: Floats) -> Values:
        """To first order every parameter moves by its `shift` (P,).

        Beyond that, σ² is linear on the log scale, and so is L'ν on its own, as ν may be huge
        where Σ is nearly singular.
        """
        places, estimates, free = self.model.places, self.estimates, self.estimates + shift
        logged, loadings = estimates[places.logged], estimates[places.loadings] @ self.values.factor
        free[places.logged] = np.log(logged) + shift[places.logged] / logged
        free[places.loadings] = loadings + (self.loading_slopes @ shift).reshape(loadings.shape)
        return replace(self.model.split(free), factor=self._factor(shift))

    @cached_property
    def loading_slopes(self) -> Floats:
        """The derivatives (K·q or 0, P) of the loadings L'ν by the parameters."""
        places, effects, size = self.model.places, self.model.effects, len(self.estimates)
        order, on_effects = effects.order, places.loadings[:, effects.order]
        triangle = self.values.factor[order]
        lengths = np.linalg.norm(triangle, axis=1)
        floor = 1e-8 * np.where(lengths > 0, lengths, 1.0)
        np.fill_diagonal(triangle, np.maximum(np.diag(triangle), floor))
        inverse, slopes = np.linalg.inv(triangle), np.empty((on_effects.size, size))
        for j, unit in enumerate(np.eye(size) if on_effects.size else ()):
            whitened = (
                inverse @ effects.covariance(unit[places.factor])[order][:, order] @ inverse.T
            )
            change = triangle @ (np.tril(whitened) - np.diag(np.diag(whitened)) / 2)
            slopes[:, j] = (
                unit[on_effects] @ triangle + self.estimates[on_effects] @ change
            ).ravel()
        return slopes
