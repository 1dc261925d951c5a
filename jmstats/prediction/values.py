"""A fit's parameters by block, in the user's units, with b = L u for standard normal u."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmstats.cohort.structure import Structure
from jmstats.common.arrays import Floats
from jmstats.inference.draws import Draw
from jmstats.inference.record import FitRecord
from jmstats.submodels.parameters import random_effect_labels


@dataclass(frozen=True)
class Values:
    """The estimates, or a draw near them."""

    fixed: tuple[Floats, ...]  # β, by marker
    log_variance: tuple[Floats, ...]  # τ, or log σ² as (1,), by marker
    hazard: tuple[Floats, ...]  # γ, by cause
    association: Floats  # (K, a): α, or the shared link's loadings L'ν on u
    factor: Floats  # (q, q) L; a random effect of the variance, the last, depends on u[0] alone
    log_jumps: tuple[Floats, ...]  # by cause, at covariates 0


class Blocks:
    """Where each block lies among a fit's parameters."""

    def __init__(self, structure: Structure, record: FitRecord) -> None:
        def where(kind: str, **owner: int) -> list[int]:
            return [
                j
                for j, parameter in enumerate(record.parameters)
                if parameter.kind == kind and owner.items() <= vars(parameter).items()
            ]

        markers, causes = range(len(structure.markers)), range(1, len(structure.hazards) + 1)
        self.has_scale = structure.markers[0].scale is not None
        self.shared = structure.associations == ("shared",)
        self.n_effects = len(random_effect_labels(structure))
        ends = np.cumsum([0, *(len(marker.random.labels) for marker in structure.markers)])
        self.effects = [slice(ends[m], ends[m + 1]) for m in markers]  # rows of b
        self.fixed = [where("fixed", marker=m) for m in markers]
        self._scale = [where("scale" if self.has_scale else "sigma2", marker=m) for m in markers]
        self._hazard = [where("hazard", cause=k) for k in causes]
        self._association = np.array([where("association", cause=k) for k in causes], np.intp)
        self._variances, self._covariances = where("variance"), where("covariance")
        self._record = record
        self._fitted_factor = self._factor(record.estimates, record.estimates[self._variances])

    def values(self, draw: Draw | None = None) -> Values:
        """The estimates, or those of a `draw`.

        To first order a draw moves every parameter by its shift. Beyond that, σ² is linear on the
        log scale, and so is L'ν on its own, as ν may be huge where Σ is nearly singular.
        """
        estimates = self._record.estimates
        shift = np.zeros(len(estimates)) if draw is None else draw.shift
        moved = estimates + shift
        factor = self._fitted_factor
        if draw is not None:
            sizes = estimates[self._variances] + np.abs(shift[self._variances])
            factor = self._factor(moved, sizes)
        association = moved[self._association]
        if self.shared:
            association = estimates[self._association] @ self._fitted_factor
            if draw is not None:
                association += (self.loading_slopes @ shift).reshape(association.shape)
        return Values(
            tuple(moved[part] for part in self.fixed),
            tuple(
                moved[part]
                if self.has_scale
                else np.log(estimates[part]) + shift[part] / estimates[part]
                for part in self._scale
            ),
            tuple(moved[part] for part in self._hazard),
            association,
            factor,
            draw.log_jumps if draw else tuple(b.log_hazard for b in self._record.baselines),
        )

    @cached_property
    def loading_slopes(self) -> Floats:
        """The derivatives (K·q, P) of the shared link's L'ν by the parameters; else (0, P)."""
        estimates = self._record.estimates
        if not self.shared:
            return np.zeros((0, len(estimates)))
        order = np.roll(np.arange(self.n_effects), int(self.has_scale))
        triangle, association = self._fitted_factor[order], estimates[self._association][:, order]
        lengths = np.linalg.norm(triangle, axis=1)
        floor = 1e-8 * np.where(lengths > 0, lengths, 1.0)
        np.fill_diagonal(triangle, np.maximum(np.diag(triangle), floor))
        inverse = np.linalg.inv(triangle)
        slopes = []
        for unit in np.eye(len(estimates)):
            whitened = inverse @ self._covariance(unit)[np.ix_(order, order)] @ inverse.T
            change = triangle @ (np.tril(whitened) - np.diag(np.diag(whitened)) / 2)
            slopes.append(unit[self._association][:, order] @ triangle + association @ change)
        return np.reshape(slopes, (len(estimates), -1)).T

    def _covariance(self, parameters: Floats) -> Floats:
        matrix = np.diag(parameters[self._variances])
        if self._covariances:
            rows, columns = np.tril_indices(self.n_effects, -1)
            matrix[rows, columns] = matrix[columns, rows] = parameters[self._covariances]
        return matrix

    def _factor(self, parameters: Floats, sizes: Floats) -> Floats:
        """A root of Σ. In units where variances of `sizes` are 1, negative eigenvalues become 0."""
        spread = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        values, vectors = np.linalg.eigh(self._covariance(parameters) / spread / spread[:, None])
        root = np.roll(vectors * np.sqrt(np.maximum(values, 0.0)), int(self.has_scale), axis=0)
        triangle = np.linalg.qr(root.T)[1].T
        triangle *= np.where(np.diag(triangle) < 0, -1.0, 1.0)
        return np.asarray(spread[:, None] * np.roll(triangle, -int(self.has_scale), axis=0))
