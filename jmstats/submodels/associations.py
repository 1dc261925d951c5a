"""How the markers enter the hazards (eq. 2 and table 1 of the paper).

Under every association, the log hazard of cause k at node j of the time grid is the covariates'
part, plus a level that differs between subjects, plus loadings[k, j] @ u. J is 1 unless the hazard
follows a trajectory. A frailty adds to the loadings on the last of u, under any association.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.cohort import Cohort
from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.structure import Structure
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats
from jmstats.submodels.features import FEATURES
from jmstats.submodels.parameters import Values


@dataclass(frozen=True)
class Expected:
    """Posterior expectations for a block of n subjects, with h the cumulative hazard terms."""

    events: Floats  # (K, n) δ
    mean: Floats  # (q, n) E[u]
    hazard: Floats  # (K, J, n) E[h]
    hazard_mean: Floats  # (q, K, J, n) E[hu]


@dataclass(frozen=True)
class HazardCovariate:
    """A covariate of one cause's log hazard, level + loadings @ u, with b held fixed."""

    direction: Floats  # (P,) the derivative of its coefficient by the working parameters
    level: Floats | float  # (J or 1, n)
    loadings: Floats  # (J, q)


class Association:
    """The association of a `Submodels` at some values. This one is none: they are fitted apart."""

    multiplies_effects = slice(0)  # the causes whose coefficients multiply b itself

    def __init__(self, model: Any, values: Values, terms: Sequence[AssociationDesign] = ()) -> None:
        self.model, self.values = model, values
        self.loadings = self._on_shared_effects(terms)
        if len(values.frailty):
            self.loadings[:, :, -1] = values.frailty[:, None]

    def _on_shared_effects(self, terms: Sequence[AssociationDesign]) -> Floats:
        """The loadings (K, J, q) without the frailty, in a new array."""
        return np.zeros((self.model.n_causes, 1, self.model.n_effects))

    @staticmethod
    def labels(structure: Structure, effects: Sequence[str]) -> Sequence[str]:
        """Name what each of a cause's a coefficients multiplies."""
        return ()

    @staticmethod
    def describe(structure: Structure) -> str:
        return "none (the submodels are fitted apart)"

    @staticmethod
    def dimension(cohort: Cohort, markers: Sequence[int]) -> int:
        """The number of directions of some markers' random effects that the hazards see."""
        return 0

    def log_relative_hazard(
        self, predictor: Floats, subjects: slice, rows: Ragged | OneEach
    ) -> Floats:
        """Add the subjects' levels to the covariates' part on their `rows`: (K, J or 1, rows)."""
        return predictor

    def at_event(self, subjects: slice, events: Floats) -> tuple[float, Floats]:
        """The levels of the observed events, summed, and their loadings (q, n)."""
        return 0.0, self.loadings[:, 0].T @ events

    def add_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        """Set the association's rows of `scores` (P, n), and add to the others it touches."""
        self._add_own_scores(subjects, expected, scores, factor_scores)
        if len(self.values.frailty):
            own = expected.events * expected.mean[-1] - expected.hazard_mean[-1].sum(axis=1)
            scores[self.model.places.frailty] = own
            factor_scores[-1, -1] = own[self.model.structure.recurrent - 1]

    def _add_own_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        pass

    def covariates(self, cause: int) -> Iterator[HazardCovariate]:
        """What it adds to a cause, numbered from 0: first what its a coefficients multiply."""
        yield from self._own_covariates(cause)
        if len(self.values.frailty):
            loadings = np.zeros(self.loadings.shape[1:])
            loadings[:, -1] = 1.0
            yield HazardCovariate(self._direction(self.model.places.frailty[cause]), 0.0, loadings)

    def _own_covariates(self, cause: int) -> Iterator[HazardCovariate]:
        return iter(())

    def _direction(self, places: Any, slopes: Floats | float = 1.0) -> Floats:
        direction = np.zeros(self.model.size)
        direction[places] = slopes
        return direction


class SharedEffects(Association):
    """ν'b."""

    multiplies_effects = slice(None)

    def _on_shared_effects(self, terms: Sequence[AssociationDesign]) -> Floats:
        loadings = super()._on_shared_effects(terms)
        loadings[:, 0, self.model.effects.shared] = self.values.association
        return loadings

    @staticmethod
    def labels(structure: Structure, effects: Sequence[str]) -> Sequence[str]:
        return effects

    @staticmethod
    def describe(structure: Structure) -> str:
        return "shared random effects"

    @staticmethod
    def dimension(cohort: Cohort, markers: Sequence[int]) -> int:
        n_effects = sum(len(cohort.markers[m].units.random_map) for m in markers)
        return min(len(cohort.hazards), n_effects)

    def _add_own_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        shared = self.model.effects.shared
        for k, places in enumerate(self.model.places.association):
            rows = scores[places[0] : places[-1] + 1]
            np.multiply(expected.events[k], expected.mean[shared], out=rows)
            rows -= expected.hazard_mean[shared, k, 0]

    def _own_covariates(self, cause: int) -> Iterator[HazardCovariate]:
        places, effects = self.model.places, self.model.effects
        (rows, columns), shared, on_effects = (
            effects.free,
            effects.shared,
            np.zeros(len(effects.labels)),
        )
        factor = self.values.factor[shared, shared]
        on_effects[shared] = np.linalg.solve(factor.T, self.values.association[cause])
        for effect, loadings in enumerate(np.eye(len(on_effects))[shared]):
            direction = self._direction(places.association[cause, effect])
            # Moving L with L'ν fixed moves ν the other way.
            direction[places.factor] = np.where(columns == effect, -on_effects[rows], 0.0)
            yield HazardCovariate(direction, 0.0, loadings[None])


class _Term:
    """One feature of one marker at the current values, divided by its unit."""

    def __init__(self, design: AssociationDesign, model: Any, values: Values) -> None:
        m, units = design.marker, model.units[design.marker]
        self.design, self.places = design, model.places.fixed[m]
        self.effects = model.effects.of_marker[m]
        self.fixed_map = units.fixed_map / design.unit
        self.random_map = units.random_map / design.unit
        fixed = (units.fixed_origin + units.fixed_map @ values.fixed[m]) / design.unit
        self.constant, self.varying = fixed[design.constant_columns], fixed[design.varying_columns]
        self.factor = self.random_map @ values.factor[self.effects]
        self.loadings = design.random @ self.factor  # (J, q)

    def level(self, subjects: slice) -> Floats:
        """(J or 1, n)."""
        level = self.constant[None] @ self.design.time_constant[:, subjects]
        if len(self.varying):
            level = level + mix(self.varying[None], self.design.time_varying[:, :, subjects])[0]
        return level

    def at_events(self, subjects: slice) -> tuple[Floats, Floats]:
        """The mean level (V, n) and loadings (V, q, n) at each group of a subject's events."""
        level = self.varying @ self.design.varying_at_events[..., subjects]
        level += self.constant @ self.design.time_constant[:, subjects]
        return level, self.factor.T @ self.design.random_at_events[..., subjects]


class TrajectoryFeatures(Association):
    """A sum of coefficients times `FEATURES` of each marker."""

    def _on_shared_effects(self, terms: Sequence[AssociationDesign]) -> Floats:
        model, values = self.model, self.values
        self.terms = [_Term(design, model, values) for design in terms]
        n_groups = len(terms[0].random_at_events)
        recurs = np.arange(1, model.n_causes + 1) == model.structure.recurrent
        self.group = recurs * (n_groups - 1)  # (K,) of each cause's events
        self.in_group = self.group == np.arange(n_groups)[:, None]
        return mix(values.association, np.array([term.loadings for term in self.terms]))

    @staticmethod
    def labels(structure: Structure, effects: Sequence[str]) -> Sequence[str]:
        return [a for m in structure.markers for a in structure.qualified(m, structure.features)]

    @staticmethod
    def describe(structure: Structure) -> str:
        return ", ".join(FEATURES[name].description for name in structure.features)

    @staticmethod
    def dimension(cohort: Cohort, markers: Sequence[int]) -> int:
        terms, rank = cohort.association_terms, 0
        for m in markers:
            random = np.vstack([term.random / term.unit for term in terms if term.marker == m])
            sizes = np.linalg.svd(random @ cohort.markers[m].units.random_map, compute_uv=False)
            rank += int(np.sum(sizes > 1e-9 * sizes.max()))
        return min(rank, len(cohort.hazards) * len(terms[0].random))

    def log_relative_hazard(
        self, predictor: Floats, subjects: slice, rows: Ragged | OneEach
    ) -> Floats:
        levels = np.broadcast_arrays(*(term.level(subjects) for term in self.terms))
        return predictor + rows.repeat(mix(self.values.association, np.array(levels)))

    def at_event(self, subjects: slice, events: Floats) -> tuple[float, Floats]:
        levels, loadings = zip(*(term.at_events(subjects) for term in self.terms), strict=True)
        strengths = (self.values.association.T[:, None] * self.in_group) @ events  # (a, V, n)
        total = np.einsum("avn,avqn->qn", strengths, loadings)
        if len(self.values.frailty):
            total[-1] = self.values.frailty @ events
        return float(np.vdot(strengths, levels)), total

    def _add_own_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        hazard_mean = expected.hazard_mean
        for a, term in enumerate(self.terms):
            design, strengths = term.design, self.values.association[:, a]
            level, loadings = term.at_events(subjects)
            level += np.einsum("vqn,qn->vn", loadings, expected.mean)
            own = expected.events * level[self.group]
            own -= (expected.hazard * term.level(subjects)).sum(axis=1)
            own -= (term.loadings.T[:, None, None] @ hazard_mean).sum(axis=(0, 2))
            scores[self.model.places.association[:, a]] = own

            events = (strengths * self.in_group) @ expected.events  # (V, n)
            hazard = mix(strengths[None], expected.hazard)[0]
            constant = design.time_constant[:, subjects] * (events.sum(axis=0) - hazard.sum(axis=0))
            varying = np.einsum("vgn,vn->gn", design.varying_at_events[..., subjects], events)
            varying -= np.einsum("gjn,jn->gn", design.time_varying[:, :, subjects], hazard)
            scores[term.places] += term.fixed_map[design.constant_columns].T @ constant
            scores[term.places] += term.fixed_map[design.varying_columns].T @ varying

            random = np.einsum("vqn,vn->qn", design.random_at_events[..., subjects], events)
            random = random[:, None] * expected.mean
            along_grid = (strengths[:, None] * design.random.T[:, None]).reshape(len(random), -1)
            flat = hazard_mean.reshape(len(hazard_mean), along_grid.shape[1], -1)
            random -= (along_grid @ flat).swapaxes(0, 1)
            factor_scores[term.effects] += mix(term.random_map.T, random)

    def _own_covariates(self, cause: int) -> Iterator[HazardCovariate]:
        for place, term in zip(self.model.places.association[cause], self.terms, strict=True):
            yield HazardCovariate(self._direction(place), term.level(slice(None)), term.loadings)
        for strength, term in zip(self.values.association[cause], self.terms, strict=True):
            design = term.design
            columns = [*design.constant_columns, *design.varying_columns]
            levels = [*design.time_constant[:, None], *design.time_varying]
            for column, level in zip(columns, levels, strict=True):
                direction = self._direction(term.places, strength * term.fixed_map[column])
                yield HazardCovariate(direction, level, np.zeros_like(term.loadings))


def association_for(structure: Structure) -> type[Association]:
    if structure.features:
        return TrajectoryFeatures
    return SharedEffects if structure.associations else Association
