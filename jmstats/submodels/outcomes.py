"""What is seen of the events, and its likelihood given the hazards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.compiled import log, log1p
from jmstats.submodels.hazard_effects import HazardEffects

_TINY = 1e-300


class HazardTerms(NamedTuple):
    """n subjects' log-likelihood given u: event_loadings'u - Σ_kj weights exp(effects at u).

    A `law` replaces minus that sum by its own function of the sum over j. The first axis then
    numbers its windows.
    """

    event_loadings: Floats  # (q, n)
    weights: Floats  # (K, J, n)
    effects: HazardEffects
    law: EventLaw | None = None

    @property
    def loadings(self) -> Floats:
        """Those that all subjects share, for each of the weights: (T, q)."""
        loadings = self.effects.loadings
        copies = len(self.weights) // len(loadings)
        return np.tile(loadings.reshape(-1, loadings.shape[2]), (copies, 1))

    @classmethod
    def none(cls, q: int, n: int) -> HazardTerms:
        return cls(np.zeros((q, n)), np.zeros((1, 1, n)), HazardEffects(np.zeros((1, 1, q))))


@dataclass(frozen=True)
class Outcome:
    """Survival is exp(-G(H)) with G(H) = log(1 + ρH) / ρ, which is H at ρ = 0 (eq. 3).

    That is a gamma frailty of variance ρ, integrated out. It is for one cause.
    """

    transformation: float = 0.0  # ρ

    def events(self, cause: Ints, n_causes: int) -> Floats:
        """δ (K, n), from the cause that each of n subjects or rows ends in, or 0."""
        return (cause == np.arange(1, n_causes + 1)[:, None]).astype(float)

    def terms(
        self,
        hazards: Floats,
        effects: HazardEffects,
        event_loadings: Floats,
        events: Floats,
        within: tuple[Bools, Floats] | None = None,
    ) -> HazardTerms:
        """From the cumulative hazards at u = 0 (K, J, n), and the `events` (K, n) at exact times.

        `within` marks those whose event came later, in an interval, and gives its hazards.
        """
        if within is None:
            law = EventLaw(self, events[0], None) if self.transformation else None
            return HazardTerms(event_loadings, hazards, effects, law)
        both = np.concatenate([hazards, within[1]])
        return HazardTerms(event_loadings, both, effects, EventLaw(self, events[0], within[0]))

    def slope(self, cumulative: Floats) -> Floats | float:
        """G'(H), by which having survived H scales all later hazards."""
        return 1 / (1 + self.transformation * cumulative) if self.transformation else 1.0

    def accrued(self, cumulative: Floats, survived: Floats | None = None) -> Floats:
        """G(H), or with a cumulative hazard that was `survived` before, G's rise from there."""
        if not (rho := self.transformation):
            return cumulative
        if survived is not None:
            cumulative = cumulative * self.slope(survived)
        return log1p(rho * cumulative) / rho if rho > 1e-100 else cumulative

    def survival(self, cumulative: Floats, survived: Floats | None = None) -> Floats:
        """The chance of no event under a total cumulative hazard."""
        return np.exp(-self.accrued(cumulative, survived))

    def risk(self, cumulative: Floats, survived: Floats | None = None) -> Floats:
        """1 - `survival`, with all its digits where it is small."""
        return -np.expm1(-self.accrued(cumulative, survived))

    def accrued_until_event(self, cumulative: Floats, survived: Floats) -> Floats:
        """The mean of G's rise until an event that is known to come within a `cumulative`."""
        whole = np.clip(self.accrued(cumulative, survived), _TINY, 700.0)
        return 1 - whole / np.expm1(whole)

    def residuals(self, kind: str, events: Floats, accrued: Floats) -> Floats:
        """ "martingale", "deviance" or "cox-snell", from the counts of events and E[G], (K, n)."""
        martingale = events - accrued
        if kind != "deviance":
            return martingale if kind == "martingale" else accrued
        ratio = np.where(events, accrued / np.maximum(events, 1.0), 1.0)
        squares = -2 * (martingale + events * np.log(ratio))
        return np.sign(martingale) * np.sqrt(np.maximum(squares, 0.0))


@dataclass(frozen=True)
class EventLaw:
    """n subjects' likelihood of one cause, as a function of its cumulative hazard in W windows.

    The first window was survived. The second, if any, is an interval that holds an event.
    """

    outcome: Outcome
    exact: Floats  # (n,) 1 for an event at the end of the first window
    inexact: Bools | None  # (n,)

    @property
    def n_windows(self) -> int:
        return 1 if self.inexact is None else 2

    def take(self, subjects: Ints | slice) -> EventLaw:
        inexact = None if self.inexact is None else self.inexact[subjects]
        return EventLaw(self.outcome, self.exact[subjects], inexact)

    def at(self, cumulative: Floats) -> tuple[Floats, Floats]:
        """Minus the log-likelihood (..., n) of `cumulative` (W, ..., n), and its derivatives.

        The log hazard of an exact event is left out.
        """
        outcome, rho = self.outcome, self.outcome.transformation
        survived = np.maximum(cumulative[0], 0.0)
        power, slope = 1 + rho * self.exact, outcome.slope(survived)
        loss, weights = power * outcome.accrued(survived), np.empty(cumulative.shape)
        weights[0] = power * slope
        if self.inexact is not None:
            within = np.maximum(cumulative[1], _TINY)
            risk = np.where(self.inexact, outcome.risk(within, survived), 1.0)
            loss -= log(risk)
            weights[1] = (1 - 1 / risk) * outcome.slope(survived + within)
            if rho:
                weights[0] -= rho * within * slope * weights[1]
        return loss, weights
