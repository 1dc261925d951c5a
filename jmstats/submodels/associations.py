"""How the random effects enter the hazards (eq. 2 and table 1 of the paper).

Under every link, the log hazard of cause k at node j of the time grid is the covariates' part,
plus a level that differs between subjects, plus loadings[k, j] @ u. J is 1 unless the hazard
follows a trajectory.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign, AssociationDesigns
from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import inner, mix
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import Loadings
from jmstats.submodels.layout import Layout, Working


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


class NoLink:
    """The submodels fitted apart."""

    def __init__(self, layout: Layout, working: Working) -> None:
        self.layout, self.working = layout, working
        self.loadings = np.zeros((layout.n_causes, 1, layout.n_effects))

    def level(self, subjects: slice) -> Floats | None:
        """The level (K, J, n), if there is one."""
        return None

    def at_event(self, subjects: slice, events: Floats) -> tuple[float, Floats]:
        """The levels of the observed events, summed, and their loadings (q, n)."""
        return 0.0, self.loadings[:, 0].T @ events

    def add_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        """Set the association's rows of `scores` (P, n), and add to the others it touches."""

    def features(self, cause: int) -> Iterator[HazardCovariate]:
        """What the link adds to a cause, numbered from 0: its a coefficients' features first."""
        return iter(())

    def at_exit(self, mean: Floats) -> Floats:
        """What the a coefficients multiply at the end of follow-up (a, n), given E[u] (q, n)."""
        return mean[: self.layout.n_associations]

    def _coefficient(self, cause: int, link: int) -> Floats:
        direction = np.zeros(self.layout.size)
        direction[self.layout.association.start + cause * self.layout.n_associations + link] = 1.0
        return direction


class SharedLink(NoLink):
    """ν'b."""

    def __init__(self, layout: Layout, working: Working) -> None:
        super().__init__(layout, working)
        self.loadings = working.association[:, None]

    def add_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        rows = scores[self.layout.association].reshape(*self.working.association.shape, -1)
        np.multiply(expected.events[:, None], expected.mean, out=rows)
        rows -= expected.hazard_mean[:, :, 0].swapaxes(0, 1)

    def features(self, cause: int) -> Iterator[HazardCovariate]:
        layout = self.layout
        on_effects = np.linalg.solve(self.working.factor.T, self.working.association[cause])
        rows, columns = layout.free
        for effect, loadings in enumerate(np.eye(layout.n_effects)):
            direction = self._coefficient(cause, effect)
            # Moving L with L'ν fixed moves ν the other way.
            direction[layout.factor] = np.where(columns == effect, -on_effects[rows], 0.0)
            yield HazardCovariate(direction, 0.0, loadings[None])


class _PathTerms:
    """One path at the current parameters, divided by its unit."""

    def __init__(self, path: AssociationDesign, layout: Layout, working: Working) -> None:
        units, effects = layout.units[path.marker], layout.effects[path.marker]
        self.path, self.effects, self.rows = path, effects, layout.fixed[path.marker]
        self.fixed_map = units.fixed_map / path.unit
        self.random_map = units.random_map / path.unit
        fixed = (units.fixed_origin + units.fixed_map @ working.fixed[path.marker]) / path.unit
        self.time_constant, self.time_varying = (
            fixed[path.constant_columns],
            fixed[path.varying_columns],
        )
        self.factor = self.random_map @ working.factor[effects]
        self.loadings = path.random @ self.factor  # (J, q)

    def level(self, subjects: slice) -> Floats:
        """(J or 1, n)."""
        level = self.time_constant[None] @ self.path.time_constant[:, subjects]
        if len(self.time_varying):
            level = level + mix(self.time_varying[None], self.path.time_varying[:, :, subjects])[0]
        return level

    def at_exit(self, subjects: slice) -> tuple[Floats, Floats]:
        """The level (n,) and the loadings (q, n) at the end of each subject's follow-up."""
        path = self.path
        level = self.time_constant @ path.time_constant[:, subjects]
        level += self.time_varying @ path.varying_at_exit[:, subjects]
        return level, self.factor.T @ path.random_at_exit[:, subjects]


class TrajectoryLink(NoLink):
    """A sum of coefficients times current values, slopes or deviations."""

    def __init__(self, layout: Layout, working: Working, paths: AssociationDesigns) -> None:
        super().__init__(layout, working)
        self.terms = [_PathTerms(path, layout, working) for path in paths.terms]
        self.loadings = mix(working.association, np.array([t.loadings for t in self.terms]))

    def level(self, subjects: slice) -> Floats:
        levels = np.broadcast_arrays(*(terms.level(subjects) for terms in self.terms))
        return mix(self.working.association, np.array(levels))

    def at_event(self, subjects: slice, events: Floats) -> tuple[float, Floats]:
        levels, loadings = zip(*(terms.at_exit(subjects) for terms in self.terms), strict=True)
        coefficients = self.working.association.T @ events
        return (
            float(np.vdot(coefficients, levels)),
            np.einsum("ln,lqn->qn", coefficients, loadings),
        )

    def add_scores(
        self, subjects: slice, expected: Expected, scores: Floats, factor_scores: Floats
    ) -> None:
        rows = scores[self.layout.association].reshape(*self.working.association.shape, -1)
        hazard_mean = expected.hazard_mean
        for link, terms in enumerate(self.terms):
            path, coefficients = terms.path, self.working.association[:, link]
            level, loadings = terms.at_exit(subjects)
            rows[:, link] = expected.events * (level + inner(loadings, expected.mean))
            rows[:, link] -= (expected.hazard * terms.level(subjects)).sum(axis=1)
            rows[:, link] -= (terms.loadings.T[:, None, None] @ hazard_mean).sum(axis=(0, 2))

            events = coefficients @ expected.events
            hazard = mix(coefficients[None], expected.hazard)[0]
            time_constant = path.time_constant[:, subjects] * (events - hazard.sum(axis=0))
            time_varying = path.varying_at_exit[:, subjects] * events
            time_varying -= np.einsum("gjn,jn->gn", path.time_varying[:, :, subjects], hazard)
            scores[terms.rows] += terms.fixed_map[path.constant_columns].T @ time_constant
            scores[terms.rows] += terms.fixed_map[path.varying_columns].T @ time_varying

            random = (path.random_at_exit[:, subjects] * events)[:, None] * expected.mean
            along_grid = np.kron(coefficients, path.random.T)
            flat = hazard_mean.reshape(len(hazard_mean), along_grid.shape[1], -1)
            random -= (along_grid @ flat).swapaxes(0, 1)
            factor_scores[terms.effects] += mix(terms.random_map.T, random)

    def at_exit(self, mean: Floats) -> Floats:
        ends = [terms.at_exit(slice(None)) for terms in self.terms]
        return np.array([level + inner(loadings, mean) for level, loadings in ends])

    def features(self, cause: int) -> Iterator[HazardCovariate]:
        for link, terms in enumerate(self.terms):
            yield HazardCovariate(
                self._coefficient(cause, link), terms.level(slice(None)), terms.loadings
            )
        for link, terms in enumerate(self.terms):
            path = terms.path
            columns = [*path.constant_columns, *path.varying_columns]
            for column, level in zip(
                columns, [*path.time_constant[:, None], *path.time_varying], strict=True
            ):
                direction = np.zeros(self.layout.size)
                direction[terms.rows] = (
                    self.working.association[cause, link] * terms.fixed_map[column]
                )
                yield HazardCovariate(direction, level, np.zeros_like(terms.loadings))


def integral_dimension(cohort: Cohort) -> int:
    """The number of directions of the random effects that need quadrature."""
    markers = cohort.structure.markers
    own_variance = int(markers[0].scale is not None)
    if cohort.association_designs is None:
        n_effects = sum(len(marker.random.labels) for marker in markers)
        return own_variance + (
            min(len(cohort.hazards), n_effects) if cohort.structure.associations else 0
        )
    dimension = 0
    for m, marker in enumerate(cohort.markers):
        designs = [
            path.random / path.unit for path in cohort.association_designs.terms if path.marker == m
        ]
        dimension += Loadings.of(np.vstack(designs) @ marker.units.random_map).rank
    return min(dimension, len(cohort.hazards) * len(cohort.association_designs.grid.nodes))


def make_link(cohort: Cohort, layout: Layout, working: Working) -> NoLink:
    if cohort.association_designs is not None:
        return TrajectoryLink(layout, working, cohort.association_designs)
    return SharedLink(layout, working) if layout.shared else NoLink(layout, working)
