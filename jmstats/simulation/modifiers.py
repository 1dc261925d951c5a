"""The covariates and functions of time in a simulation's products, which no data may shape."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula import Design, Scope, names_used
from jmstats.formula.functions import CONSTANTS
from jmstats.tables.association import Associations, Modifier


def fixed_modifier(
    modifier: Modifier, association: Associations, covariates: Sequence[str], last: float
) -> Design:
    """Its design, which must be the one that a fit to any data would give it."""
    allowed = association.clocks if modifier.is_timed else covariates
    if any(own.feature and modifier in own.modifiers for own in association.products):
        allowed = [name for name in allowed if name != "x3"]
    if wrong := [n for n in names_used(modifier.text) if n not in (*allowed, *CONSTANTS)]:
        raise JointModelError(
            f"`{modifier.text}` cannot have {wrong[0]!r} in a simulation. Use {listed(allowed)}, "
            "and write a product of a covariate and the time with `:`."
        )
    scope, shares, fits = Scope({}), np.linspace(0, 1, 1002)[1:-1], []
    for bent in (shares, 0.99 * shares**1.1):
        frame = pd.DataFrame({"x1": 12 * bent - 4, "x2": 1 * (bent > 0.5), "x3": 1 * (bent > 0.5)})
        frame = frame.assign(**dict.fromkeys(association.clocks, last * bent))
        fits.append(Design.fit(modifier.rhs, frame, scope, intercept=modifier.is_full))
    (design, _), (other, matrix) = fits
    if design.labels != other.labels or not np.allclose(design.matrix(frame, scope), matrix):
        raise JointModelError(
            f"`{modifier.text}` takes knots or a scale from the data, which a simulation does not "
            "yet have. State them, as in ns(t, knots=2, Boundary.knots=c(0, 5))."
        )
    return design
