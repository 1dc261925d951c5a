"""How the markers enter the hazards (eq. 2 and table 1 of the paper).

Under every association, the log hazard of cause k at node j of the time grid is the covariates'
part, plus a level that differs between rows, plus the `HazardEffects` of u. J is 1 unless the
hazard has terms that change with time. A frailty adds to the loadings on the last of u.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.cohort import Cohort
from jmstats.cohort.structure import Structure
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.features import FEATURES
from jmstats.submodels.hazard_effects import HazardEffects
from jmstats.submodels.parameters import Values
from jmstats.submodels.terms import Expected, HazardCovariate, Rows, terms_at


class Association:
    """The association of a `Submodels` at some values. This one is none: they are fitted apart."""

    multiplies_effects = slice(0)  # the causes whose coefficients multiply b itself

    def __init__(
        self, model: Any, values: Values, designs: Sequence[AssociationDesign] = ()
    ) -> None:
        self.model, self.values = model, values
        self.strengths = np.hstack([values.timed, values.association])[:, : len(designs)]
        self.terms = list(terms_at(designs, model, values, self.strengths))
        n_nodes = len(designs[0].random) if designs else 1
        self.constant_loadings = self._on_shared_effects()  # (K, q)
        if len(values.frailty):
            self.constant_loadings[:, -1] = values.frailty
        self.loadings = np.repeat(self.constant_loadings[:, None], n_nodes, axis=1)  # (K, J, q)
        if designs:
            self.loadings += mix(self.strengths, np.array([t.common_loadings for t in self.terms]))

    def _on_shared_effects(self) -> Floats:
        return np.zeros((self.model.n_causes, self.model.n_effects))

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

    def log_relative_hazard(self, predictor: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Add the levels to the covariates' part on some `rows`: (K, J or 1, rows)."""
        if not self.terms:
            return predictor
        levels = np.broadcast_arrays(*(term.level(rows) for term in self.terms))
        return predictor + mix(self.strengths, np.array(levels))

    def effects(self, rows: Rows) -> HazardEffects:
        effects = HazardEffects(self.loadings)
        for term in self.terms:
            effects = term.joined(effects, rows)
        return effects

    def at_event(self, rows: Rows, events: Floats) -> tuple[Floats | float, Floats]:
        """The levels (R,) of the observed `events` (K, n), and their loadings (q, n)."""
        total: Floats | float = 0.0
        loadings = self.constant_loadings.T @ events
        for level, own in (term.at_event(rows) for term in self.terms):
            total += level
            loadings += own
        return total, loadings

    def add_scores(self, expected: Expected, scores: Floats, factor_scores: Floats) -> None:
        """Set the association's rows of `scores` (P, n), and add to the others it touches."""
        for term, places in zip(self.terms, self.model.places.terms.T, strict=True):
            own = term.add_scores(expected, scores, factor_scores)
            scores[places[places >= 0]] = own[places >= 0]
        if len(self.values.frailty):
            last = self.model.n_effects - 1
            own = expected.events * expected.mean[last] - expected.hazard_mean[last].sum(axis=1)
            scores[self.model.places.frailty] = own
            factor_scores[-1, -1] = own[self.model.structure.recurrent - 1]

    def covariates(self, cause: int, rows: Rows) -> Iterator[HazardCovariate]:
        """What it adds to a cause, numbered from 0: first what the rest `of_cause` multiply."""
        for term, place in zip(self.terms, self.model.places.terms[cause], strict=True):
            if place >= 0:
                yield term.covariate(self._direction(place), rows)
        yield from self._shared_covariates(cause)
        for term in self.terms:
            yield from term.fixed_covariates(cause, rows)
        if len(self.values.frailty):
            yield self._effect(self._direction(self.model.places.frailty[cause]), -1)

    def _shared_covariates(self, cause: int) -> Iterator[HazardCovariate]:
        return iter(())

    def _effect(self, direction: Floats, effect: int) -> HazardCovariate:
        loadings = np.zeros(self.loadings.shape[1:])
        loadings[:, effect] = 1.0
        return HazardCovariate(direction, 0.0, loadings)

    def _direction(self, places: Any, slopes: Floats | float = 1.0) -> Floats:
        direction = np.zeros(self.model.size)
        direction[places] = slopes
        return direction


class SharedEffects(Association):
    """ν'b."""

    multiplies_effects = slice(None)

    def _on_shared_effects(self) -> Floats:
        loadings = super()._on_shared_effects()
        loadings[:, self.model.effects.shared] = self.values.association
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

    def add_scores(self, expected: Expected, scores: Floats, factor_scores: Floats) -> None:
        super().add_scores(expected, scores, factor_scores)
        shared, hazard_mean = self.model.effects.shared, expected.hazard_mean
        for k, places in enumerate(self.model.places.association):
            rows = scores[places[0] : places[-1] + 1]
            np.multiply(expected.events[k], expected.mean[shared], out=rows)
            rows -= hazard_mean[shared, k].sum(axis=1) if self.terms else hazard_mean[shared, k, 0]

    def _shared_covariates(self, cause: int) -> Iterator[HazardCovariate]:
        places, effects = self.model.places, self.model.effects
        rows, columns = effects.free
        shared = effects.shared
        on_effects = np.zeros(len(effects.labels))
        factor = self.values.factor[shared, shared]
        on_effects[shared] = np.linalg.solve(factor.T, self.values.association[cause])
        along_factor = -on_effects[rows]
        for effect in range(shared.stop):
            direction = self._direction(places.association[cause, effect])
            # Moving L with L'ν fixed moves ν the other way.
            direction[places.factor] = along_factor * (columns == effect)
            yield self._effect(direction, effect)


class TrajectoryFeatures(Association):
    """A sum of coefficients times `FEATURES` of the markers."""

    @staticmethod
    def labels(structure: Structure, effects: Sequence[str]) -> Sequence[str]:
        return [term.label for term in structure.terms if term.feature]

    @staticmethod
    def describe(structure: Structure) -> str:
        by_marker = [
            dict.fromkeys(term.group for term in structure.terms if term.marker == m)
            for m in range(len(structure.markers))
        ]
        texts = [
            ", ".join(FEATURES[name].description for name in own)
            if own and own.keys() <= FEATURES.keys()
            else " + ".join(own) or "none"
            for own in by_marker
        ]
        if len(set(texts)) == 1:
            return texts[0]
        pairs = zip(structure.markers, texts, strict=True)
        return "; ".join(f"{marker.response}: {text}" for marker, text in pairs)

    @staticmethod
    def dimension(cohort: Cohort, markers: Sequence[int]) -> int:
        designs, rank = cohort.association_terms, 0
        for m in markers:
            if own := [each.random / each.unit for each in designs if each.term.marker == m]:
                random = np.vstack(own) @ cohort.markers[m].units.random_map
                sizes = np.linalg.svd(random, compute_uv=False)
                rank += int(np.sum(sizes > 1e-9 * sizes.max()))
        return min(rank, len(cohort.hazards) * len(designs[0].random))


def association_for(structure: Structure) -> type[Association]:
    if structure.features:
        return TrajectoryFeatures
    return SharedEffects if structure.associations else Association
