"""Results with a real specification and invented numbers, for cases that no fit gives on demand."""

from dataclasses import replace

import numpy as np

from jmstats.cohort.fingerprint import fingerprint
from jmstats.inference.record import (
    BaselineJumps,
    BaselineLaw,
    Convergence,
    Covariance,
    FitRecord,
    Sample,
)
from jmstats.results import JointResults
from jmstats.results.fits import SavedFit
from jmstats.tables.reading import read_study


def made_up(
    tables,
    marker="log(bili) ~ year + sex",
    survival="Surv(years, status) ~ age + sex",
    random="~ year | id",
    **options,
):
    """Invent a fit whose log-likelihood rises by 1 with each parameter."""
    study = read_study(marker, survival, random, *tables, **options)
    parameters = study.spec.submodels.parameters
    size, rng = len(parameters), np.random.default_rng(0)
    root = rng.normal(scale=0.03, size=(size, 2 * size))
    cause, hazards = study.follow_up.cause, study.spec.structure.hazards
    record = FitRecord(
        parameters=parameters,
        estimates=rng.uniform(0.1, 1, size),
        covariance=Covariance("opg", root @ root.T, "opg", ()),
        llf=size - 1000.0,
        baselines=tuple(
            _baseline(len(labels or "1"), len(hazard.labels))
            for labels, hazard in zip(study.spec.strata_labels, hazards, strict=True)
        ),
        baseline_law=BaselineLaw((0,) * len(hazards), np.zeros((0, size)), np.zeros((0, 0))),
        sample=Sample(
            n_subjects=len(cause),
            n_measurements=tuple(len(rows.response) for rows in study.markers),
            n_events=tuple(np.bincount(cause)[1:].tolist()),
            dropped=(),
            fingerprint=fingerprint(study.markers, study.follow_up),
        ),
        convergence=Convergence(
            method="adaptive",
            nodes=(5, 9),
            tol=1e-3,
            converged=True,
            n_iter=2,
            distance=1e-4,
            history={"iteration": [1, 2], "llf": [-np.inf, size - 1000.0], "step": ["em", "nan"]},
            boundary=(),
            notes=(),
        ),
    )
    return from_record(study.spec, record, study)


def from_record(spec, record, study=None):
    """Results that have no maximum behind them."""
    fit = SavedFit(spec, record)
    fit.study = study
    return JointResults(None, fit)


def altered(result, **changes):
    """Change fields of the record; a dict changes fields of that part of it."""
    record = result._record
    for name, change in changes.items():
        if isinstance(change, dict):
            changes[name] = replace(getattr(record, name), **change)
    return from_record(result._spec, replace(record, **changes), result._fit.study)


def _baseline(strata, covariates):
    return BaselineJumps(
        stratum=np.repeat(np.arange(strata), 3),
        time=np.tile([1.0, 2.0, 4.0], strata),
        events=np.tile([1, 2, 1], strata),
        log_hazard=np.log(np.tile([0.1, 0.2, 0.4], strata)),
        first_time=np.zeros(strata),
        last_time=np.full(strata, 5.0),
        centre=np.zeros((covariates, strata)),
        trend=np.zeros((0, 3 * strata)),
    )
