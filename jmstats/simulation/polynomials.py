"""A simulation's designs as polynomials in time, under which event times can be drawn exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.ragged import OneEach
from jmstats.common.arrays import Floats
from jmstats.simulation.design import POWERS_OF_TIME, Design
from jmstats.submodels.features import FEATURES
from jmstats.submodels.parameters import Values


class Polynomial(NamedTuple):
    """A `Curve` by its coefficients of 1, t and t²: (columns, 3, subjects)."""

    coefficients: Floats

    def derivative(self) -> Polynomial:
        return Polynomial(np.roll(self.coefficients * [[0], [1], [2]], -1, axis=1))


def association_polynomials(design: Design, values: Values, x2: Floats, effects: Floats) -> Floats:
    """What the markers add to the log hazards (K, 3 or 1, n), given the random effects (Q, n).

    An association is linear in the designs, so their coefficients can stand in for time nodes.
    """
    model, powers, terms = design.model, np.eye(3)[:, :, None], []
    columns = dict(zip(POWERS_OF_TIME, powers, strict=True), x2=powers[0] * x2)
    for m, name in model.structure.terms:
        feature, labels = FEATURES[name], model.structure.markers[m].fixed.labels
        fixed = [columns[label] for label in labels]
        x = feature.apply(Polynomial(np.array(np.broadcast_arrays(*fixed)))).coefficients
        z = feature.apply(Polynomial(powers[: design.random_effects])).coefficients
        terms.append(AssociationDesign.plain(m, x * feature.has_fixed_part, z[:, :, 0].T))
    association = model.association(model, values, terms)
    association.loadings[:, 1:, model.effects.shared.stop :] = 0.0  # a frailty is constant in time
    random = association.loadings.reshape(-1, len(effects)) @ effects
    random = random.reshape(design.causes, -1, len(x2))
    return association.log_relative_hazard(random, slice(None), OneEach())
