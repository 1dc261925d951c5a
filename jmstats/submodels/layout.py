"""The working parameters, and their map to and from the user's.

The fit works with b = L u for standard normal u, and with the shared link's loadings on u,
L'ν, in place of ν. The likelihood is then smooth even where a variance reaches zero.
A point is the P working parameters followed by each cause's log baseline jumps.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats


@dataclass(frozen=True)
class Working:
    """The working parameters by block. Each array may have leading axes for a batch."""

    fixed: tuple[Floats, ...]  # β, by marker
    scale: tuple[Floats, ...]  # τ, or log σ² as (1,), by marker
    hazard: tuple[Floats, ...]  # γ, by cause
    association: Floats  # (K, a)
    factor: Floats  # (q, q) L


def _slices(sizes: list[int], start: int = 0) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in pairwise(accumulate(sizes, initial=start)))


def _cholesky(covariance: Floats) -> Floats:
    """Factor a covariance, which may be singular but for rounding, as an estimate often is."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    if not values[0] > -1e-3:
        raise np.linalg.LinAlgError("not positive semidefinite")
    root = spread[:, None] * vectors * np.sqrt(np.maximum(values, 1e-16))
    factor = np.linalg.qr(root.T)[1].T
    return np.asarray(factor * np.sign(np.diag(factor)))


def split_jumps(point: Floats, cohort: Cohort) -> tuple[Floats, ...]:
    """View each cause's part of a point, or of anything with a point on its last axis."""
    sizes = [len(sets.time) for sets in cohort.risk_sets]
    return tuple(point[..., part] for part in _slices(sizes, point.shape[-1] - sum(sizes)))


class Layout:
    """Where each block lies. The user's parameters lie in the same places.

    A random intercept of the residual variance comes first in b, so that it depends on u[0]
    alone; the user sees it last.
    """

    def __init__(self, cohort: Cohort) -> None:
        structure = cohort.structure
        self.units = tuple(marker.units for marker in cohort.markers)
        self.hazard_maps = tuple(hazard.coefficient_map for hazard in cohort.hazards)
        self.shared = structure.associations == ("shared",)
        self.has_scale = structure.markers[0].scale is not None
        self.diagonal = structure.markers[0].diagonal
        self.n_causes = len(cohort.hazards)
        self.path_units = np.array(
            [p.unit for p in cohort.association_designs.terms] if cohort.association_designs else []
        )

        self.effects = _slices([len(u.random_map) for u in self.units], int(self.has_scale))
        self.n_effects = q = self.effects[-1].stop
        effect_map = np.eye(q)
        for units, effects in zip(self.units, self.effects, strict=True):
            effect_map[effects, effects] = units.random_map
        self.effect_map = np.roll(effect_map, -int(self.has_scale), axis=0)  # working b to user's
        self.n_associations = q if self.shared else len(self.path_units)

        below = np.tril_indices(0 if self.diagonal else q, -1)
        self.free = (np.r_[:q, below[0]], np.r_[:q, below[1]])  # L's rows and columns
        scales = [len(units.scale_map) for units in self.units]
        self.fixed = _slices([len(units.fixed_map) for units in self.units])
        taus = _slices(scales if self.has_scale else [0], self.fixed[-1].stop)
        self.hazard = _slices([len(matrix) for matrix in self.hazard_maps], taus[-1].stop)
        (self.association,) = _slices([self.n_causes * self.n_associations], self.hazard[-1].stop)
        sigmas = _slices([0] if self.has_scale else scales, self.association.stop)
        self.scale = taus if self.has_scale else sigmas
        (self.factor,) = _slices([len(self.free[0])], sigmas[-1].stop)
        self.size = self.factor.stop

    def split(self, point: Floats) -> Working:
        batch = point.shape[:-1]
        factor = np.zeros((*batch, self.n_effects, self.n_effects), point.dtype)
        factor[..., self.free[0], self.free[1]] = point[..., self.factor]
        return Working(
            tuple(point[..., part] for part in self.fixed),
            tuple(point[..., part] for part in self.scale),
            tuple(point[..., part] for part in self.hazard),
            point[..., self.association].reshape(*batch, self.n_causes, self.n_associations),
            factor,
        )

    def to_user(self, point: Floats) -> Floats:
        """Map (..., P or more) to the user's parameters (..., P)."""
        working = self.split(point)
        user = np.empty((*point.shape[:-1], self.size), point.dtype)
        for m, units in enumerate(self.units):
            user[..., self.fixed[m]] = units.fixed_origin + working.fixed[m] @ units.fixed_map.T
            scale = units.scale_origin + working.scale[m] @ units.scale_map.T
            user[..., self.scale[m]] = scale if self.has_scale else np.exp(scale)
        for part, matrix in zip(self.hazard, self.hazard_maps, strict=True):
            user[..., part] = point[..., part] @ matrix.T
        if self.shared:
            on_effects = working.association @ np.linalg.inv(working.factor)
            association = on_effects @ np.linalg.inv(self.effect_map)
        else:
            association = working.association / self.path_units
        user[..., self.association] = association.reshape(*point.shape[:-1], -1)
        root = self.effect_map @ working.factor
        user[..., self.factor] = (root @ root.swapaxes(-1, -2))[..., self.free[0], self.free[1]]
        return user

    def jacobian(self, point: Floats) -> Floats:
        """Differentiate `to_user` exactly, by complex steps: (user, working)."""
        step = 1e-30
        shifted = point[: self.size] + 1j * step * np.eye(self.size)
        return self.to_user(shifted).imag.T / step

    def from_user(self, user: Floats) -> Floats:
        """Invert `to_user`. Raises `LinAlgError` if Σ has a clearly negative eigenvalue."""
        given = self.split(user)
        point = np.empty(self.size)
        for m, units in enumerate(self.units):
            fixed = given.fixed[m] - units.fixed_origin
            point[self.fixed[m]] = np.linalg.solve(units.fixed_map, fixed)
            scale = given.scale[m] if self.has_scale else np.log(given.scale[m])
            point[self.scale[m]] = np.linalg.solve(units.scale_map, scale - units.scale_origin)
        for part, matrix in zip(self.hazard, self.hazard_maps, strict=True):
            point[part] = np.linalg.solve(matrix, user[part])
        inverse = np.linalg.inv(self.effect_map)
        covariance = given.factor + np.tril(given.factor, -1).T
        factor = _cholesky(inverse @ covariance @ inverse.T)
        point[self.factor] = factor[self.free]
        if self.shared:
            point[self.association] = (given.association @ self.effect_map @ factor).ravel()
        else:
            point[self.association] = (given.association * self.path_units).ravel()
        return point
