"""Weak, proper priors that are scaled to the data, so that no unit of measurement matters.

Each parameter has one quantity, on which its prior is put: itself, its root, its log, or its value
at the mean covariates. A quantity depends on other parameters only in an order without cycles, so
the Jacobian of them all is the product of each one's derivative by its own parameter.
"""

from __future__ import annotations

import numpy as np

from jmstats.common.arrays import Bools, Floats
from jmstats.priors.laws import Gamma2, Law, Normal
from jmstats.submodels.layout import Layout

# Standard deviations: of a coefficient, in those of its column and its response; and of logs.
_COEFFICIENT, _ASSOCIATION = 2.5, 5.0
_CUT, _LOG_VARIANCE, _LOG_HAZARD, _LOG_POWER, _LOG_SHAPE = 10.0, 5.0, 3.0, 1.0, 2.0
_TYPICAL_SHAPE = 10.0
_LEAST_ON_LINK = 2.0  # of a marker's SD, since rare outcomes hardly vary and yet have wide logits


class Defaults:
    def __init__(self, layout: Layout, neutral: Floats) -> None:
        """`neutral` are working parameters with the crude baseline hazards."""
        self.layout, places = layout, layout.places
        kinds = np.array([parameter.kind for parameter in layout.parameters])
        self.is_sd, self.is_covariance = (
            np.isin(kinds, ("sigma2", "variance")),
            kinds == "covariance",
        )
        self.is_shape, self.is_cut = kinds == "shape", kinds == "cut"
        is_positive = np.array([parameter.block.is_positive for parameter in layout.parameters])
        self.is_logged = is_positive & ~self.is_sd
        self.is_centred = self.is_cut | ((kinds == "baseline") & ~is_positive)

        # The change of each coefficient for one standard deviation of its column.
        spherical = neutral.copy()
        spherical[places.factor] = np.arange(len(layout.effects.pairs[0])) < layout.n_effects
        self.unit = np.linalg.norm(layout.jacobian(spherical), axis=1)
        self.centre = np.where(self.is_shape, np.log(_TYPICAL_SHAPE), 0.0)
        self.scale = self.unit * np.where(kinds == "association", _ASSOCIATION, _COEFFICIENT)
        self.scale[self.is_shape], self.scale[self.is_cut] = _LOG_SHAPE, _CUT
        self.scale[places.factor][: layout.n_effects] = np.linalg.norm(layout.effect_map, axis=1)
        self._intercepts: list[tuple[slice, Floats]] = []  # with the means of their columns
        for m in range(len(layout.families)):
            self._add_marker(m)
        own = kinds == "baseline"
        self.centre[own] = self.quantities(neutral, layout.to_user(neutral))[own]
        self.scale[own] = np.where(is_positive[own], _LOG_POWER, _LOG_HAZARD)

    def _add_marker(self, m: int) -> None:
        layout, places = self.layout, self.layout.places
        family, units, fixed, own = (
            layout.families[m],
            layout.units[m],
            places.fixed[m],
            places.family[m],
        )
        least = 0.0 if family.link == "identity" else _LEAST_ON_LINK
        has_intercept = family.marker.fixed.labels[:1] == ("Intercept",)
        explained = np.linalg.solve(units.fixed_map, units.fixed_origin)[has_intercept:]
        total = max(units.sd * np.sqrt(1 + explained @ explained), least)
        self.scale[fixed] *= total / units.sd
        self.scale[places.factor][layout.effects.of_marker[m]] *= max(least / units.sd, 1.0)
        self.scale[own][self.is_sd[own]] = units.sd
        if has_intercept:
            self._add_intercept(fixed, units.fixed_origin, units.fixed_map, _COEFFICIENT * total)
        if (design := family.marker.family_design) is not None:
            if design.labels[:1] == ("Intercept",):
                self._add_intercept(own, units.own_origin, units.own_map, _LOG_VARIANCE)
            else:
                self.centre[own] = units.own_origin

    def _add_intercept(self, place: slice, origin: Floats, whitening: Floats, sd: float) -> None:
        means = np.linalg.inv(whitening)[0] * whitening[0, 0]
        self._intercepts.append((place, means))
        self.centre[place.start], self.scale[place.start] = means @ origin, sd
        self.is_centred[place.start] = True

    def quantities(self, points: Floats, user: Floats) -> Floats:
        """(..., P) from the working parameters and the user's, which may be complex."""
        found, places = user.copy(), self.layout.places
        found[..., self.is_sd] = np.sqrt(user[..., self.is_sd])
        found[..., self.is_shape] = np.log(user[..., self.is_shape])
        found[..., self.is_cut] = points[..., self.is_cut]
        for place, means in self._intercepts:
            found[..., place.start] = user[..., place] @ means
        for baseline, place in zip(self.layout.baselines, places.baseline, strict=True):
            for form, part in zip(baseline.forms, baseline.parts, strict=True):
                found[..., place][..., part] = form.unitless(points[..., place][..., part])
        return found

    def laws(self, wanted: Bools) -> list[Law]:
        """Those of some parameters, but for the covariances, which have one law between them."""
        sds, others = (
            np.flatnonzero(wanted & own) for own in (self.is_sd, ~self.is_sd & ~self.is_covariance)
        )
        return [
            Normal(others, self.centre[others], self.scale[others]),
            Gamma2(sds, self.scale[sds]),
        ]

    def quantity(self, j: int) -> str:
        """Parameter j's, in words."""
        name = self.layout.names[j]
        if self.is_centred[j]:
            return f"centred {name}"
        return f"sqrt({name})" if self.is_sd[j] else f"log({name})" if self.is_logged[j] else name
