"""Decide whether two fits' likelihoods are of one kind, and of the same rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jmstats.inference import spans
from jmstats.inference.record import FitRecord

if TYPE_CHECKING:
    from jmstats.tables.specification import Specification
    from jmstats.tables.study import Study


@dataclass(frozen=True)
class Fit:
    """A fit, with its data unless it was loaded from a file."""

    spec: Specification
    record: FitRecord
    study: Study | None


def different_kinds(first: Fit, second: Fit) -> str | None:
    """Give the reason and the remedy, if a difference of the log-likelihoods has no meaning.

    Transformations, forms of a parametric baseline, and the two kinds of truncation are rival
    laws for the same observations, so they make no such difference.
    """
    ours, theirs = ([b.is_free for b in fit.spec.submodels.baselines] for fit in (first, second))
    if ours != theirs if len(ours) == len(theirs) else set(ours) != set(theirs):
        unlike = [k for k, (a, b) in enumerate(zip(ours, theirs, strict=False), 1) if a != b]
        whose = f" for cause {unlike[0]}" if unlike and len(ours) == len(theirs) > 1 else ""
        return (
            f"one has a parametric baseline{whose} and the other an unspecified one. The first "
            "likelihood holds a density at each event time and the second a jump, so they are on "
            'different scales. Fit baseline="spline" in place of the unspecified one, or set the '
            "two curves of predict_baseline() side by side."
        )
    a, b = first.spec.structure, second.spec.structure
    if (a.recurrent is None) != (b.recurrent is None):
        return (
            "only one has a recurrent cause, so they explain different events. Give both the same "
            "rows and the same recurrent=."
        )
    for one, other in zip(*(fit.spec.submodels.families for fit in (first, second)), strict=False):
        if one.support.is_discrete != other.support.is_discrete:
            return (
                f"one gives {one.marker.response} a probability and the other a density "
                f"({one.title} and {other.title}), so they are on different scales. Set their "
                "quantile residuals or their accuracy() side by side."
            )
    if first.record.sample.fingerprint == second.record.sample.fingerprint:
        return None
    if a.interval_censored != b.interval_censored:
        return (
            "only one has left- or interval-censored events. An exact time gives a density and an "
            "interval a probability, so they are on different scales. Give both the same Surv()."
        )
    if not all(ours) and (factor := _change_of_unit(first.record, second.record)):
        return (
            f"their event times differ by a factor of {factor:.6g}, and the likelihood of a "
            "parametric baseline can depend on the unit of time. Fit both in the same unit."
        )
    return None


def _change_of_unit(first: FitRecord, second: FitRecord) -> float | None:
    """The factor above 1 between two fits' event times, if they are proportional."""
    a, b = (np.unique(np.concatenate([b.time for b in r.baselines])) for r in (first, second))
    if len(a) != len(b) or min(a[-1], b[-1]) <= 0 or not np.allclose(a / a[-1], b / b[-1]):
        return None
    factor = max(a[-1] / b[-1], b[-1] / a[-1])
    return None if np.isclose(factor, 1) else float(factor)


def different_rows(first: Fit, second: Fit) -> str | None:
    """Say how the outcomes behind two fits differ, if they do."""
    a, b = first.record.sample, second.record.sample
    if a.n_subjects != b.n_subjects:
        return f"{a.n_subjects} subjects against {b.n_subjects}"
    for unit, x, y in (
        ("measurements", a.n_measurements, b.n_measurements),
        ("events by cause", a.n_events, b.n_events),
    ):
        if x != y:
            return f"{' + '.join(map(str, x))} {unit} against {' + '.join(map(str, y))}"
    if a.fingerprint != b.fingerprint:
        return "the values of the marker, the follow-up times or the causes differ"
    if first.study is not None and second.study is not None:
        same_entry = spans.same_entry(first.study.follow_up, second.study.follow_up)
    else:
        entries = [fit.spec.outcome.entry for fit in (first, second)]
        one, other = (None if entry is None else entry.to_dict() for entry in entries)
        # The same text may have read other values, of which a file keeps a count and the least.
        counts = {fit.spec.late_entries for fit in (first, second)} - {None}
        a_first, b_first = (fit.record.baselines[0].first_time.min() for fit in (first, second))
        same_entry = one == other and len(counts) < 2 and bool(np.isclose(a_first, b_first))
    return None if same_entry else "the entry times differ"
