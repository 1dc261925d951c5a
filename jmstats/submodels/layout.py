"""The working parameters, and their map to and from the user's.

The fit works with b = L u for standard normal u, and with loadings on u, L'ν, in place of the
shared effects' ν. The likelihood is then smooth even where a variance reaches zero.
A point is the P working parameters followed by the log jumps of each free baseline.
"""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Bools, Floats, Held
from jmstats.submodels.baselines import split_jumps
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values


class Layout(Submodels):
    """The model in the working units of a cohort. Each parameter keeps its place."""

    def __init__(self, cohort: Cohort) -> None:
        super().__init__(cohort.structure)
        self.units = tuple(marker.units for marker in cohort.markers)
        self.hazard_maps = tuple(hazard.coefficient_map for hazard in cohort.hazards)
        self._centres = tuple((hazard.centre, hazard.offset_centre) for hazard in cohort.hazards)
        self.effect_map = np.eye(self.n_effects)  # working b to the user's
        places, designs = self.places, cohort.association_terms
        self._references = [(design.term, design.at_reference[:, 0]) for design in designs]
        # Each block is first origin + matrix @ working.
        self._affine: list[tuple[slice, Floats, Floats]] = [
            (p, np.zeros(len(m)), m) for p, m in zip(places.hazard, self.hazard_maps, strict=True)
        ]
        for m, (units, rows) in enumerate(zip(self.units, self.effects.of_marker, strict=True)):
            self.effect_map[rows, rows] = units.random_map
            self._affine.append((places.fixed[m], units.fixed_origin, units.fixed_map))
            self._affine.append((places.family[m], units.own_origin, units.own_map))
        self._carried = [  # by the fixed effects
            (own, fixed, units.own_on_fixed)
            for own, fixed, units in zip(places.family, places.fixed, self.units, strict=True)
            if units.own_on_fixed is not None
        ]
        self._term_units = np.ones(self.size)
        for design, own in zip(designs, places.terms.T, strict=False):
            self._term_units[own[own >= 0]] = design.unit
        # A product's working coefficient also moves those of the terms that it is close to.
        matrices = cohort.association_designs.mixing if cohort.association_designs else ()
        self._mixing = [(places.of_cause(k)[: len(own)], own) for k, own in enumerate(matrices)]

    def unmixed(self, point: Floats) -> Floats:
        """The same point (..., P or more), with each term's own working coefficient."""
        point = point.copy() if self._mixing else point
        for own, matrix in self._mixing:
            point[..., own] = point[..., own] @ matrix.T
        return point

    def mix_scores(self, scores: Floats) -> Floats:
        """From derivatives (P, ...) by the `unmixed` parameters to the working ones, in place."""
        for own, matrix in self._mixing:
            scores[own] = matrix.T @ scores[own]
        return scores

    def mixing_of(self, cause: int) -> Floats:
        """The derivatives of the `unmixed` coefficients `of_cause` by the working ones."""
        own = self.places.of_cause(cause)
        return self.unmixed(np.eye(self.size)[own])[:, own].T

    def split(self, point: Floats) -> Values:
        return super().split(self.unmixed(point))

    def to_user(self, point: Floats) -> Floats:
        """Map (..., P or more) to the user's parameters (..., P)."""
        point = self.unmixed(point[..., : self.size])
        places, factor, user = self.places, self.split(point).factor, point.copy()
        for part, origin, matrix in self._affine:
            user[..., part] = origin + point[..., part] @ matrix.T
        for own, fixed, matrix in self._carried:
            user[..., own] += point[..., fixed] @ matrix.T
        user[..., places.logged] = np.exp(user[..., places.logged])
        user /= self._term_units
        if places.loadings.size:
            shared = self.effects.shared
            on_effects = point[..., places.loadings] @ np.linalg.inv(factor[..., shared, shared])
            user[..., places.loadings] = on_effects @ np.linalg.inv(self.effect_map[shared, shared])
        user[..., self.frailty_coefficients] /= factor[..., -1, -1:]
        for k, part in enumerate(places.baseline):
            user[..., part] = self.baselines[k].to_user(
                point[..., part], self.centre_level(user, k)
            )
        root = self.effect_map @ factor
        user[..., places.factor] = (root @ root.swapaxes(-1, -2))[(..., *self.effects.pairs)]
        return user

    def from_user(self, user: Floats) -> Floats:
        """Invert `to_user`. Raises `LinAlgError` if Σ has a clearly negative eigenvalue."""
        places, point = self.places, user.astype(float)
        point[places.logged] = np.log(user[places.logged])
        for part, origin, matrix in self._affine:
            point[part] = np.linalg.solve(matrix, point[part] - origin)
        for own, fixed, matrix in self._carried:  # whose `own_map` is the identity
            point[own] -= matrix @ point[fixed]
        for k, part in enumerate(places.baseline):
            point[part] = self.baselines[k].from_user(user[part], self.centre_level(user, k))
        inverse = np.linalg.inv(self.effect_map)
        covariance = inverse @ self.effects.covariance(user[places.factor]) @ inverse.T
        factor = self.effects.triangular(_root(covariance))
        point[places.factor] = factor[self.effects.free]
        point *= self._term_units
        shared = self.effects.shared
        point[places.loadings] = user[places.loadings] @ (self.effect_map @ factor)[shared, shared]
        point[self.frailty_coefficients] *= factor[-1, -1]
        for mixed, matrix in self._mixing:
            point[mixed] = np.linalg.solve(matrix, point[mixed])
        return point

    def with_baselines_of(self, other: Floats, point: Floats, is_given: Bools) -> Floats:
        """Take from `other` each baseline of which no parameter `is_given` (P,).

        That keeps the hazard at the centre, whatever the coefficients.
        """
        point = point.copy()
        for part in self.places.baseline:
            if not is_given[part].any():
                point[part] = other[part]
        return point

    def jacobian(self, point: Floats) -> Floats:
        """Differentiate `to_user` exactly, by complex steps: (user, working)."""
        step = 1e-30
        shifted = point[: self.size] + 1j * step * np.eye(self.size)
        return self.to_user(shifted).imag.T / step

    def user_values(self, point: Floats) -> Values:
        return self.values(self.to_user(point), self.effect_map @ self.split(point).factor)

    def loading_sizes(self, point: Floats) -> tuple[Floats, Floats]:
        """Log hazard ratios for an SD of the shared effects (K or 0,), and of the frailty.

        A transformation spreads the log hazard by about ρ, so they are relative to 1 + ρ.
        """
        shared = np.linalg.norm(point[self.places.loadings], axis=1)
        spread = 1 + self.outcome.transformation
        return shared / spread, np.abs(point[self.frailty_coefficients]) / spread

    def runaway_markers(self, point: Floats) -> list[int]:
        """Those whose family says that no maximum is left to find."""
        found = []
        for m in self.markers_with_nodes:
            units, factor = self.units[m], self.split(point).factor[self.effects.of_marker[m]]
            own = units.own_origin + units.own_map @ point[self.places.family[m]]
            if self.families[m].has_run_away(own, units.sd * float(np.linalg.norm(factor))):
                found.append(m)
        return found

    def centre_level(self, user: Floats, cause: int) -> Floats:
        """What centring moved into each stratum's log baseline: (..., strata).

        A free baseline has taken up the reference trajectory as well, which varies in time.
        """
        (centre, offset), places = self._centres[cause], self.places
        level = user[..., places.hazard[cause]] @ centre + offset
        references = () if self.baselines[cause].is_free else self._references
        for place, (term, x) in zip(places.terms[cause], references, strict=False):
            if place >= 0:
                mean = places.coefficients_of(term, user) @ x
                level = level + (user[..., place] * mean)[..., None]
        return level

    def baseline_values(self, cohort: Cohort, point: Floats) -> list[Floats]:
        """Each cause's parameters or log jumps."""
        log_jumps = split_jumps(point, cohort)
        return [log_jumps.get(k, point[part]) for k, part in enumerate(self.places.baseline)]

    def baselines_for_parts(self, cohort: Cohort, point: Floats) -> list[Held]:
        pairs = zip(self.baselines, self.baseline_values(cohort, point), strict=True)
        return [baseline.for_parts(cohort, values) for baseline, values in pairs]


def _root(covariance: Floats) -> Floats:
    """Factor a covariance, which may be singular but for rounding, as an estimate often is."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    if not values[0] > -1e-3:
        raise np.linalg.LinAlgError("not positive semidefinite")
    return np.asarray(sd[:, None] * vectors * np.sqrt(np.maximum(values, 1e-16)))
