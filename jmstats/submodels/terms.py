"""The terms of a log hazard that change with time, at the current values of the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.common.algebra import inner, mix
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.hazard_effects import HazardEffects, OnResponse
from jmstats.submodels.parameters import Values


class Rows(NamedTuple):
    """n subjects' R rows among those of the designs."""

    own: Ints | slice
    by_subject: Ragged | OneEach
    ended: Floats  # (K, R) δ

    @property
    def last(self) -> Ints:
        """Each subject's last one."""
        own = self.own
        rows = np.arange(own.start, own.stop) if isinstance(own, slice) else own
        return np.asarray(self.by_subject.last(rows))


@dataclass(frozen=True)
class Expected:
    """Posterior expectations for a block of n subjects, with h the cumulative hazard terms.

    J counts only the nodes that some of them reach.
    """

    rows: Rows
    events: Floats  # (K, n) δ
    mean: Floats  # (q, n) E[u]
    hazard: Floats  # (K, J, R) E[h]
    hazard_mean: Floats  # (Q, K, J, n) E[hu], and then the further rows of `Moments.tilted_mean`
    at_events: tuple[Floats, ...]  # as in `Moments`


@dataclass(frozen=True)
class HazardCovariate:
    """A covariate of one cause's log hazard, level + multiplier · loadings @ u, with b held fixed.

    On the response scale, a `row` of the tilted means takes the place of loadings @ u.
    """

    direction: Floats  # (P,) the derivative of its coefficient by the working parameters
    level: Floats | float  # (J or 1, R)
    loadings: Floats  # (J, q)
    multiplier: Floats | None = None  # (J or 1, n)
    row: int | None = None

    def of_effects(self, means: Floats) -> Floats:
        """Its second part (..., J, n), at means (..., Q, J or 1, n) of u and what follows it."""
        if self.row is None:
            own = means[..., : self.loadings.shape[1], :, :]
            found = np.einsum("jq,...qjn->...jn", self.loadings, own)
        else:
            found = means[..., self.row, :, :]
        return found if self.multiplier is None else found * self.multiplier


class LinearTerm:
    """x'β + multiplier · z'b over its unit, with a coefficient for each cause: its `strengths`."""

    def __init__(
        self, design: AssociationDesign, model: Any, values: Values, strengths: Floats
    ) -> None:
        self.design, self.strengths, self.size = design, strengths, model.size
        if (m := design.term.marker) is None:
            self.places = self.effects = slice(0)
            fixed, fixed_map, random_map = np.ones(1), np.empty((1, 0)), np.empty((0, 0))
        else:
            self.places, self.effects = model.places.fixed[m], model.effects.of_marker[m]
            fixed_map, random_map = model.units[m].fixed_map, model.units[m].random_map
            fixed = model.units[m].fixed_origin + fixed_map @ values.fixed[m]
        unit = design.unit if design.outside is None else 1.0
        self.fixed_map, self.random_map, fixed = fixed_map / unit, random_map / unit, fixed / unit
        self.constant, self.varying = fixed[design.constant_columns], fixed[design.varying_columns]
        self.factor = self.random_map @ values.factor[self.effects]
        self.loadings = design.random @ self.factor  # (J, q)

    def _mean(self, rows: Ints | slice) -> Floats:
        """x'β (J or 1, R)."""
        level = self.constant[None] @ self.design.time_constant[:, rows]
        if len(self.varying):
            level = level + mix(self.varying[None], self.design.time_varying[:, :, rows])[0]
        return level

    def _at_exits(self, rows: Ints | slice) -> tuple[Floats, Floats]:
        """x'β (R,) and the loadings (q, R), on the rows that end in an event."""
        level = self.varying @ self.design.varying_at_events[:, rows]
        level += self.constant @ self.design.time_constant[:, rows]
        return level, self.factor.T @ self.design.random_at_events[:, rows]

    def _multiplier(self, rows: Rows) -> Floats | float:
        """(n,)."""
        return 1.0 if self.design.multiplier is None else self.design.multiplier[rows.last]

    def level(self, rows: Ints | slice) -> Floats:
        """What it has (J or 1, R) apart from its `HazardEffects`."""
        return self._mean(rows)

    @property
    def common_loadings(self) -> Floats:
        """(J, q), as far as all subjects share them."""
        return self.loadings * (self.design.multiplier is None)

    def joined(self, effects: HazardEffects, rows: Rows) -> HazardEffects:
        """Add what the `common_loadings` leave out."""
        if self.design.multiplier is None:
            return effects
        own = self.design.multiplier[rows.last], self.strengths[:, None, None] * self.loadings
        return effects._replace(scaled=(*effects.scaled, own))

    def at_event(self, rows: Rows) -> tuple[Floats | float, Floats | float]:
        """The levels (R,) of the observed events, and their loadings (q, n)."""
        (level, loadings), strength = self._at_exits(rows.own), self.strengths @ rows.ended
        loadings *= strength
        return level * strength, rows.by_subject.total(loadings) * self._multiplier(rows)

    def add_scores(self, expected: Expected, scores: Floats, factor_scores: Floats) -> Floats:
        """Add to the marker's scores, and return those (K, n) of its own coefficients."""
        rows, multiplier = expected.rows, self._multiplier(expected.rows)
        mean, hazard_mean = expected.mean * multiplier, expected.hazard_mean[: len(expected.mean)]
        level, loadings = self._at_exits(rows.own)
        own: Floats = rows.ended * (level + inner(loadings, rows.by_subject.repeat(mean)))
        reached = slice(expected.hazard.shape[1])
        own -= np.einsum("kjr,jr->kr", expected.hazard, self._mean(rows.own)[reached])
        own = rows.by_subject.total(own)
        if self.design.term.marker is not None:
            own -= (self.loadings[reached].T[:, None, None] @ hazard_mean).sum(
                axis=(0, 2)
            ) * multiplier
            events, hazard = self.strengths @ rows.ended, mix(self.strengths[None], expected.hazard)
            self._add_fixed_scores(rows, events, hazard[0], scores)
            random = self._random_scores(rows, events, expected.mean, hazard_mean)
            factor_scores[self.effects] += random * multiplier
        return np.asarray(own)

    def _add_fixed_scores(self, rows: Rows, events: Floats, hazard: Floats, scores: Floats) -> None:
        """From the derivatives by x'β at the `events` (R,), and minus those at the nodes (J, R)."""
        design, own = self.design, rows.own
        constant = design.time_constant[:, own] * (events - hazard.sum(axis=0))
        varying = design.varying_at_events[:, own] * events
        varying -= np.einsum("gjr,jr->gr", design.time_varying[:, : len(hazard), own], hazard)
        for columns, each in (design.constant_columns, constant), (design.varying_columns, varying):
            scores[self.places] += self.fixed_map[columns].T @ rows.by_subject.total(each)

    def _random_scores(
        self, rows: Rows, events: Floats, mean: Floats, hazard_mean: Floats
    ) -> Floats:
        """Of the marker's rows of L, where z'b has the strengths `events` at the events."""
        at_events = rows.by_subject.total(self.design.random_at_events[:, rows.own] * events)
        by_node = self.design.random[: hazard_mean.shape[2]].T[:, None]
        along_grid = (self.strengths[:, None] * by_node).reshape(len(at_events), -1)
        flat = hazard_mean.reshape(len(hazard_mean), along_grid.shape[1], -1)
        random = at_events[:, None] * mean - (along_grid @ flat).swapaxes(0, 1)
        return mix(self.random_map.T, random)

    def covariate(self, direction: Floats, rows: Rows) -> HazardCovariate:
        """What its coefficient multiplies."""
        own = None if self.design.multiplier is None else np.atleast_2d(self._multiplier(rows))
        return HazardCovariate(direction, self._mean(rows.own), self.loadings, own)

    def fixed_covariates(self, cause: int, rows: Rows) -> Iterator[HazardCovariate]:
        """What the marker's fixed effects multiply."""
        design = self.design
        if design.term.marker is None:
            return
        columns = [*design.constant_columns, *design.varying_columns]
        levels = [*design.time_constant[:, None], *design.time_varying]
        for column, level in zip(columns, levels, strict=True):
            direction = np.zeros(self.size)
            direction[self.places] = self.strengths[cause] * self.fixed_map[column]
            yield HazardCovariate(direction, level, np.zeros_like(self.loadings))


class ResponseTerm(LinearTerm):
    """outside · multiplier · g(x'β + z'b) over its unit, with g the mean of the marker's family.

    x is the same on all of a subject's rows, and only the last may end in an event.
    """

    def __init__(
        self, design: AssociationDesign, model: Any, values: Values, strengths: Floats, number: int
    ) -> None:
        """`number` counts such terms, from 0."""
        super().__init__(design, model, values, strengths)
        assert design.outside is not None and design.outside_at_events is not None
        self.mean, self.number = model.families[design.term.marker].inverse_link, number
        self.outside, self.at_exits = design.outside / design.unit, design.outside_at_events
        self.row = model.n_effects + number * (2 + model.n_effects)  # of g, in the tilted means

    def level(self, rows: Ints | slice) -> Floats:
        return np.zeros((1, self.design.time_constant[:, rows].shape[1]))

    @property
    def common_loadings(self) -> Floats:
        return 0 * self.loadings

    def _outside(self, rows: Rows) -> tuple[Floats, Floats]:
        """What multiplies g at the nodes (J, n), and at each cause's event (K, n)."""
        multiplier = self._multiplier(rows) * np.ones(len(rows.last))
        at_exit = multiplier * self.at_exits[rows.last] / self.design.unit
        return self.outside[:, None] * multiplier, rows.by_subject.total(rows.ended) * at_exit

    def joined(self, effects: HazardEffects, rows: Rows) -> HazardEffects:
        at_nodes, at_events = self._outside(rows)
        eta = np.broadcast_to(self._mean(rows.last), at_nodes.shape)
        along = self.strengths[:, None, None] * at_nodes, eta, self.loadings
        own = OnResponse(self.mean, *along, self.strengths @ at_events, *self._at_exits(rows.last))
        return effects._replace(on_response=(*effects.on_response, own))

    def at_event(self, rows: Rows) -> tuple[Floats | float, Floats | float]:
        return 0.0, 0.0

    def add_scores(self, expected: Expected, scores: Floats, factor_scores: Floats) -> Floats:
        (at_nodes, at_events), means = self._outside(expected.rows), expected.at_events[self.number]
        at_nodes = at_nodes[: expected.hazard.shape[1]]
        level, slope = expected.hazard_mean[self.row : self.row + 2]
        sloped = expected.hazard_mean[self.row + 2 : self.row + 1 + len(means)]
        last, events = Rows(expected.rows.last, OneEach(), at_events), self.strengths @ at_events
        hazard = mix(self.strengths[None], slope)[0] * at_nodes
        self._add_fixed_scores(last, events * means[0, 1], hazard, scores)
        random = self._random_scores(last, events, means[1:, 1], sloped * at_nodes)
        factor_scores[self.effects] += random
        return np.asarray(at_events * means[0, 0] - (level * at_nodes).sum(axis=1))

    def covariate(self, direction: Floats, rows: Rows) -> HazardCovariate:
        return HazardCovariate(direction, 0.0, 0 * self.loadings, self._outside(rows)[0], self.row)

    def fixed_covariates(self, cause: int, rows: Rows) -> Iterator[HazardCovariate]:
        for own in super().fixed_covariates(cause, rows):
            multiplier = np.asarray(own.level)[:, rows.last] * self._outside(rows)[0]
            yield HazardCovariate(own.direction, 0.0, own.loadings, multiplier, self.row + 1)


def terms_at(designs: Any, model: Any, values: Values, strengths: Floats) -> Iterator[LinearTerm]:
    """One for each design, with a column of `strengths` (K, A)."""
    number = 0
    for design, own in zip(designs, strengths.T, strict=False):
        if design.term.on_response:
            yield ResponseTerm(design, model, values, own, number)
            number += 1
        else:
            yield LinearTerm(design, model, values, own)
