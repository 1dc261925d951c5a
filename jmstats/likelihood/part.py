"""One part of a cohort at a point, as the functions that a fit maps over the parts see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmstats import compiled
from jmstats.cohort.cohort import Cohort, added
from jmstats.common.arrays import Floats
from jmstats.likelihood.integrand import Markers
from jmstats.parallel.workers import Mapper
from jmstats.submodels.associations import Association
from jmstats.submodels.families.sums import block_sums
from jmstats.submodels.layout import Layout
from jmstats.submodels.parameters import Values
from jmstats.submodels.terms import Rows

_BLOCK_NUMBERS = 210_000  # a block holds about this many numbers in each of its larger arrays
_WORTH_TWO = 50_000  # numbers
_USUAL_GRID = 12  # not the actual size, so that a finer grid has the same blocks


@dataclass(frozen=True)
class SubjectPosteriors:
    """What a pass found for each subject."""

    llf: Floats  # (n,) without the jumps of a free baseline at their own events
    scores: Floats  # (P, n) with the baseline held fixed
    mean: Floats  # (q, n) E[u]
    covariance: Floats  # (q, q, n)
    tilted_mean: Floats  # (W, Q, K, J, n) the mean of u weighted by each hazard, by window
    responses: Floats  # (terms on the response scale, n) the mean of each at the subject's event


def numbers_a_subject(cohort: Cohort, layout: Layout) -> int:
    """About how many a pass holds in each of its larger arrays."""
    q = layout.n_effects
    n_terms = layout.n_causes * (_USUAL_GRID if cohort.association_terms else 1)
    return int(q * (q + n_terms) * 4**layout.effects.n_of_families)


def subject_blocks(cohort: Cohort, layout: Layout) -> tuple[slice, ...]:
    """Runs of subjects. They depend on the model alone, so threads cannot change a sum."""
    n, width = cohort.n_subjects, numbers_a_subject(cohort, layout)
    n_blocks = -(-n // max(_BLOCK_NUMBERS // width, 256))
    if n_blocks > 1 or (n * width > _WORTH_TWO and n > 512):
        n_blocks += n_blocks % 2  # so that no thread idles at the end
    return tuple(slice(i * n // n_blocks, (i + 1) * n // n_blocks) for i in range(n_blocks))


@dataclass(frozen=True)
class Part:
    """The subjects at hand at the P working `parameters`, with what a pass there found."""

    cohort: Cohort
    layout: Layout
    parameters: Floats
    mapper: Mapper = map
    is_compiled: bool = False  # in the process that asked for this
    found_hazards: Floats | None = None
    found_posteriors: SubjectPosteriors | None = None

    def __post_init__(self) -> None:
        compiled.follow(self.is_compiled)

    @property
    def relative_hazard(self) -> Floats:
        """(K, J, R) each row's expected relative hazard."""
        assert self.found_hazards is not None, "a pass must be made first"
        return self.found_hazards

    @property
    def posteriors(self) -> SubjectPosteriors:
        assert self.found_posteriors is not None, "the pass must be made with posteriors=True"
        return self.found_posteriors

    @cached_property
    def values(self) -> Values:
        return self.layout.split(self.parameters)

    @cached_property
    def association(self) -> Association:
        return self.layout.association(self.layout, self.values, self.cohort.association_terms)

    @property
    def rows(self) -> Rows:
        """All of them, without their events."""
        cohort = self.cohort
        no_events = np.broadcast_to(0.0, (self.layout.n_causes, len(cohort.exit)))
        return Rows(slice(0, len(cohort.exit)), cohort.rows_by_subject, no_events)

    def markers(self, values: Values, subjects: slice | None = None) -> Markers:
        layout, subjects = self.layout, subjects or slice(0, self.cohort.n_subjects)
        parts = zip(layout.families, self.cohort.markers, values.fixed, values.family, strict=True)
        sums = [
            block_sums(family, marker, subjects, fixed, own) for family, marker, fixed, own in parts
        ]
        keys = None if self.cohort.keys is None else self.cohort.keys[subjects]
        return Markers(layout, values.factor, sums, keys)

    def for_blocks(self, function: Callable[[slice], Any]) -> list[Any]:
        return list(self.mapper(function, subject_blocks(self.cohort, self.layout)))

    def sum_over_blocks(self, function: Callable[[slice], Floats]) -> Floats:
        return added(self.for_blocks(function))
