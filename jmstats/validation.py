"""Check a request for accuracy, and gather the predictions that it is to score."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jmstats.arrays import Bools, Floats, Ints
from jmstats.core.driver import Maximum
from jmstats.data.fingerprint import last_exit
from jmstats.data.new_data import read_new_study
from jmstats.data.study import Study
from jmstats.errors import JointModelError
from jmstats.options import random_generator, whole_number
from jmstats.prediction.accuracy import accuracy_table
from jmstats.prediction.cross_validation import assign_folds, refit_folds
from jmstats.prediction.inputs import first_entry, inclusive, read_asked_times, visit_times
from jmstats.prediction.landmarks import (
    at_risk,
    incidences,
    known_at,
    read_landmark,
    with_visit_times,
)
from jmstats.prediction.predictor import Predictor
from jmstats.running import Progress, serial_blas


def validate(
    predictor: Predictor,
    fitted: Callable[[str], tuple[Study, Maximum]],
    landmark: Any,
    times: Any,
    data: Any,
    surv_data: Any,
    cv: Any,
    seed: Any,
    time: str | None,
    n_groups: int | None,
) -> pd.DataFrame:
    """Do the work of `JointResults.accuracy`. `fitted` gives the fit's own rows, or refuses."""
    spec, rng = predictor.spec, random_generator(seed)
    landmark = read_landmark(landmark, spec)
    asked = np.unique(read_asked_times(times, spec))
    if asked[0] <= inclusive(landmark):
        raise JointModelError(
            f"The time {asked[0]:g} is not after the landmark {landmark:g}. times are on the scale "
            "of Surv(), not counted from the landmark: give later ones."
        )
    if n_groups is not None:
        n_groups = whole_number("n_groups", n_groups, 1)
    if data is None and surv_data is None:
        study, found = fitted("accuracy without data=" if cv is None else "cv=")
        study = with_visit_times(study, time)
    elif cv is None:
        study = read_new_study(spec, data, surv_data, outcomes=True, time=time)
    else:
        raise JointModelError(
            "cv= splits the fitted data, so it cannot be combined with data= or surv_data=. New "
            "data need no cross-validation: leave cv out."
        )
    if spec.structure.links:
        visit_times(study, "telling the visits before the landmark from those after it")
    chosen, exit = at_risk(study.follow_up, landmark), last_exit(study.follow_up)
    if not chosen.any():
        raise JointModelError(
            f"No subject is under observation and event-free at the landmark {landmark:g}. "
            f"Follow-up runs from {first_entry(study.follow_up).min():g} to {exit.max():g}: choose "
            "a landmark in between."
        )
    if cv is None:
        risks = incidences(predictor, known_at(study, chosen, landmark), landmark, asked)
    else:
        folds = _read_folds(study, cv, rng)
        chosen, risks = _out_of_fold(predictor, study, found, folds, chosen, landmark, asked)
    causes = study.follow_up.cause[chosen]
    return accuracy_table(exit[chosen], causes, risks, landmark, asked, n_groups)


def _read_folds(study: Study, cv: Any, rng: np.random.Generator) -> Ints:
    """Number each subject's fold."""
    if isinstance(cv, Real | np.bool_):
        return assign_folds(study.ids, study.follow_up.cause, whole_number("cv", cv, 2), rng)
    folds = study.subject_column(cv)
    if not folds.any():
        raise JointModelError(
            "cv puts all subjects in one fold, which leaves nobody to fit. Give a number of folds, "
            "or a column that tells centres apart."
        )
    return folds


def _out_of_fold(
    predictor: Predictor,
    study: Study,
    found: Maximum,
    folds: Ints,
    chosen: Bools,
    landmark: float,
    times: Floats,
) -> tuple[Bools, Floats]:
    """Mark the m subjects whose folds could be refitted, and give their risks (K, T, m)."""
    risks = np.empty((len(study.spec.causes), len(times), len(chosen)))
    scored = np.zeros(len(chosen), bool)
    n_folds = len(np.unique(folds[chosen]))
    with serial_blas, Progress("auto", "Cross-validation", " folds", n_folds) as bar:
        for fold in refit_folds(study, found, predictor.record, folds, chosen):
            own = chosen & fold.held_out
            known, refitted = known_at(study, own, landmark), Predictor(predictor.spec, fold.record)
            risks[:, :, own] = incidences(refitted, known, landmark, times)
            scored |= own
            bar.advance()
    return scored, risks[:, :, scored]
