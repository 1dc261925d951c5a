"""Baseline hazards: the interface, the paper's unspecified one, and those with parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.scans import accrued, accrued_with, add_at
from jmstats.cohort.structure import Structure
from jmstats.common.arrays import Floats, Held, consecutive, packed
from jmstats.compiled import exp
from jmstats.submodels.exposure import Integrals, Reached, log_rises
from jmstats.submodels.hazard_forms import FORMS, HazardForm
from jmstats.submodels.parameters import Parameter

_BATCH_NUMBERS = 400_000  # in the running totals of some directions


@dataclass
class Accrual:
    """What R consecutive rows accrue of a baseline hazard."""

    exposure: Floats  # (J, R) at each node of the time grid; eq. 16

    def at_events(self, relative_hazard: Floats, ended: Floats) -> tuple[Floats | float, Floats]:
        """Its parameters' log hazards (R,) in the rows that `ended`, and their scores.

        The scores (B, R) are at each row's expected `relative_hazard` (J, R).
        """
        return 0.0, np.empty((0, len(ended)))


class Baseline(ABC):
    """One cause's baseline hazard. Its `values` are in a cohort's working units."""

    is_free = False  # whether the values are no parameters, but a log jump at each event time
    forms: tuple[HazardForm, ...] = ()  # by stratum, unless it is free
    parts: tuple[slice, ...] = ()  # each form's among the values

    def __init__(self, cause: int) -> None:
        self.cause = cause  # from 0

    def parameters(self) -> list[Parameter]:
        return []

    def to_user(self, values: Floats, level: Floats) -> Floats:
        """Its parameters (..., B) as reported, given each stratum's log `level` at the centre."""
        return values

    def from_user(self, user: Floats, level: Floats) -> Floats:
        return user

    @abstractmethod
    def start(self, cohort: Cohort, relative_hazard: Held) -> Floats:
        """Rough values, given each row's relative hazard (J or 1, R)."""

    def for_parts(self, cohort: Cohort, values: Floats) -> Held:
        """What each part of the cohort needs of the values."""
        return values

    @abstractmethod
    def on(self, part: Cohort, given: Floats) -> Callable[[slice], Accrual]:
        """Prepare for a pass over a part's rows, from what `for_parts` has `given`."""

    @abstractmethod
    def log_rises(self, cohort: Cohort, values: Floats) -> Floats:
        """Of the cumulative hazard up to each of the cause's E event times, from the one before."""


class Unspecified(Baseline):
    """A jump at each event time. The jumps are no parameters: the fit profiles them out."""

    is_free = True

    def start(self, cohort: Cohort, relative_hazard: Held) -> Floats:
        seen = cohort.map(Cohort.while_seen, relative_hazard)
        (sums,) = cohort.sum_over_risk_sets(self.cause, [seen])
        least = min(cohort.each(lambda _, values: values.min(), relative_hazard))
        return np.log(cohort.risk_sets[self.cause].events / np.maximum(np.abs(sums), least))

    def for_parts(self, cohort: Cohort, values: Floats) -> Held:
        return cohort.running(self.cause, exp(values))

    def on(self, part: Cohort, given: Floats) -> Callable[[slice], Accrual]:
        return lambda rows: Accrual(accrued(given, part.risk_sets[self.cause], rows))

    def log_rises(self, cohort: Cohort, values: Floats) -> Floats:
        return values


class Parametric(Baseline):
    """A `HazardForm` for each stratum."""

    def __init__(self, cause: int, forms: tuple[HazardForm, ...]) -> None:
        super().__init__(cause)
        self.forms, self.parts = forms, tuple(consecutive(len(form.labels) for form in forms))

    def _each(self, values: Floats) -> Iterator[tuple[int, HazardForm, Floats]]:
        for stratum, (form, part) in enumerate(zip(self.forms, self.parts, strict=True)):
            yield stratum, form, values[..., part]

    def parameters(self) -> list[Parameter]:
        prefix, declared = f"baseline{self.cause + 1}", []
        for form in self.forms:
            where = "" if form.axis.stratum is None else f"[{form.axis.stratum}]"
            for label in form.labels:
                name, positive = f"{prefix}.{label}{where}", label in form.positive
                declared.append(Parameter(name, "baseline", prefix, None, self.cause + 1, positive))
        return declared

    def to_user(self, values: Floats, level: Floats) -> Floats:
        each = self._each(values)
        user = [form.scaled(form.from_working(own), -level[..., s, None]) for s, form, own in each]
        return np.concatenate(user, axis=-1)

    def from_user(self, user: Floats, level: Floats) -> Floats:
        each = self._each(user)
        return np.concatenate(
            [form.to_working(form.scaled(own, level[s])) for s, form, own in each]
        )

    def start(self, cohort: Cohort, relative_hazard: Held) -> Floats:
        sets, n_strata = cohort.risk_sets[self.cause], len(self.forms)
        at_risk = cohort.total(_time_at_risk, self.cause, relative_hazard, n_strata)
        rates = np.maximum(np.bincount(sets.stratum, sets.events, n_strata), 0.5)
        rates /= np.where(at_risk > 0, at_risk, at_risk.max())
        pairs = zip(self.forms, np.log(rates), strict=True)
        return np.concatenate([form.to_working(form.constant(rate)) for form, rate in pairs])

    def on(self, part: Cohort, given: Floats) -> Callable[[slice], Accrual]:
        grid: Any = part.association_designs and part.association_designs.grid
        strata = [_integrals(form, grid, tuple(own.tolist())) for _, form, own in self._each(given)]
        return lambda rows: _ParametricAccrual(part, self, strata, rows)

    def log_rises(self, cohort: Cohort, values: Floats) -> Floats:
        sets = cohort.risk_sets[self.cause]
        rises = [
            log_rises(form, form.from_working(own), np.append(0.0, sets.time[sets.stratum == s]))
            for s, form, own in self._each(values)
        ]
        return np.concatenate(rises)


@lru_cache(maxsize=4)  # many passes move only the other parameters
def _integrals(form: HazardForm, grid: Any, working: tuple[float, ...]) -> tuple[Integrals, Floats]:
    """Those of one stratum, and the derivatives of its values by the working ones."""
    values, span = form.from_working(np.array(working)), (form.start, form.axis.last)
    return Integrals(form, values, grid, *span), form.jacobian(np.array(working))


def _time_at_risk(part: Cohort, cause: int, relative_hazard: Floats, n_strata: int) -> Floats:
    lengths = part.exit if part.entry is None else part.exit - part.entry
    weighted = part.while_seen(relative_hazard.mean(axis=0), within=0.5) * lengths
    stratum = part.hazards[cause].stratum
    if stratum is None:
        return np.array([weighted.sum()])
    return np.bincount(stratum, weighted, n_strata).astype(float)


class _ParametricAccrual(Accrual):
    def __init__(
        self,
        part: Cohort,
        baseline: Parametric,
        strata: list[tuple[Integrals, Floats]],
        rows: slice,
    ) -> None:
        self.exit, stratum = part.exit[rows], part.hazards[baseline.cause].stratum
        entry, self.size = None if part.entry is None else part.entry[rows], baseline.parts[-1].stop
        self.exposure, self.strata = np.empty((len(strata[0][0].running[0]), len(self.exit))), []
        for s, ((integrals, jacobian), place) in enumerate(
            zip(strata, baseline.parts, strict=True)
        ):
            own: Any = slice(None) if stratum is None else np.flatnonzero(stratum[rows] == s)
            end = Reached(integrals, self.exit[own])
            begin = None if entry is None else Reached(integrals, np.maximum(entry[own], 0.0))
            self.exposure[:, own] = end.exposure() - (begin.exposure() if begin else 0.0)
            self.strata.append((own, begin, end, jacobian, place))

    def at_events(self, relative_hazard: Floats, ended: Floats) -> tuple[Floats, Floats]:
        log_hazard, scores = np.zeros(len(ended)), np.zeros((self.size, len(ended)))
        for own, begin, end, jacobian, place in self.strata:
            form = end.integrals.form
            values = end.integrals.values
            relative = relative_hazard[:, own]
            score = (begin.gradient(relative) if begin else 0.0) - end.gradient(relative)
            failed = np.flatnonzero(ended[own])
            times = self.exit[own][failed]
            log_hazard[np.arange(len(ended))[own][failed]] = form.log_hazard(values, times)
            score[:, failed] += form.gradient(values, times)
            scores[place, own] = jacobian @ score
        return log_hazard, scores


def baseline_for(structure: Structure, cause: int) -> Baseline:
    """That of a cause, numbered from 0."""
    own = structure.baseline_of(cause)
    if not own.axes:
        return Unspecified(cause)
    from_zero = structure.truncation == "population"
    forms = (FORMS[own.kind](axis, 0.0 if from_zero else axis.first) for axis in own.axes)
    return Parametric(cause, tuple(forms))


class Breslow:
    """A free baseline's log jumps (E,) at a whole cohort's event times."""

    def __init__(self, cohort: Cohort, cause: int, values: Floats) -> None:
        self.cohort, self.cause, self.values = cohort, cause, values
        self.sets = cohort.risk_sets[cause]

    @property
    def jumps(self) -> Floats:
        return exp(self.values)

    def gradient(self, risk_set_sums: Floats) -> Floats:
        """Of the log-likelihood by the log jumps (E,)."""
        return self.sets.events - self.jumps * risk_set_sums

    def maximum(self, risk_set_sums: Floats) -> Floats:
        """The log jumps d(t) / S0(t) of eq. 17, where S0 is positive."""
        best = self.values.copy()
        return np.log(self.sets.events / risk_set_sums, out=best, where=risk_set_sums > 0)

    def jump_scores(self, relative_hazard: Held, directions: Floats) -> list[Held]:
        """Each subject's scores along directions (D, E) in the log jumps; eq. 19-22.

        They come in batches (·, n), to be read as `batch[:, subjects]`. With a grid of times the
        running totals are the larger, so each batch is worked out at once.
        """
        cohort, k, falls = self.cohort, self.cause, -self.jumps
        designs = cohort.association_designs
        size = max(
            _BATCH_NUMBERS // (len(falls) * (len(designs.grid.nodes) if designs else 1) + 1), 1
        )

        def along(some: Floats) -> Held:
            given = cohort.running(k, some * falls), cohort.at_events(k, packed(some))
            batch = cohort.map(_JumpScores, k, relative_hazard, *given)
            return batch[:, :] if designs else batch

        return [
            along(directions[first : first + size]) for first in range(0, len(directions), size)
        ]


@dataclass(frozen=True)
class _JumpScores:
    part: Cohort
    cause: int
    relative_hazard: Floats  # (J, R)
    totals: Floats  # (D, J, E + 1)
    directions: Floats  # (D, E)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        subjects = slice(*key[1].indices(self.part.n_subjects)[:2])
        sets = self.part.risk_sets[self.cause]
        by_subject, rows = self.part.rows_by_subject.block(subjects)
        scores = accrued_with(self.totals, sets, self.relative_hazard, rows)
        events = slice(*sets.failed.searchsorted((rows.start, rows.stop)))
        at_events = self.directions.take(sets.failed_at[events], axis=1)
        add_at(scores, sets.failed[events] - rows.start, at_events)
        return np.asarray(by_subject.total(scores))


def free_causes(cohort: Cohort) -> list[int]:
    """The causes, from 0, whose baselines are free."""
    return [k for k in range(len(cohort.hazards)) if not cohort.structure.baseline_of(k).axes]


def split_jumps(point: Floats, cohort: Cohort) -> dict[int, Floats]:
    """View each free baseline's part of a point (..., size), by its cause from 0."""
    sizes = {k: len(cohort.risk_sets[k].time) for k in free_causes(cohort)}
    parts = consecutive(sizes.values(), point.shape[-1] - sum(sizes.values()))
    return {k: point[..., part] for k, part in zip(sizes, parts, strict=True)}


def free_baselines(point: Floats, cohort: Cohort) -> dict[int, Breslow]:
    """The baselines that the profile likelihood maximises over, by cause from 0."""
    return {k: Breslow(cohort, k, part) for k, part in split_jumps(point, cohort).items()}
