"""The true baseline hazards of a simulation, evaluated by the forms that a fit uses."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.simulation.events import Sampler, event_times
from jmstats.simulation.thinning import Envelope
from jmstats.submodels.baselines import Baseline
from jmstats.submodels.exposure import log_rises
from jmstats.submodels.hazard_forms import HazardForm

# One for each of three causes. The hazard rises, falls, or rises and then levels off or falls.
_SHAPES = (1.5, 0.8, 1.2)
_BENDS = ((0.0, 0.7, 1.0), (0.8, 0.2, 0.0), (0.0, 0.8, 0.2))  # in logs: the first, middle and last


class SomeRates(list[Any]):
    """A rate for each cause, or None where the user named its baseline instead."""


def kinds_and_rates(baseline: Any) -> tuple[list[Any], Any]:
    """Split `simulate`'s argument into that of a fit, and the rates; None if it has none."""
    entries = list(baseline) if isinstance(baseline, list | tuple) else [baseline]
    named = [_is_name(entry) for entry in entries]
    if not any(named):
        return ["unspecified"], baseline
    if all(named):
        return entries, None
    pairs = list(zip(entries, named, strict=True))
    rates = SomeRates(None if is_name else entry for entry, is_name in pairs)
    return [entry if is_name else "unspecified" for entry, is_name in pairs], rates


def _is_name(entry: Any) -> bool:
    if isinstance(entry, str):
        try:
            float(entry)  # a rate may come as text
        except ValueError:
            return True
    return False


class TrueBaseline:
    """One cause's constant hazards, by stratum."""

    def __init__(self, rates: Floats) -> None:
        self.rates = rates
        self.log_rates = np.log(rates)  # what is left to add to a sampler's log hazard

    def sampler(self, stratum: Ints) -> Sampler:
        """How to draw the events of subjects in these strata (n,)."""
        return event_times


class ChangingBaseline(TrueBaseline):
    """One cause's parametric hazards, at the `values` of all its strata."""

    def __init__(self, unit: Baseline, values: Floats) -> None:
        self.rates, self.log_rates = np.full(len(unit.forms), np.nan), np.zeros(len(unit.forms))
        self.envelopes = [
            Envelope(partial(form.log_hazard, values[part]), form.axis.knots, form.axis.last)
            for form, part in zip(unit.forms, unit.parts, strict=True)
        ]

    def sampler(self, stratum: Ints) -> Sampler:
        groups = np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])

        def draw(relative: Floats, start: Floats, stop: Floats, rng: np.random.Generator) -> Floats:
            times = np.empty(len(start))
            for envelope, who in zip(self.envelopes, groups, strict=False):
                times[who] = envelope.event_times(relative[:, who], start[who], stop[who], rng)
            return times

        return draw


def default_values(unit: Baseline, rates: Floats, span: float) -> Floats:
    """Give a parametric baseline a shape, and one of `rates` as each stratum's mean to `span`."""
    k, parts = unit.cause % len(_BENDS), []
    for form, rate in zip(unit.forms, rates, strict=True):
        if form.positive:  # a shape, beside the level
            values = np.where(np.isin(form.labels, form.positive), _SHAPES[k], 0.0)
        else:
            values = np.interp(np.linspace(0, 2, len(form.labels)), range(3), _BENDS[k])
        log_mean = log_rises(form, values, np.array([0.0, span]))[0] - np.log(span)
        parts.append(form.scaled(values, np.log(rate) - log_mean))
    return np.concatenate(parts)


def restated(drawn: Baseline, fitted: Baseline, values: Floats) -> Floats:
    """Give the values of the same hazards in a model whose follow-up ends sooner."""
    values = values.copy()
    for old, new, part in zip(drawn.forms, fitted.forms, drawn.parts, strict=True):
        values[part] = _cut_short(old, new, values[part])
    return values


def _cut_short(old: HazardForm, new: HazardForm, values: Floats) -> Floats:
    """Only a spline's basis ends with the follow-up.

    Its log is linear in the values, and a spline cut short is a spline on the same interior knots,
    so least squares is exact.
    """
    breaks = np.array([0.0, *new.axis.knots, new.axis.last])
    times = np.linspace(breaks[:-1], breaks[1:], 6)[1:].ravel()
    curve = old.log_hazard(values, times)
    if np.array_equal(curve, new.log_hazard(values, times)):
        return values
    return np.asarray(np.linalg.lstsq(new.gradient(values, times).T, curve, rcond=None)[0])
