"""The one description of a model, which fitting, prediction and simulation all use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from jmstats.cohort.statistics import MarkerUnits
from jmstats.cohort.structure import Structure
from jmstats.common.algebra import inner
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.associations import association_for
from jmstats.submodels.baselines import BASELINES
from jmstats.submodels.effects import RandomEffects
from jmstats.submodels.family import Family
from jmstats.submodels.normal import normal_family
from jmstats.submodels.outcomes import Outcome, RightCensored
from jmstats.submodels.parameters import Parameter, ParameterTable, Values, coefficients

FAMILIES = {"gaussian": normal_family}


@dataclass(frozen=True)
class Places:
    """Where the blocks of `Values` lie among the P parameters, in any units."""

    fixed: tuple[slice, ...]
    family: tuple[slice, ...]
    hazard: tuple[slice, ...]
    baseline: tuple[slice, ...]
    association: Ints  # (K, a)
    factor: slice
    logged: Ints  # the parameters that are fitted in logs
    loadings: Ints  # (K or 0, q) the associations that multiply b

    def of_cause(self, cause: int) -> Ints:
        """The covariates' coefficients of a cause, numbered from 0, and then its associations."""
        return np.r_[self.hazard[cause], self.association[cause]]


class Submodels:
    """A model's units and parameters, in the user's units of measurement."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.n_causes = structure, len(structure.hazards)
        self.families: list[Family] = [FAMILIES[m.family](m) for m in structure.markers]
        self.effects = RandomEffects(structure, self.families)
        self.association = association_for(structure)
        self.baseline = BASELINES[structure.baseline]
        self.outcome: Outcome = RightCensored()
        self.association_labels = self.association.labels(structure, self.effects.labels)
        self.n_effects = len(self.effects.labels)
        self.units = tuple(
            MarkerUnits.identity(marker, len(family.parameters("")))
            for marker, family in zip(structure.markers, self.families, strict=True)
        )

        fixed, own, hazard, baseline, association = [], [], [], [], []
        for m, (marker, family) in enumerate(zip(structure.markers, self.families, strict=True)):
            prefix = marker.response if structure.marker_list else "long"
            fixed.append(coefficients(prefix, "fixed", marker.fixed, marker=m))
            declared = family.parameters(f".{marker.response}" if structure.marker_list else "")
            own.append([replace(parameter, marker=m) for parameter in declared])
        for k, columns in enumerate(structure.hazards, 1):
            hazard.append(coefficients(f"cause{k}", "hazard", columns, cause=k))
            baseline.append(coefficients(f"baseline{k}", "baseline", self.baseline.terms, cause=k))
            association += [
                Parameter(f"assoc{k}.{label}", "association", f"assoc{k}", cause=k)
                for label in self.association_labels
            ]
        covariance = self.effects.parameters()
        table = ParameterTable(chain(*fixed, *own, *hazard, *baseline, association, covariance))
        self.parameters, self.size = table.parameters, len(table.parameters)
        self.names = [parameter.name for parameter in self.parameters]
        by_cause = np.r_[table.place(association)].reshape(self.n_causes, -1)
        self.places = Places(
            fixed=tuple(map(table.place, fixed)),
            family=tuple(map(table.place, own)),
            hazard=tuple(map(table.place, hazard)),
            baseline=tuple(map(table.place, baseline)),
            association=by_cause,
            factor=table.place(covariance),
            logged=np.flatnonzero([p.block.transform == "log" for p in self.parameters]),
            loadings=by_cause[self.association.multiplies_effects].reshape(-1, self.n_effects),
        )

    @property
    def has_em_step(self) -> bool:
        return self.baseline.is_free and all(family.has_em_step for family in self.families)

    def split(self, point: Floats) -> Values:
        """View unconstrained parameters (..., P or more) by block."""
        places, q = self.places, self.n_effects
        factor = np.zeros((*point.shape[:-1], q, q), point.dtype)
        factor[(..., *self.effects.free)] = point[..., places.factor]
        blocks = places.fixed, places.family, places.hazard, places.baseline
        fixed, own, hazard, baseline = (tuple(point[..., part] for part in b) for b in blocks)
        return Values(fixed, own, hazard, baseline, point[..., places.association], factor)

    def values(self, estimates: Floats, factor: Floats) -> Values:
        """Arrange parameters (P,) as they are reported, given a root `factor` of their Σ."""
        free = estimates.copy()
        free[self.places.logged] = np.log(estimates[self.places.logged])
        free[self.places.loadings] = estimates[self.places.loadings] @ factor
        return replace(self.split(free), factor=factor)

    def marker_law(
        self,
        values: Values,
        m: int,
        designs: Sequence[Floats],
        effects: Floats,
        variances: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Marker m's η (N,) and its family's `extra`, at `designs` with random effects (q, N or 1).

        With the effects' `variances` (q, N or 1), `extra` gives the mean residual variance.
        """
        fixed, random, *design = designs
        eta = values.fixed[m] @ fixed + inner(effects[self.effects.of_marker[m]], random)
        own = self.effects.of_family[m]
        law = effects[own], 0.0 if variances is None else variances[own]
        return eta, self.families[m].extra(values.family[m], design[0] if design else None, *law)

    def population_law(
        self, values: Values, m: int, designs: Sequence[Floats]
    ) -> tuple[Floats, Floats]:
        """Marker m's x'β (N,) at `designs`, and the variance about it of a new subject's value."""
        variances = (values.factor**2).sum(axis=1, keepdims=True)
        eta, extra = self.marker_law(values, m, designs, 0 * variances, variances)
        between = ((values.factor[self.effects.of_marker[m]].T @ designs[1]) ** 2).sum(axis=0)
        return eta, self.families[m].variance(eta, extra) + between
