"""What is seen of the events, and its likelihood given the hazards."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from jmstats.common.arrays import Floats, Ints


class HazardTerms(NamedTuple):
    """n subjects' log-likelihood given u: event_loadings'u - Σ_kj weights exp(loadings u)."""

    event_loadings: Floats  # (q, n)
    weights: Floats  # (K, J, n)
    loadings: Floats  # (K, J, q)


class Outcome(Protocol):
    def events(self, cause: Ints, n_causes: int) -> Floats:
        """δ (K, n): how often each cause's log hazard enters each subject's likelihood."""

    def terms(self, hazards: Floats, loadings: Floats, event_loadings: Floats) -> HazardTerms:
        """From the cumulative hazards at u = 0 (K, J, n), and the association's loadings."""

    def survival(self, cumulative: Floats) -> Floats:
        """The chance of no event under a total cumulative hazard."""

    def risk(self, cumulative: Floats) -> Floats:
        """1 - `survival`, with all its digits where it is small."""

    def residuals(self, kind: str, events: Floats, cumulative: Floats) -> Floats:
        """ "martingale", "deviance" or "cox-snell", from δ and E[H], each (K, n)."""


class RightCensored:
    """An exact time of the first event, or a time at which none had come (eq. 3)."""

    def events(self, cause: Ints, n_causes: int) -> Floats:
        return (cause == np.arange(1, n_causes + 1)[:, None]).astype(float)

    def terms(self, hazards: Floats, loadings: Floats, event_loadings: Floats) -> HazardTerms:
        return HazardTerms(event_loadings, hazards, loadings)

    def survival(self, cumulative: Floats) -> Floats:
        return np.exp(-cumulative)

    def risk(self, cumulative: Floats) -> Floats:
        return -np.expm1(-cumulative)

    def residuals(self, kind: str, events: Floats, cumulative: Floats) -> Floats:
        martingale = events - cumulative
        if kind != "deviance":
            return martingale if kind == "martingale" else cumulative
        squares = -2 * (martingale + np.log(np.where(events, cumulative, 1.0)))
        return np.sign(martingale) * np.sqrt(np.maximum(squares, 0.0))
