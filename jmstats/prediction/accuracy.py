"""Score predictions against what happened, in one tidy table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.times import inclusive, is_after
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import warn
from jmstats.prediction import measures
from jmstats.prediction.censoring import weigh_outcomes

_COLUMNS = ["cause", "time", "measure", "group", "n", "estimate", "se"]
_MOST_GROUPS, _LEAST_IN_GROUP = 10, 40
_MOST_CLAUSES = 6
_BEYOND = "the follow-up of the fit (or of one of its strata or folds) ends before then"


class Scored(NamedTuple):
    """n subjects at risk at one landmark: what became of them, and what was predicted."""

    landmark: float
    exits: Floats  # (n,)
    causes: Ints  # (n,)
    risks: Mapping[int, Floats]  # (T, n) by cause, from 1
    times: Floats  # (T,)
    n_groups: int | None
    rounding: float


def roc_table(scored: Scored) -> pd.DataFrame:
    """A row for each cause, time and threshold. A curve that is undefined has one row of NaN."""
    frames = []
    gaps: dict[tuple[str, int], dict[float, dict[str, None]]] = {}
    for j, time in enumerate(scored.times):
        exit = _around(scored.exits, scored.causes, time, scored.rounding)
        outcomes = weigh_outcomes(exit, scored.causes, time)
        for k, by_time in scored.risks.items():
            curve = np.full((3, 1), np.nan)
            if reason := measures.auc(outcomes, k, by_time[j]).undefined:
                reason = _BEYOND if np.isnan(by_time[j]).any() else reason
                gaps.setdefault((reason, k), {})[time] = {"the ROC curve": None}
            else:
                curve = measures.roc(outcomes, k, by_time[j])
            columns = zip(("threshold", "sensitivity", "specificity"), curve, strict=True)
            frames.append(pd.DataFrame({"cause": k, "time": time, **dict(columns)}))
    if gaps:
        warn(_explain(gaps))
    return pd.concat(frames).sort_values("cause", kind="stable", ignore_index=True)


def accuracy_table(scored: Scored) -> pd.DataFrame:
    """One warning explains every NaN among the estimates."""
    landmark, exits, causes, risks, times, n_groups, rounding = scored
    n = len(exits)
    if n_groups is None:
        n_groups = int(np.clip(n // _LEAST_IN_GROUP, 2, _MOST_GROUPS))
    rows: list[tuple[Any, ...]] = []
    gaps: dict[tuple[str, int], dict[float, dict[str, None]]] = {}
    for j, time in enumerate(times):
        exit = _around(exits, causes, time, rounding)
        outcomes = weigh_outcomes(exit, causes, time)
        for k, by_time in risks.items():
            risk = by_time[j]
            scores = {
                "auc": measures.auc(outcomes, k, risk),
                "brier": measures.brier(outcomes, k, risk),
                "null_brier": measures.null_brier(outcomes, k),
                "concordance": measures.concordance(outcomes, k, risk),
                "mae": measures.absolute_error(outcomes, k, risk),
            }
            rows += [(k, time, name, 0, n, s.value, s.se) for name, s in scores.items()]
            # What was observed of everyone together needs no prediction.
            whole = measures.calibration(exit, causes, time, k, np.zeros(n), 1)
            rows.append((k, time, "predicted", 0, n, risk.mean(), np.nan))
            rows.append((k, time, "observed", 0, n, whole.observed[0], whole.se[0]))
            groups = measures.calibration(exit, causes, time, k, risk, n_groups)
            for g, size in enumerate(groups.size):
                rows.append((k, time, "predicted", g + 1, size, groups.predicted[g], np.nan))
                rows.append((k, time, "observed", g + 1, size, groups.observed[g], groups.se[g]))
            reasons = {name: score.undefined for name, score in scores.items()}
            for name, reason in (reasons | {"calibration": groups.undefined}).items():
                if reason:
                    reason = _BEYOND if np.isnan(risk).any() else reason
                    gaps.setdefault((reason, k), {}).setdefault(time, {})[name] = None
    if gaps:
        warn(_explain(gaps))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.insert(0, "landmark", landmark)
    return table.sort_values("cause", kind="stable", ignore_index=True)


def _around(exit: Floats, causes: Ints, time: float, rounding: float) -> Floats:
    """Make the exits (n,) that equal `time` but for rounding exactly equal, as predictions do.

    If follow-up mostly ends there, as at day 28 of a trial, those censored then are known to have
    been event-free through it. They are moved past it, to be the controls.
    """
    later = is_after(exit, time, rounding)
    equal = ~later & ~is_after(time, inclusive(exit, rounding))
    exit = np.where(equal, time, exit)
    if np.count_nonzero(ended := equal & (causes == 0)) > np.count_nonzero(later):
        exit[ended] = np.nextafter(time, np.inf)
    return exit


def _explain(gaps: dict[tuple[str, int], dict[float, dict[str, None]]]) -> str:
    """Word the measures that are NaN, given by reason and cause and then by time."""
    clauses = []
    for (reason, cause), by_time in gaps.items():
        names = dict.fromkeys(name for names in by_time.values() for name in names)
        when = ", ".join(f"{time:g}" for time in by_time)
        clauses.append(f"{', '.join(names)} of cause {cause} at time {when}, as {reason}")
    if len(clauses) > _MOST_CLAUSES:
        clauses[_MOST_CLAUSES:] = ["and more"]
    return (
        f"Some measures are NaN: {'; '.join(clauses)}. Choose times that follow some events and "
        "precede the end of follow-up, in every stratum and risk group."
    )
