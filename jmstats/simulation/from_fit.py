"""Check the arguments of a fit's `simulate`, and choose the plan of its study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.times import is_after
from jmstats.common.arguments import random_generator, whole_number
from jmstats.common.limits import ROWS
from jmstats.common.wording import brief, suggest
from jmstats.errors import JointModelError, warn
from jmstats.prediction.landmarks import with_visit_times
from jmstats.prediction.predictor import Predictor
from jmstats.simulation import plans
from jmstats.simulation.columns import long_table, surv_table
from jmstats.simulation.plans import Plan
from jmstats.simulation.replicates import replicate
from jmstats.simulation.resampling import fitted_covariates, like_fitted
from jmstats.tables.new_data import with_time
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study


def simulate_fit(
    predictor: Predictor,
    study: Study | None,
    n: Any,
    seed: Any,
    covariates: Any,
    visits: Any,
    follow_up: Any,
    params: Any,
    time: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Do the work of a fit's `simulate`."""
    rng, spec = random_generator(seed), with_time(predictor.spec, time)
    if n is not None:
        ROWS.check(n := whole_number("n", n, 1), "The simulation would have", "Lower n.")
    if spec.request().survivals[0].censoring == "left":
        raise JointModelError(
            "type='left' cannot record a subject who has no event, as a simulated one may. Fit "
            "the same data as Surv(left, right, type='interval2')."
        )
    if study is None and covariates is None:
        raise JointModelError(
            "This fit holds no patients in memory, so simulate needs covariates=: a table with a "
            "row for each subject, and the columns on the right of the formulas."
        )
    predictor = _at(predictor, spec, params)
    study = None if study is None else with_visit_times(study, time)
    if study is not None and covariates is None and visits is None and follow_up is None:
        donors = plans.evenly(len(study.ids) if n is None else n, len(study.ids), rng)
        plan = like_fitted(study, donors, rng)
    else:
        if study is not None and covariates is None:
            covariates = fitted_covariates(study)
        plan = plans.planned(spec, predictor.last_time, covariates, n, visits, follow_up, rng)
        _check_reach(predictor, plan)
    drawn = replicate(predictor, plan, rng)
    examples = (None, None) if study is None else (study._visits[0].frame, study._survival[0].frame)
    return long_table(spec, drawn, examples[0]), surv_table(spec, plan, drawn, examples[1])


def _at(predictor: Predictor, spec: Specification, params: Any) -> Predictor:
    """With some parameters at other values."""
    record, model = predictor.record, predictor.model
    given = params.to_dict() if isinstance(params, pd.Series) else {} if params is None else params
    if not isinstance(given, Mapping):
        raise JointModelError(f"params must be a dict of values by name, not {brief(params)}.")
    estimates = record.estimates.copy()
    for name, value in given.items():
        if name not in record.names:
            raise JointModelError(
                f"params has {name!r}, which this model lacks.{suggest(str(name), record.names)} "
                "Use the names of res.params."
            )
        place = record.names.index(name)
        is_positive = record.parameters[place].block.is_positive
        is_number = not np.ndim(value) and np.asarray(value).dtype.kind in "fiu"
        if not (is_number and (0 if is_positive else -np.inf) < value < np.inf):
            raise JointModelError(
                f"In params, {name} must be a number{' above 0' * is_positive}, not {brief(value)}."
            )
        estimates[place] = value
    model.check_families(estimates, "params")
    covariance = model.effects.covariance(estimates[model.places.factor])
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    if given and np.linalg.eigvalsh(covariance / sd / sd[:, None])[0] < -1e-6:
        raise JointModelError(
            "With params, the variances and covariances do not form a covariance matrix. Make the "
            "covariances smaller."
        )
    return Predictor(spec, replace(record, estimates=estimates))


def _check_reach(predictor: Predictor, plan: Plan) -> None:
    if not is_after(plan.stop.max(), predictor.last_time):
        return
    last, wanted = predictor.last_time, plan.stop.max()
    ends = f"The fitted data end at {last:.6g}, and follow_up runs to {wanted:.6g}"
    baselines = predictor.model.baselines
    if any(baseline.is_free for baseline in baselines):
        raise JointModelError(
            f"{ends}, but an unspecified baseline says nothing of that time. Shorten it, or fit a "
            "parametric baseline for every cause."
        )
    if any(form.is_held for baseline in baselines for form in baseline.forms):
        warn(f"{ends}, so the baseline hazard is held at its last value.")
