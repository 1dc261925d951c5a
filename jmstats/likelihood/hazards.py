"""The hazards of a block of subjects at u = 0, and the terms that they give the integrand."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jmstats.cohort.windows import Role, Windows
from jmstats.common.arrays import Bools, Floats
from jmstats.compiled import exp
from jmstats.likelihood.part import Part
from jmstats.submodels.baselines import Accrual
from jmstats.submodels.outcomes import HazardTerms
from jmstats.submodels.terms import Rows


def prepared_baselines(part: Part, given: Sequence[Floats]) -> list[Callable[[slice], Accrual]]:
    """From `Layout.baselines_for_parts`."""
    pairs = zip(part.layout.baselines, given, strict=True)
    return [baseline.on(part.cohort, own) for baseline, own in pairs]


class BlockHazards:
    """n subjects and their R rows, with K causes, J nodes in time and W windows."""

    def __init__(
        self, part: Part, baselines: Sequence[Callable[[slice], Accrual]], subjects: slice
    ) -> None:
        cohort, self.association, self.outcome = part.cohort, part.association, part.layout.outcome
        by_subject, rows = cohort.rows_by_subject.block(subjects)
        self.by_subject, self.rows = by_subject, rows
        role = None if cohort.role is None else cohort.role[rows]
        self.windows = Windows.of(by_subject, role)
        self.has_divisor = cohort.structure.truncation == "population"

        self.ended = self.outcome.events(cohort.ending[rows], len(baselines))  # (K, R) exactly
        self.inexact: Bools | None = None  # (n,)
        if role is not None and not self.has_divisor:
            self.inexact = by_subject.last(role) == Role.WITHIN
            self.ended *= role != Role.WITHIN
        self.events = by_subject.total(self.ended)  # (K, n)

        pairs = zip(cohort.hazards, part.values.hazard, strict=True)
        predictor = np.array([hazard.predictor(gamma, rows) for hazard, gamma in pairs])
        logs = self.association.log_relative_hazard(predictor[:, None], rows)
        self.at_zero = exp(logs)  # (K, J or 1, R)
        if role is not None and (recurrent := cohort.structure.recurrent):
            self.at_zero[recurrent - 1] *= role == Role.SEEN  # a recurrence is no bar to entry
        self.accruals = [over(rows) for over in baselines]
        self.exposure = np.array([accrual.exposure for accrual in self.accruals])  # (K, J, R)
        self.weights = self.windows.total(self.exposure * self.at_zero)  # (W, K, J, n)
        self.reached = _reached(self.weights)
        self.of_terms = Rows(rows, by_subject, self.ended)
        levels, self.event_loadings = self.association.at_event(self.of_terms, self.events)
        self.effects = self.association.effects(self.of_terms)
        self.log_relative_hazards = levels + np.einsum("kr,kr->r", self.ended, predictor)

    def terms(self) -> HazardTerms:
        """Those of the subjects' own integrals."""
        weights = self.weights[:, :, : self.reached]
        effects = self.effects.at_nodes(slice(self.reached))
        within = None if self.inexact is None else (self.inexact, weights[1])
        return self.outcome.terms(weights[0], effects, self.event_loadings, self.events, within)

    def divisor_terms(self) -> HazardTerms:
        """Those of the chances of living to enter."""
        reached = slice(_reached(self.weights[1:]))
        effects = self.effects.at_nodes(reached).without_events()
        none = 0 * self.event_loadings, 0 * self.events
        return self.outcome.terms(self.weights[1, :, reached], effects, *none)


def _reached(weights: Floats) -> int:
    """Subjects are sorted by time, so a block has no weights (W, K, J, n) at the later nodes."""
    if weights.shape[2] == 1:
        return 1
    known = int(np.flatnonzero(weights[..., -1].any(axis=(0, 1))).max(initial=0)) + 1
    later = weights[:, :, known:].any(axis=(0, 1, 3))
    return known + int(np.flatnonzero(later).max(initial=-1)) + 1
