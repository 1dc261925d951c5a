"""The covariates and functions of time in a simulation's products, which no data may shape."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.structure import Columns, HazardTerm, MarkerStructure
from jmstats.common.arrays import Floats
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula import Design, Scope, names_used
from jmstats.formula.functions import CONSTANTS
from jmstats.tables.association import Associations, Modifier
from jmstats.tables.request import Request
from jmstats.tables.trajectory import TimedFormulas

_SCOPE = Scope({})


class Products:
    """The designs of a simulation's `association` and `tt`."""

    def __init__(self, request: Request, covariates: Sequence[str], last: float) -> None:
        self.request, own = request, request.association
        self.designs = [_fixed(modifier, own, covariates, last) for modifier in own.modifiers]
        self.n_multipliers = len(own.texts(timed=False))

    def terms(self, markers: Sequence[MarkerStructure]) -> tuple[HazardTerm, ...]:
        columns = [Columns(design.labels, design.terms) for design in self.designs]
        return self.request.association.terms(markers, len(markers) > 1, columns)

    def multipliers(self, columns: dict[str, Any]) -> Floats | None:
        """As in `FollowUp`."""
        designs, frame = self.designs[: self.n_multipliers], pd.DataFrame(columns)
        return np.vstack([design.matrix(frame, _SCOPE) for design in designs]) if designs else None

    @cached_property
    def _markers(self) -> tuple[list[Design], list[Design]]:
        request, frame = self.request, pd.DataFrame(dict.fromkeys(("t", "x2", "dose"), range(3)))
        fixed = [
            Design.fit(own.rhs, frame, _SCOPE, intercept=not family.unit.has_grades)[0]
            for own, family in zip(request.markers, request.families, strict=True)
        ]
        return fixed, [Design.fit(own.rhs, frame, _SCOPE)[0] for own in request.randoms]

    def formulas(self, terms: tuple[HazardTerm, ...]) -> TimedFormulas:
        fixed, random = self._markers if terms else ([], [])
        in_time = self.designs[self.n_multipliers :], "t", self.request.association.clocks
        return TimedFormulas(terms, fixed, random, *in_time, _SCOPE, bool(self.request.carried))


def _fixed(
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
    shares, fits = np.linspace(0, 1, 1002)[1:-1], []
    for bent in (shares, 0.99 * shares**1.1):
        frame = pd.DataFrame({"x1": 12 * bent - 4, "x2": 1 * (bent > 0.5), "x3": 1 * (bent > 0.5)})
        frame = frame.assign(**dict.fromkeys(association.clocks, last * bent))
        fits.append(Design.fit(modifier.rhs, frame, _SCOPE, intercept=modifier.is_full))
    (design, _), (other, matrix) = fits
    if design.labels != other.labels or not np.allclose(design.matrix(frame, _SCOPE), matrix):
        raise JointModelError(
            f"`{modifier.text}` takes knots or a scale from the data, which a simulation does not "
            "yet have. State them, as in ns(t, knots=2, Boundary.knots=c(0, 5))."
        )
    return design
