"""The one description of a model, which fitting, prediction and simulation all use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from jmstats.cohort.rows import Occasions
from jmstats.cohort.statistics import MarkerUnits
from jmstats.cohort.structure import HazardTerm, Structure
from jmstats.common.algebra import inner
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.submodels.associations import association_for
from jmstats.submodels.baselines import baseline_for
from jmstats.submodels.effects import RandomEffects
from jmstats.submodels.families import family_for
from jmstats.submodels.outcomes import Outcome
from jmstats.submodels.parameters import Parameter, ParameterTable, Values, coefficients


@dataclass(frozen=True)
class Places:
    """Where the blocks of `Values` lie among the P parameters, in any units."""

    fixed: tuple[slice, ...]
    family: tuple[slice, ...]
    hazard: tuple[slice, ...]
    baseline: tuple[slice, ...]
    association: Ints  # (K, a)
    timed: Ints  # (K, b) the terms of tt(); -1 where a cause lacks one
    terms: Ints  # (K, A) likewise all of the structure's `terms`
    factor: slice
    logged: Ints  # the parameters that are fitted in logs
    loadings: Ints  # (K or 0, shared effects) the associations that multiply b
    frailty: Ints  # (K or 0,) each cause's coefficient of it; the recurrent one has its variance

    def of_cause(self, cause: int) -> Ints:
        """A cause's coefficients, numbered from 0: of covariates, of tt(), and of the markers."""
        timed = self.timed[cause]
        return np.r_[self.hazard[cause], timed[timed >= 0], self.association[cause]]

    def coefficients_of(self, term: HazardTerm, parameters: Floats) -> Floats:
        """Those (..., p) of the columns of a term's fixed design."""
        return np.ones(1) if term.marker is None else parameters[..., self.fixed[term.marker]]


def _association(cause: int, label: str) -> Parameter:
    return Parameter(f"assoc{cause}.{label}", "association", f"assoc{cause}", cause=cause)


def _of_marker(parameter: Parameter, response: str) -> Parameter:
    """Say whose variance model it belongs to, where there are several markers."""
    if parameter.kind != "scale":
        return parameter
    name, term = (f"scale.{response}{text[5:]}" for text in (parameter.name, parameter.term))
    return replace(parameter, name=name, term=term)


def _frailty(cause: int) -> Parameter:
    """A term of its own, since it says nothing of the markers."""
    return replace(_association(cause, "frailty"), term=f"assoc{cause}.frailty")


class Submodels:
    """A model's units and parameters, in the user's units of measurement."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.n_causes = structure, len(structure.hazards)
        self.families = [family_for(marker) for marker in structure.markers]
        self.effects = RandomEffects(structure, self.families)
        self.association = association_for(structure)
        self.baselines = [baseline_for(structure, k) for k in range(self.n_causes)]
        self.outcome = Outcome(structure.transformation)
        shared = self.effects.labels[self.effects.shared]
        self.association_labels = self.association.labels(structure, shared)
        self.n_effects = len(self.effects.labels)
        self.units = tuple(
            MarkerUnits.identity(marker, len(family.parameters("")))
            for marker, family in zip(structure.markers, self.families, strict=True)
        )

        fixed, own, hazard, timed, association, frailty = [], [], [], [], [], []
        covariance, baseline = self.effects.parameters(), [b.parameters() for b in self.baselines]
        for m, (marker, family) in enumerate(zip(structure.markers, self.families, strict=True)):
            prefix = marker.response if structure.marker_list else "long"
            fixed.append(coefficients(prefix, "fixed", marker.fixed, marker=m))
            declared = family.parameters(f".{marker.response}" if structure.marker_list else "")
            if len(structure.markers) > 1:
                declared = [_of_marker(parameter, marker.response) for parameter in declared]
            own.append([replace(parameter, marker=m) for parameter in declared])
        for k, columns in enumerate(structure.hazards, 1):
            hazard.append(coefficients(f"cause{k}", "hazard", columns, cause=k))
            timed.append(
                coefficients(f"cause{k}", "hazard", structure.timed_columns(k - 1), cause=k)
            )
            association += [_association(k, label) for label in self.association_labels]
            if self.effects.has_frailty:
                variance = covariance[self.n_effects - 1]
                frailty.append(variance if k == structure.recurrent else _frailty(k))
        coefficients_of_frailty = [p for p in frailty if p.kind == "association"]
        by_cause = sorted(association + coefficients_of_frailty, key=lambda p: p.cause or 0)
        covariates = map(chain, hazard, timed)
        table = ParameterTable(chain(*fixed, *own, *covariates, *baseline, by_cause, covariance))
        self.parameters, self.size = table.parameters, len(table.parameters)
        self.names = [parameter.name for parameter in self.parameters]
        associations = table.positions(association).reshape(self.n_causes, -1)
        of_tt = [term for term in structure.terms if term.marker is None]
        in_time = np.full((self.n_causes, len(of_tt)), -1)
        for k, declared in enumerate(timed):
            in_time[k, np.flatnonzero([term.is_in(k) for term in of_tt])] = table.positions(
                declared
            )
        self.places = Places(
            fixed=tuple(map(table.place, fixed)),
            family=tuple(map(table.place, own)),
            hazard=tuple(map(table.place, hazard)),
            baseline=tuple(map(table.place, baseline)),
            association=associations,
            timed=in_time,
            terms=np.hstack([in_time, associations])[:, : len(structure.terms)],
            factor=table.place(covariance),
            logged=np.flatnonzero([p.block.transform == "log" for p in self.parameters]),
            loadings=associations[self.association.multiplies_effects].reshape(-1, len(shared)),
            frailty=table.positions(frailty),
        )

    @property
    def frailty_coefficients(self) -> Ints:
        """The places of the terminal causes' coefficients of the frailty."""
        return self.places.frailty[self.places.frailty < self.places.factor.start]

    @property
    def is_cox_given_effects(self) -> bool:
        """Whether the hazards are the paper's: Cox models, given the markers' random effects."""
        structure = self.structure
        others = structure.transformation, structure.recurrent, structure.truncation != "entrants"
        return all(baseline.is_free for baseline in self.baselines) and not any(others)

    @property
    def markers_with_nodes(self) -> list[int]:
        """Those whose visits are terms of the integrand, since their density is not quadratic."""
        return [m for m, family in enumerate(self.families) if not family.is_quadratic]

    @property
    def has_no_short_cut(self) -> bool:
        """Whether every posterior needs nodes in all its dimensions, however few they are."""
        terms = (term for term in self.structure.terms if term.feature)
        is_common = not any(term.multipliers or term.on_response for term in terms)
        return self.has_variances_among_markers or not is_common

    @property
    def has_variances_among_markers(self) -> bool:
        return bool(self.effects.n_of_families) and len(self.families) > 1

    @property
    def has_em_step(self) -> bool:
        return self.is_cox_given_effects and all(family.has_em_step for family in self.families)

    def split(self, point: Floats) -> Values:
        """View unconstrained parameters (..., P or more) by block."""
        places, q = self.places, self.n_effects
        factor = np.zeros((*point.shape[:-1], q, q), point.dtype)
        factor[(..., *self.effects.free)] = point[..., places.factor]
        blocks = places.fixed, places.family, places.hazard, places.baseline
        fixed, own, hazard, baseline = (tuple(point[..., part] for part in b) for b in blocks)
        association, frailty = point[..., places.association], point[..., places.frailty]
        timed = point[..., places.timed] * (places.timed >= 0)
        return Values(fixed, own, hazard, baseline, association, timed, factor, frailty)

    def values(self, estimates: Floats, factor: Floats) -> Values:
        """Arrange parameters (P,) as they are reported, given a root `factor` of their Σ."""
        free, places, shared = estimates.copy(), self.places, self.effects.shared
        free[places.logged] = np.log(estimates[places.logged])
        free[places.loadings] = estimates[places.loadings] @ factor[shared, shared]
        free[places.frailty] = factor[-1, -1]
        free[self.frailty_coefficients] *= estimates[self.frailty_coefficients]
        return replace(Submodels.split(self, free), factor=factor)

    def check_families(self, estimates: Floats, source: str) -> None:
        """Refuse parameters (P,) that a family cannot have, although each is possible alone."""
        for family, place in zip(self.families, self.places.family, strict=True):
            if family.has_grades and (np.diff(estimates[place]) <= 0).any():
                names = self.names[place]
                raise JointModelError(
                    f"In {source}, the cut points must rise from {names[0]} to {names[-1]}, but "
                    f"are {', '.join(f'{cut:g}' for cut in estimates[place])}. Give all of them."
                )

    def marker_law(
        self,
        values: Values,
        m: int,
        rows: Occasions,
        effects: Floats,
        variances: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Marker m's η (N,) and its family's `extra`, with random effects (q, N or 1).

        With the effects' `variances` (q, N or 1), `extra` gives the mean residual variance.
        """
        eta = values.fixed[m] @ rows.fixed + inner(effects[self.effects.of_marker[m]], rows.random)
        own = self.effects.of_family[m]
        law = effects[own], 0.0 if variances is None else variances[own]
        extra = self.families[m].extra(values.family[m], rows.for_family, *law)
        return eta if rows.offset is None else eta + rows.offset, extra

    def population_law(
        self, values: Values, m: int, rows: Occasions
    ) -> tuple[Floats, Floats, Floats]:
        """The mean and the SD (N,) of marker m's η among new subjects, and the `extra`."""
        variances = (values.factor**2).sum(axis=1, keepdims=True)
        eta, extra = self.marker_law(values, m, rows, 0 * variances, variances)
        between = values.factor[self.effects.of_marker[m]].T @ rows.random
        return eta, np.sqrt(inner(between, between)), extra
