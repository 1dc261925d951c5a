"""Split the fitted subjects into folds, and refit the model without each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.rank import find_dependence
from jmstats.common.arguments import whole_number
from jmstats.common.arrays import Bools, Ints
from jmstats.common.limits import FOLDS
from jmstats.common.wording import counted, examples
from jmstats.errors import JointModelError, warn
from jmstats.fitting.driver import Optimum
from jmstats.fitting.limits import infinite_coefficients
from jmstats.fitting.search import refit
from jmstats.inference.baselines import baseline_law, user_baselines
from jmstats.inference.record import FitRecord
from jmstats.prediction.periods import row_owners
from jmstats.tables.study import Study

_MAXITER = 1000
_FEWER_FOLDS = "Each is a fit of its own, and 5 or 10 are usual."
_ADVICE = "Use more folds, merge rare levels or causes, or simplify the model."


def read_folds(study: Study, cv: Any, rng: np.random.Generator) -> Ints:
    """Number each subject's fold."""
    if isinstance(cv, Real | np.bool_):
        FOLDS.check(count := whole_number("cv", cv, 2), "cv asks for", _FEWER_FOLDS)
        return assign_folds(study.ids, study.follow_up.cause, count, rng)
    folds = study.subject_column(cv)
    FOLDS.check(folds.max() + 1, "cv gives", _FEWER_FOLDS)
    if not folds.any():
        raise JointModelError(
            "cv puts all subjects in one fold, which leaves nobody to fit. Give a number of folds, "
            "or a column that tells centres apart."
        )
    return folds


def assign_folds(ids: pd.Index, cause: Ints, n_folds: int, rng: np.random.Generator) -> Ints:
    """Deal the (n,) subjects into folds whose counts of each outcome differ by at most 1.

    The draw goes by the sorted ids, so the order of the rows does not matter.
    """
    if n_folds > len(ids):
        raise JointModelError(
            f"cv={n_folds} asks for more folds than the {counted(len(ids), 'subject')}. Lower it."
        )
    keys = ids.to_numpy()
    by_id = np.argsort(keys if keys.dtype.kind in "iuf" else ids.map(str).to_numpy(dtype=str))
    shuffled = rng.permutation(by_id)
    dealt = shuffled[np.argsort(cause[shuffled], kind="stable")]
    folds = np.empty(len(ids), np.intp)
    folds[dealt] = np.arange(len(ids)) % n_folds
    return folds


def refit_folds(
    study: Study, optimum: Optimum, record: FitRecord, folds: Ints, wanted: Bools
) -> Iterator[tuple[Bools, FitRecord]]:
    """Refit without each of the `folds` (n,) that holds a `wanted` (n,) subject.

    Yield its subjects (n,), and a record of which only the estimates and baselines are the refit's.
    A fold that cannot be refitted is left out with a warning; if all are, that is an error.
    """
    cohort, numbers = optimum.likelihood.cohort, np.unique(folds[wanted])
    failures: dict[str, list[int]] = {}
    unbounded: dict[str, None] = {}
    for number in numbers:
        held_out = folds == number
        reason, fit = _lack(study, held_out), None
        if reason is None:
            others = cohort.take(np.flatnonzero(~held_out[cohort.origin]))
            fit = refit(optimum, others, record.convergence.tol, _MAXITER)
        if fit is None:
            failures.setdefault(reason or "the fit does not converge", []).append(number)
            continue
        unbounded |= dict.fromkeys(record.parameters[j].name for j in infinite_coefficients(fit))
        estimates = fit.likelihood.layout.to_user(fit.state.point)
        own = replace(record, estimates=estimates, baselines=user_baselines(fit))
        yield held_out, replace(own, baseline_law=baseline_law(fit))

    if failures:
        failed = [number for group in failures.values() for number in group]
        reasons = "; ".join(
            f"without {examples('id', study.ids[np.isin(folds, group)])}, {reason}"
            for reason, group in failures.items()
        )
        if len(failed) == len(numbers):
            raise JointModelError(f"No fold could be refitted: {reasons}. {_ADVICE}")
        lost = counted(int(np.sum(wanted & np.isin(folds, failed))), "subject")
        warn(
            f"{len(failed)} of {len(numbers)} folds could not be refitted: {reasons}. The measures "
            f"leave out their {lost} at risk, which may flatter the model. {_ADVICE}"
        )
    if unbounded:
        warn(
            f"Without some fold, there is no finite estimate of {', '.join(unbounded)}, so that "
            f"fold's predictions are extreme. They are scored as they are. {_ADVICE}"
        )


def _lack(study: Study, held_out: Bools) -> str | None:
    """Say what the other subjects lack to determine the whole model, if anything."""
    spec, follow_up, kept = study.spec, study.follow_up, ~held_out
    events = np.bincount(follow_up.cause[kept], minlength=len(spec.causes) + 1)
    rows = kept[row_owners(follow_up)]
    if follow_up.recurs is not None:
        events[spec.structure.recurrent] = np.count_nonzero(follow_up.recurs & rows)
    for k, label in spec.causes.items():
        if not events[k]:
            return f"there is no event of cause {label!r}"
    for hazard, columns, labels in zip(
        follow_up.hazards, spec.structure.hazards, spec.strata_labels, strict=True
    ):
        stratum = None if hazard.stratum is None else hazard.stratum[rows]
        if stratum is not None and labels is not None:
            sizes = np.bincount(stratum, minlength=len(labels))
            if not sizes.all():
                return f"the stratum {labels[sizes.argmin()]!r} is empty"
        if flaw := find_dependence(hazard.covariates[:, rows], centred=True, groups=stratum):
            return f"nothing determines the effect of {columns.labels[flaw.column]!r} on the hazard"
    for marker, names in zip(study.markers, spec.structure.markers, strict=True):
        visits = kept[marker.subject]
        if not visits.any():
            return f"there is no measurement of {names.response}"
        if len(names.levels) > (seen := len(np.unique(marker.response[visits]))):
            return f"only {seen} of the {len(names.levels)} levels of {names.response} occur"
        for design, labelled in zip(marker.designs, names.designs, strict=True):
            if flaw := find_dependence(design[:, visits]):
                column = labelled.labels[flaw.column]
                return f"nothing determines the effect of {column!r} on {names.response}"
    return None
