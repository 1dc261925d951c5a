"""The joint prior of a model's P parameters, as a function of the working ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.priors.defaults import Defaults
from jmstats.priors.laws import Given, Law, Normal

_STEP = 1e-30  # a complex one, which loses no digits
_LKJ = 2  # the density of the correlations is their determinant to this power, less 1


class Prior:
    def __init__(self, defaults: Defaults, chosen: Sequence[Law]) -> None:
        """The `chosen` laws are of the parameters themselves, and the rest take the `defaults`."""
        self.defaults, self.layout = defaults, defaults.layout
        self.is_chosen = np.zeros(self.layout.size, bool)
        for law in chosen:
            self.is_chosen[law.positions] = True
        self.laws = [*chosen, *defaults.laws(~self.is_chosen)]
        places, effects, q = self.layout.places, self.layout.effects, self.layout.n_effects
        self.diagonal = places.factor.start + np.arange(q)  # of L, and of Σ among the user's
        by_default = (defaults.is_covariance & ~self.is_chosen)[places.factor]
        self._lkj_power = (_LKJ - 1) * by_default.any()

        # The Jacobian of the quantities by the working parameters is a product of powers.
        self._of_user = (defaults.is_logged & self.is_chosen).astype(float)
        self._of_user += defaults.is_sd * np.where(self.is_chosen, 1.0, 0.5)
        in_pairs = np.bincount(np.array(effects.pairs)[:, by_default].ravel(), minlength=q)
        self._of_user[self.diagonal] -= 1 + in_pairs / 2
        self._of_diagonal = np.bincount(effects.free[1]).astype(float)
        self._of_diagonal[effects.shared] -= len(places.loadings)
        self._of_diagonal[-1] -= len(self.layout.frailty_coefficients)

    def _terms(
        self, point: Floats, at_mode: bool, broad: bool = False
    ) -> tuple[float, Floats, Floats, Floats]:
        """The log density and its gradient; the quantities' slopes (P, P) and curvatures (P,)."""
        size, diagonal = self.layout.size, point[self.diagonal]
        points = point[:size] + 1j * _STEP * np.eye(size)
        user = self.layout.to_user(points)
        quantities = np.where(self.is_chosen, user, self.defaults.quantities(points, user))
        values, slopes = quantities[0].real, quantities.imag / _STEP
        total, by_quantity, curvatures = 0.0, np.zeros(size), np.zeros(size)
        for law in self.laws:
            own = law.positions
            for terms in (
                (law.terms if broad else law.rounded, law.barrier) if at_mode else (law.terms,)
            ):
                density, slope, curvature = terms(values[own])
                total += density
                by_quantity[own] += slope
                curvatures[own] += curvature

        of_user = np.zeros(size) if at_mode else self._of_user.copy()
        of_user[self.diagonal] -= self._lkj_power
        of_diagonal = 2 * self._lkj_power + (0.0 if at_mode else self._of_diagonal)
        logs = np.log(user[:, of_user != 0]) @ of_user[of_user != 0]
        gradient = slopes @ by_quantity + logs.imag / _STEP
        gradient[self.diagonal] += of_diagonal / diagonal
        total += logs[0].real + np.sum(of_diagonal * np.log(np.abs(diagonal)))
        return float(total), gradient, slopes, curvatures

    def _or_nowhere(self, point: Floats, at_mode: bool) -> tuple[float, Floats]:
        try:
            with np.errstate(all="ignore"):
                return self._terms(point, at_mode)[:2]
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(self.layout.size)

    def penalty(self, point: Floats) -> tuple[float, Floats]:
        """The log density of the quantities, which a mode maximises, and its gradient (P,)."""
        return self._or_nowhere(point, at_mode=True)

    def log_density(self, point: Floats) -> tuple[float, Floats]:
        """That of the working parameters, and its gradient (P,)."""
        return self._or_nowhere(point, at_mode=False)

    def information(self, point: Floats, broad: bool = False) -> Floats:
        """About minus the Hessian (P, P) of the `penalty`, and never indefinite.

        If `broad`, it is the curvature over a good part of each law, and so ignores a corner.
        """
        with np.errstate(all="ignore"):
            *_, slopes, curvatures = self._terms(point, True, broad)
        found = slopes * curvatures @ slopes.T
        found[self.diagonal, self.diagonal] += 2 * self._lkj_power / point[self.diagonal] ** 2
        return np.asarray(found)

    def at_corners(self, point: Floats, variances: Floats) -> list[int]:
        """The parameters whose `variances` (P,) at a mode come from the rounding of a corner."""
        sharp, broad = (self._terms(point, True, each)[3] for each in (False, True))
        return list(np.flatnonzero((sharp > 10 * broad) & (sharp * variances > 0.1)).tolist())

    def within_bulk(self, parameters: Floats) -> Floats:
        """The nearest working parameters that the user's own laws allow as a start."""
        layout, effects = self.layout, self.layout.effects
        user = layout.to_user(parameters)
        lowest, highest = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        for law in self.laws:
            if isinstance(law, Given):
                lowest[law.positions], highest[law.positions] = law.bulk
        # A covariance first follows its variances.
        growth = np.sqrt(np.clip(user, lowest, highest)[self.diagonal] / user[self.diagonal])
        user[layout.places.factor] *= growth[effects.pairs[0]] * growth[effects.pairs[1]]
        user = np.clip(user, lowest, highest)
        layout.check_families(user, "the priors")
        try:
            moved = layout.from_user(user)
        except np.linalg.LinAlgError:
            raise JointModelError(
                "The priors of the covariances ask for correlations beyond ±1. Give the variances "
                "priors that leave room for them, or leave the covariances to the default."
            ) from None
        return layout.with_baselines_of(parameters, moved, self.is_chosen)

    def describe(self) -> tuple[str, ...]:
        """Each parameter's prior in words."""
        texts = [f"correlations ~ LKJ({_LKJ})"] * self.layout.size
        for law in self.laws:
            for number, j in enumerate(law.positions.tolist()):
                quantity = self.layout.names[j] if self.is_chosen[j] else self.defaults.quantity(j)
                texts[j] = f"{quantity} ~ {law.describe(number)}"
        return tuple(texts)

    def default_sds(self) -> Floats:
        """(P,) those of the coefficients that have a default normal prior; NaN for the rest."""
        sds = np.full(self.layout.size, np.nan)
        for law in self.laws:
            if isinstance(law, Normal):
                sds[law.positions] = law.sd
        return np.where(self.defaults.is_centred | self.defaults.is_logged, np.nan, sds)
